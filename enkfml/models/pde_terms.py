"""The library of a partial differential equation: products of fields, times a derivative."""

from __future__ import annotations

import itertools
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from enkfml._types import Floats
from enkfml.data.lattice import Lattice, Spectrum


class Term(NamedTuple):
    """The product of the `factors`, times a derivative of `field` if there are any `orders`."""

    factors: tuple[int, ...]
    field: int = 0
    orders: tuple[int, ...] = ()

    def label(self, lattice: Lattice) -> str:
        powers = ((lattice.fields[f], len(list(g))) for f, g in itertools.groupby(self.factors))
        parts = [name if power == 1 else f"{name}^{power}" for name, power in powers]
        if self.orders:
            letters = sorted(axis * n for axis, n in zip(lattice.letters, self.orders, strict=True))
            parts.append(f"{lattice.fields[self.field]}_{''.join(letters)}")
        return "*".join(parts) or "1"


def library(lattice: Lattice, order: int, degree: int) -> list[Term]:
    fields = range(len(lattice.fields))
    products = [
        p for n in range(degree + 1) for p in itertools.combinations_with_replacement(fields, n)
    ]
    every = itertools.product(range(order, -1, -1), repeat=len(lattice.shape))
    derivatives = sorted((orders for orders in every if 0 < sum(orders) <= order), key=sum)
    return [Term(factors) for factors in products] + [
        Term(factors, field, orders)
        for orders in derivatives
        for field in fields
        for factors in products
        if len(factors) < degree
    ]


def evaluated(
    lattice: Lattice, terms: Sequence[Term], spectrum: Spectrum, soften: Floats
) -> Iterator[Floats]:
    """Each term's values in turn, from a `(fields, rows, ...)` spectrum.

    Args:
        soften: Multiplies the spectrum of a second or higher derivative that is part of a product.
    """
    values = lattice.values(spectrum)
    kept, derivative = None, np.ones(values.shape[1:])
    for term in terms:
        soft = bool(term.factors) and sum(term.orders) > 1
        if term.orders and kept != (term.field, term.orders, soft):
            kept, symbol = (term.field, term.orders, soft), lattice.symbol(term.orders)
            derivative = lattice.values(
                spectrum[term.field] * (symbol * soften if soft else symbol)
            )
        result = derivative
        for factor in term.factors:
            result = result * values[factor]
        yield result
