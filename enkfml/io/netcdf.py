"""Opens a NetCDF file without reading its values."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from enkfml import _checks
from enkfml.data.wording import option

CLASSIC_MARKS = (b"CDF\x01", b"CDF\x02")
MARKS = (*CLASSIC_MARKS, b"CDF\x05", b"\x89HDF")


def _groups(file: Path) -> list[str]:
    with _checks.optional("h5netcdf", "io").File(file, "r", phony_dims="sort") as root:
        return list(root.groups)


@contextmanager
def opened(file: Path, head: bytes, group: str | int | None) -> Iterator[Any]:
    """Yields the file as an xarray Dataset, neither decoded nor loaded.

    No index is built, since even a coordinate may be too large to read.
    """
    xarray = _checks.optional("xarray", "io")
    options: dict[str, Any] = {"decode_cf": False, "cache": False, "create_default_indexes": False}
    if head.startswith(CLASSIC_MARKS):
        options["engine"] = "scipy"
    elif head.startswith(b"\x89HDF"):
        _checks.optional("h5netcdf", "io")
        options |= {"engine": "h5netcdf", "phony_dims": "sort", "group": group and str(group)}
    elif "netcdf4" not in xarray.backends.list_engines():
        raise ValueError("it is in NetCDF's CDF-5 format, which needs pip install netCDF4")
    try:
        dataset = xarray.open_dataset(file, **options)
    except (OSError, LookupError, ValueError, TypeError, OverflowError, RuntimeError) as error:
        raise ValueError(f"it is not a readable NetCDF file ({error})") from None
    with dataset:
        if "group" in options and not dataset.data_vars and (inner := _groups(file)):
            raise ValueError(
                f"its data are in the groups {_checks.listing(inner)}; give {option('sheet')}"
            )
        try:
            yield dataset
        except OSError as error:
            raise ValueError(f"it is damaged or cut short ({error})") from None
