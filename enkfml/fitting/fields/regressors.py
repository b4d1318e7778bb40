"""The terms that a field's next value may depend on: earlier values nearby, and forcings."""

from __future__ import annotations

import itertools
from dataclasses import dataclass

import numpy as np

from enkfml._types import Indices
from enkfml.data.cells import Cells
from enkfml.data.fields import Field

#: How many cells away the rings of a stencil lie.
RINGS = (1, 2, 4, 8)


@dataclass(frozen=True, eq=False)
class Regressor:
    """A layer of the state, or a forcing, as each cell of a field reads it."""

    name: str
    layer: int
    #: Where each of them reads it; -1 stands for a value of zero.
    cells: Indices
    #: For a neighbour: how far away it is, and the term at the site, which is subtracted from it.
    ring: int = 0
    centre: Regressor | None = None


def _offsets(dimensions: int, ring: int) -> list[tuple[int, ...]]:
    steps = itertools.product((-ring, 0, ring), repeat=dimensions)
    return [step for step in steps if 0 < np.count_nonzero(step) <= (2 if dimensions < 3 else 1)]


def regressors_of(cells: Cells, target: Field, forcings: list[str]) -> list[Regressor]:
    """Returns every term that this field's next value may depend on."""
    layout, terms = cells.layout, []
    own = cells.neighbours(target, ())
    present, lattice = own >= 0, layout.lattice(target)
    sizes = [target.shape[target.dims.index(dim)] for dim in lattice]
    dimensions = len(lattice) or cells.flat_map(target).shape[1]
    widest = max(sizes) / 2 if sizes else np.sqrt(present.sum()) / 2
    for source in (of for of in layout.fields if of.dims == target.dims):
        site = cells.neighbours(source, ())[present]
        if (site < 0).all():
            continue
        names = (source.name, f"{source.name}(t-1)", f"mean({source.name})")
        centres = [Regressor(name, layer, site) for layer, name in enumerate(names)]
        terms += centres
        for ring in (r for r in RINGS[: None if source is target else 1] if r < widest):
            for offset in _offsets(dimensions, ring):
                near = cells.neighbours(source, offset)[present]
                near = np.where((near < 0) | (site < 0), site, near)
                place = ",".join(f"{step:+d}" if step else "0" for step in offset)
                for centre in centres[: 2 if source is target else 1]:
                    name = f"({centre.name}[{place}] - {centre.name})"
                    terms.append(Regressor(name, centre.layer, near, ring, centre))
    return terms + [Regressor(name, layer, own[present]) for layer, name in enumerate(forcings, 3)]
