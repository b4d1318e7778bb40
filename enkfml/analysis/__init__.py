"""Analyses as functions on arrays, for use inside other data assimilation codes."""

from enkfml.analysis.stateless import etkf, lensrf, letkf

__all__ = ["etkf", "lensrf", "letkf"]
