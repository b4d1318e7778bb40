"""From tables and labelled arrays to the parts of a series of observations.

Importing this imports pandas, so nothing does so early.
"""

from enkfml.io.tables.frames import from_frame
from enkfml.io.tables.labelled import from_xarray
from enkfml.io.tables.parsed import Options, Parsed

__all__ = ["Options", "Parsed", "from_frame", "from_xarray"]
