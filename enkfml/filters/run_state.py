"""Everything about a filter that changes as it runs. A checkpoint stores exactly this."""

from __future__ import annotations

from dataclasses import dataclass, field

from enkfml._native.core import Ensemble, Ledger
from enkfml._types import Floats
from enkfml.adaptation.forgetting import Forgetting
from enkfml.adaptation.renewal import Renewal
from enkfml.data.priors import PriorTable
from enkfml.data.reading import Reading
from enkfml.data.scales import Scales
from enkfml.filters.window import Window


@dataclass(slots=True)
class RunState:
    #: Rows are the state and then the parameters; bounded ones are latent.
    ensemble: Ensemble
    #: A cycle builds its result here, so that a failure leaves `ensemble` as it was.
    work: Ensemble
    ledger: Ledger
    #: None until the first observation, if the prior holds then.
    time: float | None
    forgetting: Forgetting | None = None
    renewal: Renewal | None = None
    scales: Scales | None = None
    #: The estimated observation errors; see error_estimate.py.
    errors: Floats | None = None
    #: A prior from which to draw the state when the next observations come.
    pending: PriorTable | None = None
    cycle: int = 0
    #: The integration step that the filter chose, and the interval it chose it for; or zeros.
    step: float = 0.0
    stepped_interval: float = 0.0
    #: A running mean of the time between observations.
    interval: float = 0.0
    #: The hybrid scheme's factor for model error.
    beta: float = 1.0
    #: A running mean of the squared normalised innovations.
    surprise: float = 1.0
    rejections_in_a_row: int = 0
    #: The cycle at which the state last had to start again.
    restarted: int = 0
    replaced: int = 0
    rejected: int = 0
    window: Window | None = None
    notes: dict[str, str] = field(default_factory=dict)


@dataclass(slots=True)
class Outcome:
    """What one analysis made of its observations."""

    reading: Reading
    #: `(2, observations)`: their forecast mean and spread.
    forecast: Floats
    #: d^T C^-1 d and log det C, in units of the errors. The second is NaN for local filters.
    misfit: float
    log_determinant: float
    iterations: int = 1

    def surprise(self) -> float:
        """The mean squared normalised innovation, which localisation does not bias."""
        assert self.reading.std is not None
        miss = self.reading.values - self.forecast[0]
        return float(miss @ (miss / (self.forecast[1] ** 2 + self.reading.std**2))) / len(miss)
