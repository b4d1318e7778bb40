"""The compiled core. It checks shapes, releases the GIL, calls C and raises on a status."""

from importlib.util import find_spec

if find_spec("enkfml._native.core") is None:
    raise ImportError(
        "enkfml was imported from its source tree, which has no compiled core. Install it with "
        "'pip install .' and start Python in another directory."
    )
