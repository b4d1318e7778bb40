"""Many runs over seeds and settings, on any executor."""

from __future__ import annotations

import dataclasses
import functools
import hashlib
import itertools
import json
import os
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from concurrent.futures import Executor, ProcessPoolExecutor, as_completed
from contextlib import contextmanager, nullcontext
from os import PathLike
from pathlib import Path
from types import MethodType
from typing import TYPE_CHECKING, Any

import numpy as np

from enkfml import _checks
from enkfml.data.archive import replacing
from enkfml.errors import DivergenceError, FilterWarning
from enkfml.models import recipes
from enkfml.models.model import Model

if TYPE_CHECKING:
    import xarray as xr

FORMAT = 1
MOST_RUNS = 10_000_000
MANIFEST = "sweep.json"


def _run(function: Callable[..., Any], arguments: dict[str, Any], parent: int) -> Any:
    """The scores of one run as plain numbers, or None if it was lost."""
    from threadpoolctl import threadpool_limits

    # The runs already fill the cores. The caller's own process is left as it is.
    own_process = os.getpid() != parent
    with threadpool_limits(1) if own_process else nullcontext():
        try:
            scores = function(**arguments)
        except DivergenceError:
            return None
    named = scores if isinstance(scores, Mapping) else {"score": scores}
    if taken := [name for name in named if name in arguments or name == "lost"]:
        raise ValueError(f"function returned a score named {taken[0]!r}, a name already in use")
    plain = {str(name): _checks.number(name, value) if np.isfinite(value) else None
             for name, value in named.items()}  # fmt: skip
    return None if None in plain.values() else plain


def _quieten() -> None:
    warnings.simplefilter("ignore", FilterWarning)


def _describe(value: Any) -> Any:
    """JSON that tells one function from another, with whatever functools.partial has bound."""
    if isinstance(value, functools.partial):
        return _describe({"partial": [value.func, value.args, value.keywords]})
    if isinstance(value, np.ndarray | np.generic) and not value.dtype.hasobject:
        return [str(value.dtype), list(value.shape), hashlib.sha256(value.tobytes()).hexdigest()]
    if isinstance(value, str | int | float | PathLike | None):
        return repr(os.fspath(value) if isinstance(value, PathLike) else value)
    if isinstance(value, list | tuple):
        return [_describe(item) for item in value]
    if isinstance(value, dict):
        return {str(name): _describe(item) for name, item in value.items()}
    if isinstance(value, Model) and (recipe := recipes.recipe(value)):
        return _describe(recipe)
    if dataclasses.is_dataclass(value) and not isinstance(value, type):
        fields = {field.name: getattr(value, field.name) for field in dataclasses.fields(value)}
        return {type(value).__name__: _describe(fields)}
    if isinstance(value, MethodType):
        return [_describe(value.__self__), value.__name__]
    if hasattr(value, "__qualname__"):
        return value.__qualname__
    raise ValueError(
        f"store cannot tell {value!r} from another of its kind; give a plain function, and make "
        "that object inside it"
    )


class _Store:
    """A folder with one small JSON file for each finished run."""

    def __init__(self, folder: str | PathLike[str], function: Any) -> None:
        self._folder = Path(folder)
        self._folder.mkdir(parents=True, exist_ok=True)
        ours = {"format": FORMAT, "function": _describe(function)}
        manifest = self._folder / MANIFEST
        if not manifest.exists():
            self._write(manifest, ours)
        elif (theirs := json.loads(manifest.read_text())) != ours:
            raise ValueError(f"store {folder} holds another sweep, {theirs}; use a new folder")

    def _write(self, path: Path, contents: object) -> None:
        with replacing(path) as draft:
            draft.write_text(json.dumps(contents))

    def _path(self, arguments: dict[str, Any]) -> Path:
        digest = hashlib.sha256(json.dumps(arguments, sort_keys=True).encode()).hexdigest()
        return self._folder / f"run-{digest[:24]}.json"

    def put(self, arguments: dict[str, Any], scores: Any) -> None:
        self._write(self._path(arguments), {"arguments": arguments, "scores": scores})

    def finished(self, runs: Sequence[dict[str, Any]]) -> dict[int, Any]:
        found = {}
        for k, arguments in enumerate(runs):
            try:
                found[k] = json.loads(self._path(arguments).read_text())["scores"]
            except (FileNotFoundError, ValueError, KeyError):
                continue  # not run yet, or damaged: either way it is run now
        return found


@contextmanager
def running_on(executor: Executor | str | None, workers: int | None) -> Iterator[Executor]:
    if executor is None:
        count = None if workers is None else _checks.integer("workers", workers, 1, 4096)
        pool = ProcessPoolExecutor(count, initializer=_quieten)
        try:
            # Workers that are forked must be so now, before any thread that submits to them.
            pool.submit(int).result()
            yield pool
        finally:
            pool.shutdown(cancel_futures=True)
    elif isinstance(executor, str):
        with _checks.optional("distributed", "dask").Client(
            executor, set_as_default=False
        ) as client:
            yield client.get_executor(pure=False)
    elif isinstance(executor, Executor):
        yield executor
    else:
        raise TypeError(f"executor must be an Executor or a Dask address, not {executor!r}")


