"""Plain data, arrays and named records in a zip file: a JSON header, and a .npy for each array."""

from __future__ import annotations

import dataclasses
import json
import zipfile
from collections.abc import Callable, Mapping
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from enkfml._native.core import Ensemble
from enkfml.data import archive
from enkfml.data.inputs import Input

MOST_HEADER_BYTES = 2**28
#: What reading a damaged file, or building objects from what it holds, can raise.
FAULTS = (*archive.DAMAGE, ValueError, TypeError, AttributeError, IndexError, OSError)


def _ensemble(values: Any, moments: Any) -> Ensemble:
    ensemble = Ensemble.of(values)
    ensemble.moments[:] = moments
    return ensemble


#: The records that are not dataclasses: their fields, and what makes them from those.
OTHERS: dict[type, tuple[tuple[str, ...], Callable[..., Any]]] = {
    Ensemble: (("values", "moments"), _ensemble),
    Input: (("times", "values", "between"), Input),
}


def fields_of(record: Any) -> dict[str, Any]:
    if type(record) in OTHERS:
        return {name: getattr(record, name) for name in OTHERS[type(record)][0]}
    return {field.name: getattr(record, field.name) for field in dataclasses.fields(record)}


def _encode(value: Any, arrays: dict[int, tuple[str, Any]]) -> Any:
    """Returns a value as JSON data for the header, and sets its arrays aside in `arrays`."""
    if isinstance(value, np.ndarray):
        # By identity, so that an array which is shared is stored once.
        name, _ = arrays.setdefault(id(value), (f"array{len(arrays)}", value))
        return {"array": name}
    if hasattr(value, "tocsr"):
        return {"sparse": _encode([value.data, value.indices, value.indptr, value.shape], arrays)}
    if dataclasses.is_dataclass(value) or type(value) in OTHERS:
        return {"record": type(value).__name__, "fields": _encode(fields_of(value), arrays)}
    if isinstance(value, Mapping):
        return {"dict": {name: _encode(item, arrays) for name, item in value.items()}}
    if isinstance(value, list | tuple):
        return [item if type(item) is str else _encode(item, arrays) for item in value]
    return value.item() if isinstance(value, np.generic) else value


def _decode(value: Any, arrays: dict[str, Any], records: Mapping[str, Callable[..., Any]]) -> Any:
    if isinstance(value, list):
        return [_decode(item, arrays, records) for item in value]
    if not isinstance(value, dict):
        return value
    if "array" in value:
        return arrays[value["array"]]
    if "sparse" in value:
        from scipy.sparse import csr_array

        *entries, shape = _decode(value["sparse"], arrays, records)
        matrix: Any = csr_array(tuple(entries), shape=tuple(shape))
        matrix.check_format()
        return matrix
    if "record" in value:
        return records[value["record"]](**_decode(value["fields"], arrays, records))
    return {name: _decode(item, arrays, records) for name, item in value["dict"].items()}


def write(path: str | PathLike[str], header: str, version: int, contents: Any) -> None:
    """Writes the file whole or not at all. header names its JSON entry."""
    arrays: dict[int, tuple[str, Any]] = {}
    text = json.dumps({"format": version, "contents": _encode(contents, arrays)})
    with archive.replacing(path) as draft, zipfile.ZipFile(draft, "w") as file:
        file.writestr(header, text)
        for name, array in arrays.values():
            with file.open(f"{name}.npy", "w", force_zip64=True) as stream:
                np.lib.format.write_array(stream, array, allow_pickle=False)


def read(
    path: Path, header: str, newest: int, records: Mapping[str, Callable[..., Any]]
) -> tuple[int, Any]:
    """Returns the file's format number and its contents.

    Apart from those in OTHERS, `records` are the only classes that the file can name.
    """
    with zipfile.ZipFile(path) as file:
        if header not in file.namelist():
            raise ValueError("it has no enkfml header")
        if sum(entry.file_size for entry in file.infolist()) > path.stat().st_size:
            raise ValueError("its entries claim more bytes than the file has")
        if file.getinfo(header).file_size > MOST_HEADER_BYTES:
            raise ValueError(f"its header is over the limit of {MOST_HEADER_BYTES:,} bytes")
        found = json.loads(file.read(header))
        if found["format"] not in range(1, newest + 1):
            raise ValueError(
                f"it has format {found['format']}, and this release reads up to format {newest}; "
                "upgrade enkfml"
            )
        known = {kind.__name__: make for kind, (_, make) in OTHERS.items()} | dict(records)
        return found["format"], _decode(found["contents"], archive.read_arrays(file), known)
