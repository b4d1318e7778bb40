"""A stencil surrogate for regular grids with several fields."""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from enkfml import _checks
from enkfml._types import Floats, Indices, Mask
from enkfml.data.grid import Grid, part_of
from enkfml.models.site_polynomial import SitePolynomial, check_terms
from enkfml.models.traits import Traits, in_blocks


def _check_offsets(stencil: Any, shape: tuple[int, ...]) -> Indices:
    if np.ndim(stencil) == 0:
        reach = _checks.integer("stencil", stencil, 0, max(shape))
        # The arms of a cross, in the order of a C array.
        axes = np.eye(len(shape), dtype=int)
        stencil = np.unique([k * axis for k in range(-reach, reach + 1) for axis in axes], axis=0)
    offsets = np.asarray(stencil)
    offsets = offsets[:, None] if offsets.ndim == 1 else offsets
    if offsets.dtype.kind != "i" or offsets.shape[1:] != (len(shape),) or not len(offsets):
        raise ValueError(f"stencil must be a reach, or integer offsets in {len(shape)}-D")
    if len(np.unique(offsets, axis=0)) < len(offsets):
        raise ValueError("stencil has an offset twice")
    if (np.ptp(offsets, axis=0) >= shape).any():
        raise ValueError(f"stencil is wider than the grid, whose shape is {shape}")
    return offsets.astype(np.int32)


def _check_mask(mask: ArrayLike, shape: tuple[int, ...]) -> Mask:
    flags = np.array(mask)
    if flags.dtype != bool or flags.shape != shape or not flags.any():
        raise ValueError(f"mask must be booleans of shape {shape}, True at the sites that exist")
    return flags


class Stencil(SitePolynomial):
    """The same polynomials in its neighbours at every site of a grid in 1 to 3 dimensions.

    The state is a flattened C array of shape `(fields, *shape)`. The parameters go field by
    field, and within one by degree; `parameter_names` lists them.

    Args:
        shape: The number of sites along each axis.
        fields: The names of the variables at a site.
        stencil: The reach along each axis, giving a cross; or a list of offsets.
        degree: The highest degree.
        products: Which products to include: "all"; "centre", those with at most one factor away
            from the site, as in advection; or "site", those with none, as in reactions.
        periodic: For all axes, or each. Past the end of a bounded axis a site reads the last
            value, which is a zero gradient.
        step: The largest integration step. If it is left out the error is controlled.
        mask: In the grid's shape, True at the sites that exist, such as the sea's. The state has
            only those, and observations may have a column for every site. In place of a
            neighbour that does not exist a site reads itself.

    Examples:
        >>> ek.Stencil(10, ["u"], stencil=1, degree=1).parameter_names
        ('u[i]: 1', 'u[i]: u[i-1]', 'u[i]: u[i]', 'u[i]: u[i+1]')
    """

    def __init__(
        self,
        shape: int | Sequence[int],
        fields: Sequence[str] = ("x",),
        stencil: int | ArrayLike = 1,
        degree: int = 2,
        *,
        products: str = "all",
        periodic: bool | Sequence[bool] = True,
        step: float | None = None,
        mask: ArrayLike | None = None,
    ) -> None:
        self.fields = _checks.names("fields", fields)
        self.shape = tuple(_checks.integer("shape", size, 1) for size in np.ravel(shape))
        size = len(self.fields) * math.prod(self.shape)
        _checks.integer("the size of fields and shape", size, 1)
        grid = Grid.regular(self.shape, periodic, len(self.fields))
        self.mask = None if mask is None else _check_mask(mask, self.shape)
        if self.mask is not None:
            present = np.tile(self.mask.ravel(), len(self.fields))
            grid = part_of(grid, present)
            grid.mask = present
        self.grid, self.n_state = grid, len(grid)
        self.periodic = tuple(np.isfinite(grid.period).tolist())
        self.offsets = _check_offsets(stencil, self.shape)
        self.degree = _checks.integer("degree", degree, 0, 20)
        self.products = _checks.choice("products", products, ["all", "centre", "site"])

        def label(name: str, offset: Sequence[int]) -> str:
            places = (
                f"{axis}{k:+d}" if k else axis for axis, k in zip("ijk", offset, strict=False)
            )
            return f"{name}[{','.join(places)}]"

        self._read_labels = [label(f, o) for f in self.fields for o in self.offsets.tolist()]
        self._output_labels = [label(name, [0] * len(self.shape)) for name in self.fields]
        self._monomials = self._list_monomials()
        self.n_parameters = len(self.fields) * len(self._monomials)
        self._set_step(step)

    def _list_monomials(self) -> list[tuple[int, ...]]:
        away = np.tile(self.offsets.any(axis=1), len(self.fields)).tolist()
        most_away = {"all": self.degree, "centre": 1, "site": 0}[self.products]
        monomials: list[tuple[int, ...]] = [()]
        for parent in monomials:  # grows as it is read, degree by degree
            if len(parent) < self.degree:
                longer = ((*parent, read) for read in range(max(parent, default=0), len(away)))
                monomials += [
                    m for m in longer if not parent or sum(away[read] for read in m) <= most_away
                ]
                check_terms(len(self.fields) * len(monomials), "this stencil and degree")
        return monomials

    def _sites(self) -> Indices:
        """Returns the `(sites, axes)` indices of the sites that exist."""
        present = np.ones(self.shape, bool) if self.mask is None else self.mask
        return np.argwhere(present).astype(np.int32)

    @cached_property
    def state_names(self) -> tuple[str, ...]:
        sites = [",".join(map(str, site)) for site in self._sites().tolist()]
        return tuple(f"{name}[{site}]" for name in self.fields for site in sites)

    def _tables(self) -> tuple[Indices, Indices]:
        sites = self._sites().T[:, :, None]
        modes: Any = tuple("wrap" if wraps else "clip" for wraps in self.periodic)
        near = np.ravel_multi_index(tuple(sites + self.offsets.T[:, None]), self.shape, modes)
        if self.mask is not None:
            present = self.mask.ravel()
            near = np.where(
                present[near], np.cumsum(present)[near] - 1, np.arange(len(near))[:, None]
            )
        starts = len(near) * np.arange(len(self.fields))
        reads = np.hstack([near + start for start in starts])
        return reads.astype(np.int32), (np.arange(len(near))[:, None] + starts).astype(np.int32)

    def traits(self) -> Traits:
        arguments = self._described(
            shape=list(self.shape),
            fields=list(self.fields),
            stencil=self.offsets,
            degree=self.degree,
            products=self.products,
            periodic=list(self.periodic),
            **({} if self.mask is None else {"mask": self.mask}),
        )
        return self._traits(fields=in_blocks(len(self.fields), self.n_state), arguments=arguments)

    def _prior_widths(self) -> Floats:
        """Returns the usual widths, halved beyond one dimension.

        There the usual prior loses about a quarter of cold starts.
        """
        return super()._prior_widths() / (2 if len(self.shape) > 1 else 1)
