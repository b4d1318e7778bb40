"""From tables to observations. Importing this imports pandas, so nothing does so early."""

from enkfml.data.tables.frames import from_frame
from enkfml.data.tables.labelled import from_xarray

__all__ = ["from_frame", "from_xarray"]
