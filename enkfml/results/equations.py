"""Learned equations as text. Models print themselves in the same way, so the code is theirs."""

from enkfml.models.printing import LearnedEquations, render, with_error

__all__ = ["LearnedEquations", "render", "with_error"]
