"""Opens restart files, and writes copies of them in which only the analysed variables change."""

from __future__ import annotations

from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np

from enkfml import _checks
from enkfml._types import Floats
from enkfml.offline.state import Block


def _is_cut_short(path: Path, netcdf: Any) -> bool:
    """Returns whether a classic NetCDF file is shorter than its header says.

    The library would read the missing end as zeros.
    """
    with netcdf.Dataset(path) as file:
        if not file.data_model.startswith("NETCDF3"):
            return False

        def padded(size: int) -> int:
            return -(-size // 4) * 4

        def attributes(owner: Any) -> int:
            total = 8
            for name in owner.ncattrs():
                value = owner.getncattr(name)
                size = len(value.encode()) if isinstance(value, str) else np.asarray(value).nbytes
                total += 12 + padded(len(name)) + padded(size)
            return total

        least = 24 + attributes(file) + sum(8 + padded(len(name)) for name in file.dimensions)
        for name, one in file.variables.items():
            least += 20 + padded(len(name)) + 4 * one.ndim + attributes(one)
            least += int(one.size) * one.dtype.itemsize
        return path.stat().st_size < least


def opened(path: Path, group: str | None = None) -> Any:
    """Returns a file, or one of its groups, as a Dataset that reads only what is asked of it."""
    xarray, netcdf = _checks.optional("xarray", "io"), _checks.optional("netCDF4", "io")
    path.open("rb").close()  # a missing file is not a damaged one
    try:
        if _is_cut_short(path, netcdf):
            raise OSError("it is shorter than its header says")
        options = {"decode_times": False, "decode_timedelta": False, "cache": False}
        return xarray.open_dataset(path, engine="netcdf4", group=group, **options)
    except (OSError, RuntimeError, KeyError, ValueError) as error:
        cause = getattr(error, "strerror", None) or error
        raise ValueError(
            f"{path} cannot be read as NetCDF, and may be truncated: {cause}"
        ) from None


def _for_writing(path: Path) -> Any:
    """Returns the file, open for writing, with its values as they are stored.

    Plain HDF5 is opened with h5py, since netCDF can read it but not write to it.
    """
    try:
        file = _checks.optional("netCDF4", "io").Dataset(path, "r+")
    except OSError:
        return _checks.optional("h5py", "io").File(path, "r+")
    file.set_auto_maskandscale(False)
    return file


def write(path: Path, group: str | None, blocks: Iterable[tuple[Block, Floats]]) -> None:
    """Puts each block's values into the file. Land keeps whatever the file had there."""
    with _for_writing(path) as file:
        for block, values in blocks:
            variable = (file[group] if group else file)[block.name]
            stored, packing = variable[block.slab], getattr(variable, "attrs", variable.__dict__)
            values = (values - packing.get("add_offset", 0)) / packing.get("scale_factor", 1)
            if stored.dtype.kind in "iu":
                whole = np.iinfo(stored.dtype)  # its ends are the usual codes for no value
                values = np.clip(values.round(), whole.min + 2, whole.max - 1)
            stored[block.present] = values[block.present]
            variable[block.slab] = stored
