"""Runs a function over many seeds and settings, on any executor."""

from __future__ import annotations

import itertools
import math
import multiprocessing
import os
import queue
import signal
import threading
import warnings
from collections import defaultdict
from collections.abc import Callable, Generator, Iterable, Iterator, Mapping, Sequence
from concurrent.futures import Executor, Future, ProcessPoolExecutor
from contextlib import closing, contextmanager, nullcontext, suppress
from os import PathLike
from typing import TYPE_CHECKING, Any

import numpy as np

from enkfml import _checks
from enkfml._progress import progress_bar
from enkfml._types import Floats
from enkfml.errors import DivergenceError, FilterWarning
from enkfml.experiments.store import FORMAT, Store

if TYPE_CHECKING:
    import xarray as xr

MOST_RUNS = 10_000_000
#: Runs are handed out only so far ahead, which is enough to keep a large cluster busy.
MOST_PENDING = 20_000


def _run(function: Callable[..., Any], arguments: dict[str, Any], parent: int) -> Any:
    """Calls the function, and returns its scores as plain numbers, or None if the run was lost."""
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


def _start_worker() -> None:
    warnings.simplefilter("ignore", FilterWarning)
    signal.signal(signal.SIGTERM, signal.SIG_DFL)

    def follow_parent() -> None:
        """Ends this worker when its parent dies, as it would otherwise wait for ever."""
        if parent := multiprocessing.parent_process():
            parent.join()
            os._exit(1)

    threading.Thread(target=follow_parent, daemon=True).start()


@contextmanager
def running_on(executor: Executor | str | None, workers: int | None) -> Iterator[Executor]:
    if executor is None:
        count = None if workers is None else _checks.integer("workers", workers, 1, 4096)
        pool = ProcessPoolExecutor(count, initializer=_start_worker)
        try:
            # Workers that are forked must be so now, before any thread that submits to them.
            pool.submit(int).result()
            yield pool
        finally:
            pool.shutdown(cancel_futures=True)
    elif isinstance(executor, str):
        distributed = _checks.optional("distributed", "dask")
        with distributed.Client(executor, set_as_default=False) as client:
            yield client.get_executor(pure=False)
    elif isinstance(executor, Executor):
        yield executor
    else:
        raise TypeError(f"executor must be an Executor or a Dask address, not {executor!r}")


def _axis(name: str, values: Any) -> Sequence[Any]:
    if isinstance(values, str) or not isinstance(values, Iterable):
        raise TypeError(f"settings[{name!r}] must be a list of values, not {values!r}")
    if isinstance(values, range) and values:
        _checks.integer(
            "the number of runs", (values[-1] - values[0]) // values.step + 1, 1, MOST_RUNS
        )
        return values
    axis = list(itertools.islice(values, MOST_RUNS + 1))
    if len(axis) > MOST_RUNS:
        raise ValueError(f"the number of runs must be at most {MOST_RUNS:,}")
    axis = [v.item() if isinstance(v, np.generic) else v for v in axis]
    if not all(isinstance(v, str | int | float | None) for v in axis):
        raise TypeError(f"settings[{name!r}] must hold numbers, text or None")
    if not axis or len(set(axis)) < len(axis):
        raise ValueError(f"{name} must have at least one value, and none twice")
    return axis


def _axes(
    settings: Mapping[str, Iterable[Any]], seeds: int | Iterable[int]
) -> dict[str, Sequence[Any]]:
    if {"seed", "lost"} & set(settings):
        raise ValueError("settings must not be named 'seed' or 'lost'")
    given = {**settings, "seed": range(seeds) if isinstance(seeds, int | np.integer) else seeds}
    axes = {name: _axis(name, values) for name, values in given.items()}
    _checks.integer("the number of runs", math.prod(map(len, axes.values())), 1, MOST_RUNS)
    return axes


def _outcomes(
    function: Callable[..., Any],
    runs: Iterable[dict[str, Any]],
    engine: Executor,
    store: Store | None,
) -> Generator[tuple[int, Any]]:
    """Yields each run's position and scores, from the store or as the run finishes."""
    finished: queue.SimpleQueue[Future[Any]] = queue.SimpleQueue()
    pending: dict[Future[Any], tuple[int, dict[str, Any]]] = {}

    def collect() -> tuple[int, Any]:
        position, arguments = pending.pop(future := finished.get())
        try:
            scores = future.result()
        except Exception as error:
            error.add_note(f"in the sweep's run {arguments}")
            raise
        if store is not None:
            store.put(arguments, scores)
        return position, scores

    try:
        for position, arguments in enumerate(runs):
            if store is not None:
                with suppress(KeyError):
                    yield position, store.get(arguments)
                    continue
            while len(pending) >= MOST_PENDING or not finished.empty():
                yield collect()
            future = engine.submit(_run, function, arguments, os.getpid())
            pending[future] = position, arguments
            future.add_done_callback(finished.put)
        while pending:
            yield collect()
    finally:
        for future in pending:
            future.cancel()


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
        progress: Show a progress bar, on a terminal.

    Returns:
        An xarray Dataset of the scores.

    Examples:
        >>> from concurrent.futures import ThreadPoolExecutor
        >>> def score(seed, gain):
        ...     return (gain - 2) ** 2 + seed
        >>> with ThreadPoolExecutor() as threads:
        ...     runs = ek.sweep(score, {"gain": [1, 2, 3]}, seeds=2, executor=threads)
        >>> runs["score"].sel(seed=0).values
        array([1., 0., 1.])
    """
    xarray = _checks.optional("xarray", "io")
    axes = _axes(settings or {}, seeds)
    shape = [len(axis) for axis in axes.values()]
    runs = (dict(zip(axes, values, strict=True)) for values in itertools.product(*axes.values()))
    folder = None if store is None else Store(store, function)
    lost = np.zeros(math.prod(shape), bool)
    tables: dict[str, Floats] = defaultdict(lambda: np.full(len(lost), np.nan))
    # Where each score first appears, so that their order does not depend on which run ends first.
    firsts: dict[str, tuple[int, int]] = {}
    with (
        running_on(executor, workers) as engine,
        progress_bar(len(lost), "run", progress) as advance,
        closing(_outcomes(function, runs, engine, folder)) as outcomes,
    ):
        for position, scores in outcomes:
            lost[position] = scores is None
            for rank, (name, score) in enumerate((scores or {}).items()):
                tables[name][position] = score
                firsts[name] = min(firsts.get(name, (position, rank)), (position, rank))
            advance(1)
    if folder is not None:
        folder.tidy()

    names = sorted(firsts, key=firsts.__getitem__) or ["score"]
    variables = {name: np.where(lost, np.inf, tables[name]) for name in names}
    data = {name: (list(axes), v.reshape(shape)) for name, v in {**variables, "lost": lost}.items()}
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

    Examples:
        >>> from concurrent.futures import ThreadPoolExecutor
        >>> def score(seed, gain):
        ...     return (gain - 2) ** 2 + seed
        >>> with ThreadPoolExecutor() as threads:
        ...     runs = ek.sweep(score, {"gain": [1, 2, 3]}, seeds=2, executor=threads)
        >>> int(ek.best(runs, over="gain")["gain"])
        2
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
