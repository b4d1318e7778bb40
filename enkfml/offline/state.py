"""The ensemble of some variables of the members' Datasets, as the rows of one array."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from enkfml import _checks
from enkfml._types import Floats, Indices, Mask
from enkfml.analysis import repair
from enkfml.data.wording import option
from enkfml.errors import warn
from enkfml.offline.places import Places

#: About so many rows are analysed at once, so that their geometry takes little memory.
BAND_ROWS = 100_000


@dataclass(frozen=True, eq=False)
class Block:
    """One process's share of one variable.

    Attributes:
        slab: Its slices of the whole variable.
        present: For each cell of the slab, whether it has a value.
        rows: Those that it has in the ensemble.
    """

    name: str
    places: Places
    slab: tuple[slice, ...]
    present: Mask
    rows: slice

    @cached_property
    def _numbers(self) -> Indices:
        """The row of each cell, or -1 if it has no value."""
        rows = np.full(self.present.shape, -1, np.int32)
        rows[self.present] = np.arange(self.rows.start, self.rows.stop, dtype=np.int32)
        return rows

    def rows_of(self, cells: Indices) -> Indices:
        """Returns the row of each of the variable's flat cells, or -1 if this block has none."""
        index = np.stack(np.unravel_index(cells, self.places.shape), axis=-1)
        index -= [part.start for part in self.slab]
        own = ((index >= 0) & (index < self.present.shape)).all(axis=-1)
        rows = np.full(cells.shape, -1, np.int32)
        rows[own] = self._numbers[tuple(index[own].T)]
        return rows

    def band(self, share: tuple[int, int], surface: float | None) -> tuple[Indices, Floats]:
        """Returns the rows in band `share[0]` of `share[1]`, and the place of each.

        A place is a latitude, a longitude and, unless `surface` is None, a level.
        """
        places, part = self.places, _band(self.present.shape, self.places, share)
        axes: list[Any] = [places.latitude, places.longitude]
        if surface is not None:
            axes.append(surface if places.level is None else places.level)
        present = self.present[part]
        points = [np.broadcast_to(a, places.shape)[self.slab][part][present] for a in axes]
        return self._numbers[part][present], np.column_stack(points)


def _band(shape: tuple[int, ...], places: Places, share: tuple[int, int]) -> tuple[slice, ...]:
    """Returns the slices for band `share[0]` of `share[1]`. Each band holds whole columns."""
    slab, axis = [slice(0, n) for n in shape], (places.sideways or [0])[0]
    slab[axis] = slice(*(shape[axis] * k // share[1] for k in (share[0], share[0] + 1)))
    return tuple(slab)


def _array(label: str, member: Any, name: str) -> Any:
    try:
        return member[name]
    except KeyError:
        known = _checks.listing([str(other) for other in member.data_vars])
        known = known or f"none. If they are in a group of the file, give {option('group')}"
        raise ValueError(f"{label} has no variable {name!r}; it has {known}") from None


class State:
    """Reads a share of each variable from each member.

    Args:
        members: Each member's Dataset, by the name that messages give it.
        grid: A Dataset with more coordinates, or None.
        share: Which of how many bands of the domain.

    Attributes:
        levels: Those of all the variables together.
    """

    def __init__(
        self,
        members: Mapping[str, Any],
        variables: Sequence[str],
        grid: Any,
        share: tuple[int, int],
    ) -> None:
        self.members, self.blocks, self.size = members, [], 0
        label, first = next(iter(members.items()))
        sources = [first] if grid is None else [grid, first]
        others = [one[key] for one in sources for key in one.variables if key not in variables]
        for name in variables:
            array = _array(label, first, name)
            for other, member in members.items():
                own = _array(other, member, name)
                if (own.dims, own.shape) != (array.dims, array.shape):
                    raise ValueError(
                        f"{other}: {name!r} has {dict(own.sizes)}, "
                        f"but in {label} it has {dict(array.sizes)}"
                    )
            if array.dtype.kind != "f":
                raise ValueError(f"{label}: {name!r} holds {array.dtype}, and not real numbers")
            places = Places.of(array, others, label)
            slab = _band(array.shape, places, share)
            # Land is what most of the first members lack, so that a crashed one does not decide.
            some = list(members)[:3]
            present = 2 * sum(np.isfinite(self._read(one, name, slab)) for one in some) > len(some)
            rows = slice(self.size, self.size + int(np.sum(present)))
            self.blocks.append(Block(name, places, slab, np.asarray(present), rows))
            self.size = rows.stop
        levels = [one.places.level.ravel() for one in self.blocks if one.places.level is not None]
        self.levels = np.concatenate([[], *levels])

    def _read(self, label: str, name: str, slab: tuple[slice, ...]) -> Floats:
        try:
            return np.asarray(self.members[label][name][slab].values)
        except (OSError, RuntimeError) as error:
            raise ValueError(f"{label}: {name!r} cannot be read: {error}") from None

    def bands(self) -> Iterator[tuple[Indices, Floats]]:
        """Yields the rows of each band of the domain, and their places. A variable with no levels
        is at the one nearest zero."""
        surface = float(min(self.levels, key=abs)) if len(self.levels) else None
        for k in range(count := 1 + self.size // BAND_ROWS):
            rows, points = zip(*(one.band((k, count), surface) for one in self.blocks), strict=True)
            if sum(map(len, rows)):
                yield np.concatenate(rows), np.vstack(points)

    def read_into(self, values: Floats) -> Mask:
        """Fills `(rows, members)` values. Returns which members are not finite at sea."""
        crashed = np.zeros(len(self.members), bool)
        for k, label in enumerate(self.members):
            for block in self.blocks:
                own = self._read(label, block.name, block.slab)[block.present]
                values[block.rows, k] = own
                crashed[k] |= not np.isfinite(own).all()
        return crashed

    def replace(self, values: Floats, crashed: Mask) -> None:
        """Replaces the crashed members by combinations of the others, and names them."""
        listed = _checks.listing(np.array(list(self.members))[crashed].tolist())
        if 2 * crashed.sum() >= len(crashed):
            raise ValueError(f"half of the members or more are not finite: {listed}")
        if crashed.any():
            warn(f"these members are not finite, and are replaced from the others: {listed}")
            weights = repair.replacement(np.random.default_rng(0), crashed)
            values[:, crashed] = values[:, ~crashed] @ weights

    def analysed(self, values: Floats, member: int) -> Iterator[tuple[Block, Floats]]:
        """Yields each block with that member's values in it. Land is NaN."""
        for block in self.blocks:
            slab = np.full(block.present.shape, np.nan)
            slab[block.present] = values[block.rows, member]
            yield block, slab
