"""The library of a partial differential equation: products of fields, times a derivative."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterator, Sequence
from functools import reduce
from typing import NamedTuple

import numpy as np

from enkfml._types import Floats
from enkfml.data.lattice import Lattice, Spectrum
from enkfml.models.statement import monomial_label


class PDETerm(NamedTuple):
    """The product of the `factors`, times a derivative of `field` if there are any `orders`."""

    factors: tuple[int, ...]
    field: int = 0
    orders: tuple[int, ...] = ()

    def label(self, lattice: Lattice) -> str:
        if not self.orders:
            return monomial_label(self.factors, lattice.fields)
        letters = sorted(axis * n for axis, n in zip(lattice.letters, self.orders, strict=True))
        derivative = f"{lattice.fields[self.field]}_{''.join(letters)}"
        return monomial_label((*self.factors, -1), [*lattice.fields, derivative])


def library(lattice: Lattice, order: int, degree: int) -> list[PDETerm]:
    fields = range(len(lattice.fields))
    products = [
        p for n in range(degree + 1) for p in itertools.combinations_with_replacement(fields, n)
    ]
    every = itertools.product(range(order, -1, -1), repeat=len(lattice.shape))
    derivatives = sorted((orders for orders in every if 0 < sum(orders) <= order), key=sum)
    return [PDETerm(factors) for factors in products] + [
        PDETerm(factors, field, orders)
        for orders in derivatives
        for field in fields
        for factors in products
        if len(factors) < degree
    ]


def _product(values: Floats, factors: tuple[int, ...]) -> Floats:
    return reduce(np.multiply, (values[f] for f in factors), np.ones(values.shape[1:]))


def evaluated(lattice: Lattice, terms: Sequence[PDETerm], spectrum: Spectrum) -> Iterator[Floats]:
    """Yields each term's values in turn, from a `(fields, rows, ...)` spectrum."""
    values = lattice.values(spectrum)
    for (field, orders), group in itertools.groupby(terms, lambda term: term[1:]):
        derivative = lattice.values(spectrum[field] * lattice.symbol(orders)) if orders else 1.0
        yield from (derivative * _product(values, term.factors) for term in group)


def weighted_sum(
    lattice: Lattice, terms: Sequence[PDETerm], weights: Floats, soften: Floats
) -> Callable[[Spectrum], Floats]:
    """Returns the function from a `(fields, members, ...)` spectrum to the sum of the terms.

    The terms that share a derivative are summed first, so that each derivative is taken once.

    Args:
        weights: `(members, fields, terms)`, for each field's equation.
        soften: Multiplies the spectrum of a second or higher derivative that is part of a product.
    """
    used = np.flatnonzero(weights.any(axis=(0, 1))).tolist()
    products = sorted({terms[k].factors for k in used})
    tables: dict[tuple[int, tuple[int, ...], bool], Floats] = {}
    for k in used:
        factors, field, orders = terms[k]
        key = field, orders, bool(factors) and sum(orders) > 1
        table = tables.setdefault(key, np.zeros((*weights.shape[:2], len(products))))
        table[:, :, products.index(factors)] = weights[:, :, k]
    groups = [
        (field, lattice.symbol(orders) * (soften if soft else 1) if orders else None, table)
        for (field, orders, soft), table in tables.items()
    ]

    def total(spectrum: Spectrum) -> Floats:
        values, members = lattice.values(spectrum), spectrum.shape[1]
        powers = np.empty((members, len(products), *lattice.shape))
        for k, factors in enumerate(products):
            powers[:, k] = _product(values, factors)
        flat = powers.reshape(members, len(products), values[0, 0].size)
        result = np.zeros((members, len(values), *lattice.shape))
        for field, symbol, table in groups:
            part = (table @ flat).reshape(result.shape)
            if symbol is not None:
                part *= lattice.values(spectrum[field] * symbol)[:, None]
            result += part
        return result.swapaxes(0, 1)

    return total
