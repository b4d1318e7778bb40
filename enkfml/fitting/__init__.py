"""Whole-record fits, the choice of terms, and the choice of a model."""

from enkfml.fitting.discovery import discover
from enkfml.fitting.fit import fit
from enkfml.fitting.fitted import Fit

__all__ = ["Fit", "discover", "fit"]
