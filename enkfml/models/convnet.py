"""A small neural network as the tendency."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from enkfml import _checks
from enkfml._types import Floats
from enkfml.data.grid import Grid
from enkfml.data.scales import Scales
from enkfml.models.flow import Flow
from enkfml.models.monomial import check_ring, ring_labels
from enkfml.models.program import Program, Term
from enkfml.models.site_polynomial import check_terms
from enkfml.models.statement import Equation
from enkfml.models.traits import Traits

#: Of the standardised input to each channel: the size it starts at, and its uncertainty.
INPUT_SIZE, INPUT_WIDTH = 0.5, 0.25


class ConvNet(Flow):
    """A residual convolutional network on a ring, with its weights as the parameters.

    With w the window of 2 stencil + 1 values around a site,
    dx/dt = a + b.w + the sum over channels of v (sqrt(1 + z^2) - 1), where z = c + d.w.
    The parameters are a and b, then c, d and v for each channel.

    Args:
        size: The number of sites.
        stencil: How many neighbours on each side a site depends on.
        channels: The width of the hidden layer.
        step: The largest integration step. If it is left out the error is controlled.

    Examples:
        >>> ek.ConvNet(40, stencil=2, channels=6).n_parameters
        48
    """

    def __init__(
        self, size: int, stencil: int = 2, channels: int = 6, step: float | None = None
    ) -> None:
        self.n_state, self.stencil = check_ring(size, stencil)
        self.channels = _checks.integer("channels", channels, 1)
        self._taps = 2 * self.stencil + 1
        self.n_parameters = 1 + self._taps + self.channels * (self._taps + 2)
        check_terms(self.n_parameters, f"stencil {stencil} with {channels} channels")
        self.grid = Grid.regular(size)
        self._set_step(step)

    @cached_property
    def parameter_names(self) -> tuple[str, ...]:
        taps = ["1", *ring_labels(self.stencil)]
        hidden = (f"channel {c}: {w}" for c in range(self.channels) for w in [*taps, "out"])
        return (*taps, *hidden)

    def _program(self) -> Program:
        shape = np.array([self.stencil, self.channels], np.int32)
        return Program.learned(Term("convnet", self.n_parameters, shape, self._taps))

    def traits(self) -> Traits:
        linear = enumerate(self.parameter_names[: 1 + self._taps])
        hidden = None, f"{self.channels} hidden channels"
        return self._traits(
            fields=np.zeros(self.n_state, np.int32),
            default_parameters=self._default_parameters,
            equations=[Equation("dx[n]/dt", (*linear, hidden))],
            constant=0,
            arguments=self._described(
                size=self.n_state, stencil=self.stencil, channels=self.channels
            ),
        )

    def _default_parameters(self, scales: Scales, normals: Floats) -> Floats:
        centre, spread, speed = scales.centre[0], scales.spread[0], scales.speed[0]
        taps = self._taps

        def from_standard(weights: Floats) -> Floats:
            slopes = weights[..., 1:] / (spread * np.sqrt(taps))
            bias = weights[..., :1] - centre * slopes.sum(axis=-1, keepdims=True)
            return np.concatenate([bias, slopes], axis=-1)

        hidden = normals[:, 1 + taps :].reshape(len(normals), self.channels, taps + 2)
        # The members must agree on what each channel looks at, or their mean sees nothing. Any
        # generic directions do; fixed ones make the prior a property of the model.
        start = np.random.default_rng(0).standard_normal((self.channels, 1 + taps))
        first = from_standard(INPUT_SIZE * start + INPUT_WIDTH * hidden[..., :-1])
        out = hidden[..., -1:] * (2 * speed / INPUT_SIZE**2 / np.sqrt(self.channels))
        layers = np.concatenate([first, out], axis=-1).reshape(len(normals), -1)
        return np.hstack([speed * from_standard(normals[:, : 1 + taps]), layers])
