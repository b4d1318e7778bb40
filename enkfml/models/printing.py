"""Writes learned equations as text, LaTeX and SymPy."""

from __future__ import annotations

import math
import re
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

from enkfml import _checks
from enkfml.models.statement import NEXT, Equation, Statement
from enkfml.models.text import tree, write
from enkfml.models.text.parse import parse_formula
from enkfml.models.text.tokens import unquoted, written
from enkfml.models.text.tree import Node

LINE_WIDTH = 96
MOST_LISTED = 24


def with_error(value: float, std: float) -> str:
    """Formats value ± std, to the two leading digits of the standard deviation."""
    if not 0 < std < math.inf:
        return f"{value:.6g}"
    place = math.floor(math.log10(std)) - 1
    if -6 <= place <= 3:
        return f"{value:.{max(0, -place)}f} ± {std:.{max(0, -place)}f}"
    digits = math.floor(math.log10(max(abs(value), std))) - place
    return f"{value:.{min(digits, 15)}e} ± {std:.1e}"


class _Term(NamedTuple):
    """A coefficient and its label. A value with no std is known, not learned."""

    value: float
    std: float | None
    label: str | Node

    def size(self) -> str:
        size = abs(self.value)
        return f"{size:g}" if self.std is None else f"({with_error(size, self.std)})"

    def formula(self) -> Node | None:
        """Returns the label as a formula, or None if it is only words.

        In the equation of a field, x[n-1] counts as one name.
        """
        if isinstance(self.label, Node):
            return self.label
        quoted = re.sub(
            r"`[^`]+`|(\w+\[[^\]]*\])", lambda m: f"`{m[1]}`" if m[1] else m[0], self.label
        )
        try:
            return parse_formula(quoted)
        except ValueError:
            return None

    def text(self) -> str:
        label = self.label
        label = label if isinstance(label, str) else write.as_text(label, write.PRODUCT)
        return self._signed(self.size(), label, " ")

    def latex(self) -> str:
        node = self.formula()
        label = write.as_latex(node, write.PRODUCT) if node else write.latex_words(str(self.label))
        return self._signed(write.latex_number(self.size()), label, r"\,")

    def _signed(self, size: str, label: str, times: str) -> str:
        words = [size] if label == "1" else [label] if size == "1" else [size, label]
        return f"{'-' if self.value < 0 else '+'} {times.join(words)}"


class _Row(NamedTuple):
    variable: str
    order: int
    terms: list[_Term]

    def left(self) -> str:
        return f"d{self.variable}/dt" if self.order == 1 else self.variable + "'" * self.order

    def name(self) -> str:
        return unquoted(self.variable)


def _terms(
    equation: Equation, statement: Statement, names: Sequence[str], sigmas: float
) -> Iterator[_Term]:
    if equation.follows:
        yield _Term(1.0, None, tree.name(equation.follows))
    for coefficient, label in equation.terms:
        if isinstance(label, Node):
            label = label.substituted(lambda k: tree.symbol(names[k]))
            minus = label.kind == "negative"
            yield _Term(-1.0, None, label.parts[0]) if minus else _Term(1.0, None, label)
        elif isinstance(coefficient, int):
            mean, std = float(statement.mean[coefficient]), float(statement.std[coefficient])
            if (mean or std) and not abs(mean) < sigmas * std:
                yield _Term(mean, std, label)
        elif coefficient != 0:
            yield _Term(1.0 if coefficient is None else coefficient, None, label)


def _rows(equations: Sequence[Equation]) -> Iterator[tuple[_Row, Equation]]:
    """Yields the rows to print, without their terms, and the equation of each.

    dx/dt = x' and the equation of x' become one row, for x''.
    """
    order = 1
    for equation in equations:
        if equation.follows and not equation.terms:
            order += 1
            continue
        variable = equation.variable()
        yield _Row(variable[: len(variable) + 1 - order], order * equation.is_rate, []), equation
        order = 1


def coefficient_labels(statement: Statement) -> dict[int, str]:
    """Returns, for each parameter that is a coefficient, its equation and its term as printed."""
    return {
        k: f"{row.left()}: {label}"
        for row, equation in _rows(statement.equations)
        for k, label in equation.terms
        if isinstance(k, int) and isinstance(label, str)
    }


def _wrapped(row: _Row) -> list[str]:
    left, terms = row.left(), [term.text() for term in row.terms]
    lines = [f"{left} = {terms[0].removeprefix('+ ') if terms else '0'}"]
    for text in terms[1:]:
        if len(lines[-1]) + len(text) >= LINE_WIDTH:
            lines.append(" " * (len(left) + 2))
        lines[-1] += " " + text
    return lines


