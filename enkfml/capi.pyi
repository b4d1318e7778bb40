"""The C API, for other Cython extensions to cimport. It has nothing for Python code."""

__pyx_capi__: dict[str, object]
