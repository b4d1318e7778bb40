"""Turns pandas tables and xarray objects into the parts of a series of observations.

This package imports pandas, which is slow, so other modules import it only when they need it.
"""

from enkfml.io.tables.frames import from_frame
from enkfml.io.tables.labelled import from_xarray
from enkfml.io.tables.parsed import Parsed, ReadOptions

__all__ = ["Parsed", "ReadOptions", "from_frame", "from_xarray"]
