"""A formula as a tree. Sums and products hold all their terms, so only nesting makes it deep."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from typing import Any, NamedTuple

#: Of one argument, in the order of `functions` in csrc/models/expression_kernel.h.
LIBRARY = (
    *("sin", "cos", "tan", "cot", "asin", "acos", "atan"),
    *("sinh", "cosh", "tanh", "exp", "log", "log10"),
)
FUNCTIONS = (*LIBRARY, "sqrt", "abs", "sign", "min", "max")
COMPARISONS = ("<", "<=", ">", ">=")


class Node(NamedTuple):
    """A node of a formula. `kind` is a function's name, or one of the following.

    With a value: "number", "name" (of a variable or input), "parameter" (its index) and "symbol"
    (a parameter's name, for printing).
    With parts: "sum", "product", "power", "negative", and "divisor", which only a product holds,
    and never first; "if", of a comparison and two formulas; and "delayed", of an input and its lag.
    With neither: "time".
    """

    kind: str
    parts: tuple[Node, ...] = ()
    value: Any = None

    def walk(self) -> Iterator[Node]:
        """Yields this node and all below it, from left to right."""
        waiting = [self]
        while waiting:
            yield (node := waiting.pop())
            waiting.extend(reversed(node.parts))

    def with_leaves(self, replacement: Callable[[Node], Node]) -> Node:
        if not self.parts:
            return replacement(self)
        return Node(self.kind, tuple([part.with_leaves(replacement) for part in self.parts]))

    def substituted(self, parameter: Callable[[int], Node]) -> Node:
        return self.with_leaves(lambda n: parameter(n.value) if n.kind == "parameter" else n)

    def terms(self) -> tuple[Node, ...]:
        return self.parts if self.kind == "sum" else (self,)


TIME = Node("time")


def number(value: float) -> Node:
    return Node("number", value=float(value))


def name(text: str) -> Node:
    return Node("name", value=text)


def symbol(text: str) -> Node:
    return Node("symbol", value=text)


def parameter(index: int) -> Node:
    return Node("parameter", value=index)


def negative(node: Node) -> Node:
    return node.parts[0] if node.kind == "negative" else Node("negative", (node,))


def total(terms: Iterable[Node]) -> Node:
    parts = tuple(terms)
    return Node("sum", parts) if len(parts) > 1 else parts[0] if parts else number(0)


def product(factors: Iterable[Node]) -> Node:
    parts = tuple(factors)
    return Node("product", parts) if len(parts) > 1 else parts[0] if parts else number(1)


def leaves(formulas: Iterable[Node], kind: str) -> set[Any]:
    """Returns the values of the nodes of one kind that the formulas have."""
    return {node.value for formula in formulas for node in formula.walk() if node.kind == kind}


def literal(node: Node) -> float | None:
    """Returns the value of a number with or without a sign, or None for any other formula."""
    sign, node = (-1, node.parts[0]) if node.kind == "negative" else (1, node)
    return float(sign * node.value) if node.kind == "number" else None


def line(node: Node) -> tuple[float, float] | None:
    """Returns a and b if the node is plainly a + b t, and otherwise None."""
    if node.kind in ("number", "time"):
        return (node.value, 0.0) if node.kind == "number" else (0.0, 1.0)
    if node.kind not in ("sum", "product", "negative", "divisor"):
        return None
    a, b = (1.0, 0.0) if node.kind == "product" else (0.0, 0.0)
    for part in node.parts:
        if (found := line(part)) is None:
            return None
        c, d = found
        if node.kind == "product":
            if b and d:
                return None
            a, b = a * c, a * d + b * c
        else:
            a, b = a + c, b + d
    if node.kind == "divisor":
        return (1 / a, 0.0) if a and not b else None
    return (-a, -b) if node.kind == "negative" else (a, b)
