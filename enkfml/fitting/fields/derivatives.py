"""Fits a PDE's coefficients by its weak form, and chooses its terms."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from enkfml._types import Floats, Mask
from enkfml.models.pde_terms import PDETerm
from enkfml.models.weak_form import WeakForm
from enkfml.statespace.selection import supported_terms, term_penalty

#: Sums, smoothing and filling leave small errors that are not random, and with thousands of waves
#: some term would always fit them. So a term must take this share off the sum of squares,
LEAST_GAIN = 0.05
#: and must explain this share of the time derivative's power, which matters without noise.
LEAST_PART = 1e-5


def _search(form: WeakForm, field: int, penalty_factors: Floats, among: Mask, kept: Mask) -> Mask:
    coefficients = form.solved(field, kept)[0]
    for _ in range(4):
        design, target = form.whitened(field, coefficients)
        left, whole = float(np.sum((target - design @ coefficients) ** 2)), float(target @ target)
        penalty = max(term_penalty(*design.shape), LEAST_GAIN * left, LEAST_PART * whole)
        before, kept = kept, np.zeros(len(kept), bool)
        kept[among] = supported_terms(
            design[:, among], target, penalty * penalty_factors[among], start=before[among]
        )
        if (kept == before).all():
            break
        coefficients = form.solved(field, kept, coefficients)[0]
    return kept


def chosen_terms(form: WeakForm, field: int, terms: Sequence[PDETerm], required: Mask) -> Mask:
    """Returns which of the terms belong in a field's equation.

    The search starts among the usual kinds of term: reactions, advection and linear ones. Others
    can imitate those, so they have twice the penalty.
    """
    usual = required | [not t.factors or sum(t.orders) * len(t.factors) <= 1 for t in terms]
    penalty_factors = np.where(required, 0, np.where(usual, 1.0, 2.0))
    plain = form.uncorrected()
    kept = _search(plain, field, penalty_factors, usual, usual)
    kept = _search(plain, field, penalty_factors, np.ones_like(usual), kept)
    # A term that only cancels the others' noise is of no use once that has been taken off.
    return _search(form, field, penalty_factors, kept, kept) if kept.any() else kept
