"""The C API, for other Cython extensions to cimport. It has nothing for Python code."""
