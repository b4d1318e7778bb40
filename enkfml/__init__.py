"""Learn the state of a dynamical system and its equations together, online, from sparse and
noisy observations, with ensemble Kalman filters."""

from pathlib import Path as _Path

from enkfml import _startup  # noqa: F401  before anything slow

# isort: split
from enkfml import _native, analysis, offline  # noqa: F401  _native first: it explains a missing core
from enkfml.adaptation.correlated_noise import CorrelatedNoise
from enkfml.adaptation.inflation import FiniteSize, Hybrid
from enkfml.data.grid import Grid
from enkfml.data.inputs import Input
from enkfml.data.observations import Batch, Observations
from enkfml.data.priors import LogNormal, LogUniform, Normal, Uniform
from enkfml.errors import DivergenceError, FilterWarning
from enkfml.experiments.dynamics import Comparison, compare, lyapunov_spectrum, minimum_members
from enkfml.experiments.sweep import best, sweep
from enkfml.experiments.twin import Twin, simulate
from enkfml.filters.denkf import DEnKF
from enkfml.filters.enkf import EnKF
from enkfml.filters.enks import EnKS
from enkfml.filters.ensrf import EnSRF
from enkfml.filters.etkf import ETKF
from enkfml.filters.filter import Filter
from enkfml.filters.ienkf import IEnKF
from enkfml.filters.ienks import IEnKS
from enkfml.filters.lensrf import LEnSRF
from enkfml.filters.letkf import LETKF
from enkfml.fitting import Fit, discover, fit
from enkfml.io.checkpoint import load
from enkfml.io.read import read_observations
from enkfml.models.convnet import ConvNet
from enkfml.models.equations import Equations
from enkfml.models.external import External
from enkfml.models.flow import Flow
from enkfml.models.local_forcing import LocalForcing
from enkfml.models.lorenz import Lorenz05III, Lorenz63, Lorenz96
from enkfml.models.model import Model
from enkfml.models.modes import Modes
from enkfml.models.monomial import Monomial
from enkfml.models.pde import PDE
from enkfml.models.polynomial import Polynomial
from enkfml.models.stencil import Stencil
from enkfml.models.user import ODE, Map
from enkfml.results.diagnostics import Diagnostics
from enkfml.results.result import Result
from enkfml.validation.verdict import Verdict

__version__ = "0.1.0"

__all__ = [
    "ETKF",
    "LETKF",
    "ODE",
    "PDE",
    "Batch",
    "Comparison",
    "ConvNet",
    "CorrelatedNoise",
    "DEnKF",
    "Diagnostics",
    "DivergenceError",
    "EnKF",
    "EnKS",
    "EnSRF",
    "Equations",
    "External",
    "Filter",
    "FilterWarning",
    "FiniteSize",
    "Fit",
    "Flow",
    "Grid",
    "Hybrid",
    "IEnKF",
    "IEnKS",
    "Input",
    "LEnSRF",
    "LocalForcing",
    "LogNormal",
    "LogUniform",
    "Lorenz05III",
    "Lorenz63",
    "Lorenz96",
    "Map",
    "Model",
    "Modes",
    "Monomial",
    "Normal",
    "Observations",
    "Polynomial",
    "Result",
    "Stencil",
    "Twin",
    "Uniform",
    "Verdict",
    "analysis",
    "best",
    "compare",
    "discover",
    "fit",
    "get_include",
    "load",
    "lyapunov_spectrum",
    "minimum_members",
    "offline",
    "read_observations",
    "simulate",
    "sweep",
]


def get_include() -> str:
    """Returns the folder that holds enkfml.h, for building an extension against `enkfml.capi`.

    Examples:
        >>> from pathlib import Path
        >>> Path(ek.get_include(), "enkfml.h").exists()
        True
    """
    from importlib.resources import files

    return str(_Path(str(files("enkfml") / "include" / "enkfml.h")).parent)
