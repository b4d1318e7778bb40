"""Whole-record fits, the choice of terms, and the choice of a model."""

from enkfml.fitting.discovery import discover
from enkfml.fitting.fitted import Fit
from enkfml.fitting.whole import fit

__all__ = ["Fit", "discover", "fit"]
