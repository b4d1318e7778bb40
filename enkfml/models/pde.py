"""A partial differential equation with unknown coefficients."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import asdict
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from enkfml import _checks
from enkfml._native.core import count_steps
from enkfml._types import Floats
from enkfml.data.inputs import Input
from enkfml.data.lattice import Lattice, Spectrum
from enkfml.data.observations import Observations
from enkfml.data.scales import Scales
from enkfml.models import exponential
from enkfml.models.flow import Flow
from enkfml.models.model import check_interval
from enkfml.models.pde_terms import PDETerm, library, weighted_sum
from enkfml.models.site_polynomial import check_terms
from enkfml.models.statement import coefficient_names, linear_equations
from enkfml.models.traits import Traits, in_blocks
from enkfml.models.weak_form import LEAST_TIMES, Waves, WeakForm

#: The default prior comes from so many of the record's first times, and is widened so much.
PRIOR_TIMES, PRIOR_WIDENING = 48, 2.0
#: Two thirds, past which products fold back onto longer waves, over the 1.5 of `low_pass`.
WIDEST_BAND = 0.45


class PDE(Flow):
    """The time derivative of each field as a sum of terms such as u^2*v, u*u_x and u_xx.

    The coefficients are in the units of the record's coordinates and time, whatever the spacing
    of its grid. Derivatives are spectral. The state is the record's columns.

    A filter's default prior is a rough fit to the record's first 48 times, because equations
    drawn at random are mostly ill-posed. For the same reason, waves that are too short to show
    in the record may fade but not grow by themselves.

    Args:
        observations: Fields on an even grid of one or two dimensions, from `from_xarray`. Plain
            columns are one field, u, on a line, at their `locations` or else 1 apart.
        order: Of the highest derivative.
        periodic: For all axes, or each. `fit` assumes nothing about a bounded edge, and
            integration gives it a zero gradient.
        degree: The most factors in a term. At most one of them is a derivative.
        step: The largest integration step. By default the steps control their error.

    Examples:
        >>> t, x = np.arange(40.0)[:, None] / 10, np.arange(32) * np.pi / 16
        >>> record = ek.Observations(t[:, 0], np.sin(x - t) + np.sin(2 * (x - t)), locations=x)
        >>> ek.PDE(record, order=2, periodic=True, degree=1).parameter_names
        ('u: 1', 'u: u', 'u: u_x', 'u: u_xx')
    """

    def __init__(
        self,
        observations: Observations,
        order: int = 3,
        periodic: bool | Sequence[bool] = False,
        *,
        degree: int = 3,
        step: float | None = None,
    ) -> None:
        if not isinstance(observations, Observations):
            raise TypeError(
                f"observations must be Observations, not {type(observations).__name__}; "
                "Observations.from_xarray makes them from an array"
            )
        self._set_up(Lattice.of(observations, periodic), order, degree, step)
        self._record = observations[:PRIOR_TIMES]

    def _set_up(self, lattice: Lattice, order: int, degree: int, step: float | None) -> None:
        self.lattice, self.fields, self.shape = lattice, lattice.fields, lattice.shape
        self.order = _checks.integer("order", order, 0, 6)
        self.degree = _checks.integer("degree", degree, 1, 6)
        check_terms(len(self.fields) ** self.degree // 720, "this degree")
        self.terms = library(lattice, self.order, self.degree)
        self.n_state, self.n_parameters = lattice.size, len(self.fields) * len(self.terms)
        check_terms(self.n_parameters, "this order and degree")
        self.grid = lattice.grid()
        self._set_step(step)

    @classmethod
    def rebuilt(cls, lattice: Mapping[str, Any], sketch: Mapping[str, Any], **options: Any) -> PDE:
        """Returns the model from what `traits().arguments` holds."""
        model = cls.__new__(cls)
        parts: Any = {k: v if k == "letters" else tuple(v) for k, v in lattice.items()}
        cls._set_up(model, Lattice(**parts), **options)
        vars(model)["_sketch"] = dict(sketch)
        return model

    @cached_property
    def state_names(self) -> tuple[str, ...]:
        sites = [",".join(map(str, site)) for site in np.ndindex(self.shape)]
        return tuple(f"{name}[{site}]" for name in self.fields for site in sites)

    @cached_property
    def parameter_names(self) -> tuple[str, ...]:
        return coefficient_names(self.fields, [term.label(self.lattice) for term in self.terms])

    @cached_property
    def _sketch(self) -> dict[str, Any]:
        """The band of waves that the record shows, and a rough fit if it is long enough."""
        record, widest = self._record, np.full(len(self.shape), WIDEST_BAND)
        blocks = record.values.reshape(len(record), len(self.fields), -1).swapaxes(0, 1)
        varies = all(len(np.unique(block[~np.isnan(block)])) > 1 for block in blocks)
        if len(np.unique(record.times)) < LEAST_TIMES or not varies:
            return {"band": widest}
        waves = Waves(self.lattice, record.times, record.values)
        form, every = WeakForm(waves, self.terms).uncorrected(), np.ones(len(self.terms), bool)
        means, roots = zip(*(form.solved(k, every) for k in range(len(self.fields))), strict=True)
        return {
            "band": np.minimum(waves.band, widest),
            "mean": np.array(means),
            "root": np.array(roots),
        }

    def _prior(self, scales: Scales, normals: Floats) -> Floats:
        mean, root = self._sketch["mean"], PRIOR_WIDENING * self._sketch["root"][:, :, :-1]
        draws = np.einsum("fij,mfj->mfi", root, normals.reshape(len(normals), *mean.shape))
        return np.asarray((mean + draws).reshape(normals.shape))

    def traits(self) -> Traits:
        labels = [term.label(self.lattice) for term in self.terms]
        arguments = self._described(
            lattice=asdict(self.lattice), sketch=self._sketch, order=self.order, degree=self.degree
        )
        return self._traits(
            fields=in_blocks(len(self.fields), self.n_state),
            equations=linear_equations([f"d{name}/dt" for name in self.fields], labels),
            arguments=arguments,
            **({"default_parameters": self._prior} if "mean" in self._sketch else {}),
        )

    def _spectrum(self, x: Floats) -> Spectrum:
        return self.lattice.transform(x.reshape(len(x), -1, *self.shape).swapaxes(0, 1))

    def _columns(self, spectrum: Spectrum) -> Floats:
        return self.lattice.values(spectrum).swapaxes(0, 1).reshape(-1, self.n_state)

    def _split(self, p: Floats) -> tuple[Spectrum, Any]:
        """Returns the stiff part, which acts on each wave alone, and a function for the rest."""
        lattice, flat = self.lattice, (1,) * len(self.shape)
        weights = p.reshape(len(p), len(self.fields), -1).copy()
        soften = lattice.low_pass(self._sketch["band"])
        linear = np.zeros((len(self.fields), len(p), *soften.shape), complex)
        for k, term in enumerate(self.terms):
            if self._acts_on_waves(term):
                weight = weights[:, term.field, k]
                linear[term.field] += weight.reshape(-1, *flat) * lattice.symbol(term.orders)
                weight[:] = 0
        linear -= np.maximum(linear.real, 0) * (1 - soften)
        # Short waves that products fold back do harm only where a derivative amplifies them.
        folds = any(term.orders and weights[:, :, k].any() for k, term in enumerate(self.terms))
        unfolded = lattice.low_pass(np.full(len(flat), 2 / 3 if folds else 1))
        total = weighted_sum(lattice, self.terms, weights, soften)
        return linear, lambda spectrum: lattice.transform(total(spectrum)) * unfolded

    def _acts_on_waves(self, term: PDETerm) -> bool:
        """Returns whether a term is a plain derivative that acts on each wave alone.

        An odd derivative breaks the mirror symmetry of a bounded axis, so it mixes waves.
        """
        along = zip(term.orders, self.lattice.periodic, strict=False)
        return bool(term.orders) and not term.factors and all(w or not n % 2 for n, w in along)

    def tendency(
        self,
        t: float,
        x: ArrayLike,
        p: ArrayLike | None = None,
        *,
        inputs: Mapping[str, Input] | None = None,
    ) -> Floats:
        state, parameters, shape = self._check_call(x, p)
        (linear, rest), spectrum = self._split(parameters), self._spectrum(state)
        return self._columns(linear * spectrum + rest(spectrum)).reshape(shape)

    def advance(
        self,
        x: ArrayLike,
        p: ArrayLike | None,
        t0: float,
        t1: float,
        *,
        inputs: Mapping[str, Input] | None = None,
    ) -> Floats:
        state, parameters, shape = self._check_call(x, p)
        t0, t1 = check_interval(t0, t1)
        steps = count_steps(t0, t1, step) if (step := self._given_step()) else None
        with np.errstate(all="ignore"):  # the filter deals with members that overflow
            spectrum = self._spectrum(state)
            spectrum = exponential.integrate(spectrum, *self._split(parameters), t1 - t0, steps)
            return self._columns(spectrum).reshape(shape)
