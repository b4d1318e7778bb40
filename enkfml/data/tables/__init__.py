"""From tables and labelled arrays to the parts of a series of observations.

Importing this imports pandas, so nothing does so early.
"""

from enkfml.data.tables.frames import from_frame
from enkfml.data.tables.labelled import from_xarray
from enkfml.data.tables.parsed import Options, Parsed

__all__ = ["Options", "Parsed", "from_frame", "from_xarray"]