class LearnedEquations(str):
    """The equations as they are printed, each coefficient ± one standard deviation. A notebook
    typesets them, and `Equations` takes them.
    """

    _rows: Sequence[_Row]
    #: The name, mean and standard deviation of each parameter that is not a coefficient.
    _values: Sequence[tuple[str, float, float]]
    _inputs: Sequence[str]

    def __new__(
        cls,
        printed: str,
        rows: Sequence[_Row] = (),
        values: Sequence[tuple[str, float, float]] = (),
        inputs: Sequence[str] = (),
    ) -> LearnedEquations:
        self = super().__new__(cls, printed)
        self._rows, self._values, self._inputs = rows, values, inputs
        return self

    def _formulas(self) -> list[Node]:
        """Returns the right-hand sides, with every parameter at its mean."""
        means = {tree.symbol(name): tree.number(mean) for name, mean, _ in self._values}

        def whole(term: _Term) -> Node:
            formula = term.formula()
            if formula is None:
                raise ValueError(f"the equations cannot be written out: they have {term.label}")
            if isinstance(term.label, Node):
                formula = formula.with_leaves(lambda leaf: means.get(leaf, leaf))
            factors = tree.number(abs(term.value)), formula
            node = tree.product(factor for factor in factors if factor != tree.number(1))
            return tree.negative(node) if term.value < 0 else node

        if not self._rows:
            raise ValueError("the equations cannot be written out: they are the user's own code")
        return [tree.total(map(whole, row.terms)) for row in self._rows]

    @property
    def text(self) -> str:
        """What `Equations` reads, with every parameter at its mean, to full precision."""
        if any(row.variable.endswith(NEXT) for row in self._rows):
            raise ValueError("Equations cannot express a model that steps; use learned_model()")
        if any(row.variable.endswith("]") for row in self._rows):
            raise ValueError(
                "Equations cannot express the equation of a field; use learned_model(), or sympy()"
            )
        pairs = zip(self._rows, self._formulas(), strict=True)
        lines = [f"{row.left()} = {write.as_text(formula)}" for row, formula in pairs]
        return "\n".join(lines + _declaration(self._inputs))

    def sympy(self) -> list[Any]:
        """Returns a `sympy.Eq` for each equation.

        Variables and inputs are functions of the symbol t.
        """
        sympy = _checks.optional("sympy", "sympy")
        t, formulas = sympy.Symbol("t"), self._formulas()
        free = tree.leaves(formulas, "symbol")

        def symbol(name: str, order: int = 0) -> Any:
            if name.endswith("(0)"):
                return symbol(name.removesuffix("(0)")).subs(t, 0)
            stem = name.rstrip("'")
            if name in free:
                return sympy.Symbol(name)
            return sympy.Function(stem)(t).diff(t, order + len(name) - len(stem))

        return [
            sympy.Eq(
                symbol(row.name(), row.order), write.as_sympy(f, sympy, symbol), evaluate=False
            )
            for row, f in zip(self._rows, formulas, strict=True)
        ]

    def latex(self) -> str:
        """Returns a LaTeX `aligned` environment, with the error bars."""
        lines = []
        for row in self._rows:
            power = f"^{row.order}" if row.order > 1 else ""
            terms = [term.latex() for term in row.terms]
            terms[4::4] = [r"\\ &\quad " + term for term in terms[4::4]]
            left = rf"\frac{{d{power} {write.latex_name(row.name())}}}{{dt{power}}}"
            left = left if row.order else write.latex_words(row.name())
            lines.append(f"{left} &= {' '.join(terms).removeprefix('+ ') or '0'}")
        lines += [
            f"{write.latex_name(name)} &= {write.latex_number(with_error(mean, std))}"
            for name, mean, std in self._values
        ]
        return "\\begin{aligned}\n" + " \\\\\n".join(lines) + "\n\\end{aligned}"

    def _repr_latex_(self) -> str | None:
        return f"$${self.latex()}$$" if self._rows or self._values else None


def _declaration(inputs: Sequence[str]) -> list[str]:
    return [f"(inputs: {', '.join(map(written, inputs))})"] if inputs else []


def render(
    statement: Statement, names: Sequence[str], sigmas: float = 0.0, time_unit: str | None = None
) -> LearnedEquations:
    """Writes out the equations, and then the parameters that they do not show as coefficients."""
    terms = [term for equation in statement.equations for term in equation.terms]
    coefficients = {c for c, _ in terms if isinstance(c, int)}
    named = tree.leaves((label for _, label in terms if isinstance(label, Node)), "parameter")
    others = [k for k in range(len(statement.mean)) if k not in coefficients]
    listed = others
    if len(others) > MOST_LISTED:
        listed = sorted(named.union(others[: MOST_LISTED // 4]))
    values = [(names[k], float(statement.mean[k]), float(statement.std[k])) for k in listed]
    rows = [
        row._replace(terms=list(_terms(equation, statement, names, sigmas)))
        for row, equation in _rows(statement.equations)
    ]
    inputs = list(dict.fromkeys(name for e in statement.equations for name in e.inputs))

    lines = [line for row in rows for line in _wrapped(row)]
    for k, (name, mean, std) in zip(listed, values, strict=True):
        shown = write.as_text(tree.symbol(name)) if k in named else name
        lines.append(f"{shown} = {with_error(mean, std)}")
    if len(listed) < len(others):
        lines.append(f"... and {len(others) - len(listed):,} more, in parameter_mean")
    lines = (lines or ["The model has no parameters to learn."]) + _declaration(inputs)
    lines += [] if time_unit is None else [f"(unit of time: {time_unit})"]
    return LearnedEquations("\n".join(lines), rows, values, inputs)