def _axes(
    settings: Mapping[str, Iterable[Any]], seeds: int | Iterable[int]
) -> dict[str, list[Any]]:
    axes = {}
    if {"seed", "lost"} & set(settings):
        raise ValueError("settings must not be named 'seed' or 'lost'")
    for name, values in {
        **settings,
        "seed": range(seeds) if isinstance(seeds, int) else seeds,
    }.items():
        if isinstance(values, str) or not isinstance(values, Iterable):
            raise TypeError(f"settings[{name!r}] must be a list of values, not {values!r}")
        axes[name] = [v.item() if isinstance(v, np.generic) else v for v in values]
        if not all(isinstance(v, str | int | float | None) for v in axes[name]):
            raise TypeError(f"settings[{name!r}] must hold numbers, text or None")
        if not axes[name] or len(set(axes[name])) < len(axes[name]):
            raise ValueError(f"{name} must have at least one value, and none twice")
    _checks.integer(
        "the number of runs", np.prod(list(map(len, axes.values())), dtype=object), 1, MOST_RUNS
    )
    return axes


def sweep(
    function: Callable[..., float | Mapping[str, float]],
    settings: Mapping[str, Iterable[Any]] | None = None,
    seeds: int | Iterable[int] = 10,
    *,
    executor: Executor | str | None = None,
    workers: int | None = None,
    store: str | PathLike[str] | None = None,
    progress: bool = False,
) -> xr.Dataset:
    """Calls `function(seed=..., **setting)` for every seed and combination of settings.

    The dataset has a dimension for each setting and for the seed. A run that raises
    `DivergenceError` or returns NaN is marked in `lost` and scores infinity, so that no average
    can pass over it.

    Args:
        function: Returns a number, stored as "score", or a dict of numbers. It must be
            importable by the workers.
        settings: Maps each keyword to the values to try: numbers, text or None.
        seeds: The seeds, or how many from 0.
        executor: Any `concurrent.futures.Executor`, or the address of a Dask scheduler. By
            default, local processes.
        workers: The number of local processes; by default one per core.
        store: A folder in which each run is saved as it finishes. Runs found there are not
            repeated, so a sweep that was killed resumes.
        progress: Show a progress bar.
    """
    from tqdm import tqdm

    xarray = _checks.optional("xarray", "io")
    axes = _axes(settings or {}, seeds)
    runs = [dict(zip(axes, values, strict=True)) for values in itertools.product(*axes.values())]
    folder = None if store is None else _Store(store, function)
    scores = {} if folder is None else folder.finished(runs)
    with running_on(executor, workers) as engine:
        waiting = (k for k in range(len(runs)) if k not in scores)
        futures = {engine.submit(_run, function, runs[k], os.getpid()): k for k in waiting}
        bar = tqdm(as_completed(futures), None, len(runs), initial=len(scores), unit="run",
                   leave=False, disable=not progress)  # fmt: skip
        try:
            for future in bar:
                k = futures[future]
                try:
                    scores[k] = future.result()
                except Exception as error:
                    error.add_note(f"in the sweep's run {runs[k]}")
                    raise
                if folder is not None:
                    folder.put(runs[k], scores[k])
        finally:
            for future in futures:
                future.cancel()

    shape, ordered = list(map(len, axes.values())), [scores[k] for k in range(len(runs))]
    names = dict.fromkeys(name for run in ordered for name in run or ()) or ["score"]
    variables = {
        name: [np.inf if run is None else run.get(name, np.nan) for run in ordered]
        for name in names
    }
    variables["lost"] = [run is None for run in ordered]
    data = {name: (list(axes), np.reshape(values, shape)) for name, values in variables.items()}
    dataset: xr.Dataset = xarray.Dataset(data, axes, {"enkfml_format": FORMAT})
    return dataset


def best(
    runs: xr.Dataset,
    over: str | Sequence[str],
    score: str = "score",
    *,
    tuning_seeds: Sequence[int] | None = None,
) -> xr.Dataset:
    """Chooses the settings with the lowest mean score on some seeds, and returns their runs on
    the other seeds, so that the choice does not flatter the result.

    Args:
        runs: What `sweep` returned.
        over: The settings to choose. They become coordinates.
        tuning_seeds: By default the first half.
    """
    names, seeds = [over] if isinstance(over, str) else list(over), runs["seed"].values.tolist()
    tuning = seeds[: len(seeds) // 2] if tuning_seeds is None else list(tuning_seeds)
    rest = [seed for seed in seeds if seed not in tuning]
    if not tuning or not rest or not set(tuning) <= set(seeds):
        raise ValueError("tuning_seeds must be some of the sweep's seeds, but not all")
    if score not in runs.data_vars or not set(names) <= set(runs.dims) - {"seed"}:
        raise ValueError(f"over and score must name settings and a score of the sweep: {runs!r}")
    mean = runs[score].sel(seed=tuning).mean("seed", skipna=False)
    chosen: Any = mean.argmin(names)
    return runs.isel(chosen).sel(seed=rest)
