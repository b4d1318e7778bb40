"""Turns formulas into the instructions that csrc/models/expression_kernel.h runs."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from enkfml.models.inputs import Source
from enkfml.models.program import Program, Term
from enkfml.models.text import tree
from enkfml.models.text.tree import Node

OPERATIONS = (
    *("add", "subtract", "multiply", "divide", "add product", "subtract product", "negative"),
    *("abs", "sign", "min", "max", "sqrt", "select", "power", *tree.LIBRARY),
)
STATE, PARAMETERS, SCRATCH, TENDENCY = range(4)
#: Whole powers up to this are products.
MOST_MULTIPLIED = 64
RECENT_WAVES = 32


def _operand(bank: int, row: int) -> int:
    return 4 * row + bank


class _Assembler:
    """Collects the instructions for some formulas.

    Every value gets a row of its own, and one that is needed twice is worked out once.
    """

    def __init__(self, states: Sequence[str], inputs: Sequence[str], parameters: int) -> None:
        self.names = {name: _operand(STATE, k) for k, name in enumerate(states)}
        self.names |= {name: _operand(SCRATCH, k) for k, name in enumerate(inputs, 1)}
        self.parameters, self.rows, self.timed = parameters, 1 + len(inputs), False
        self.code: list[int] = []
        self.numbers: dict[float, int] = {}
        self.done: dict[tuple[Any, ...], int] = {}
        #: The sines and cosines of multiples of the time, by function and frequency.
        self.waves: dict[tuple[str, float], int] = {}

    def write(self, operation: str, target: int, *operands: int) -> None:
        self.code += OPERATIONS.index(operation), target, *(operands * 3)[:3]

    def apply(self, operation: str, *operands: int) -> int:
        key = operation, *operands
        if key not in self.done:
            self.done[key] = _operand(SCRATCH, self.rows)
            self.rows += 1
            self.write(operation, self.done[key], *operands)
        return self.done[key]

    def number(self, value: float) -> int:
        row = self.numbers.setdefault(value, self.parameters + len(self.numbers))
        return _operand(PARAMETERS, row)

    def value(self, node: Node) -> int:
        kind, parts = node.kind, node.parts
        if kind == "name":
            return self.names[node.value]
        if kind == "parameter":
            return _operand(PARAMETERS, node.value)
        if kind == "time":
            self.timed = True
            return _operand(SCRATCH, 0)
        if (line := tree.line(node)) and not line[1] and math.isfinite(line[0]):
            return self.number(line[0])
        if kind == "if":
            (left, right), (yes, no) = map(self.value, parts[0].parts), map(self.value, parts[1:])
            if parts[0].kind in ("<", ">="):
                left, right = right, left
            yes, no = (no, yes) if "=" in parts[0].kind else (yes, no)
            return self.apply("select", self.apply("subtract", left, right), yes, no)
        if kind == "power":
            return self.power(self.value(parts[0]), parts[1])
        if kind in ("sin", "cos") and (line := tree.line(parts[0])) and not line[0]:
            return self.wave(kind, line[1], parts[0])
        if kind not in ("sum", "product", "min", "max"):
            return self.apply(kind, self.value(parts[0]))
        result = self.value(parts[0])
        for part in parts[1:]:
            if kind == "sum":
                result = self.apply(*self.addition(result, part))
            elif part.kind == "divisor":
                result = self.apply("divide", result, self.value(part.parts[0]))
            else:
                operation = "multiply" if kind == "product" else kind
                result = self.apply(operation, result, self.value(part))
        return result

    def wave(self, kind: str, frequency: float, phase: Node) -> int:
        """Returns the operand for the sine or cosine of a multiple of the time.

        Where it can, it uses the angle-sum formula on two recent waves, at a fraction of the cost.
        """
        if (kind, frequency) in self.waves:
            return self.waves[kind, frequency]
        recent = [each for name, each in list(self.waves)[-RECENT_WAVES:] if name == "cos"]
        pairs = (
            (a, b)
            for a in recent[-2:]
            for b in recent
            if math.isclose(a + b, frequency, rel_tol=1e-15)
            and {("sin", a), ("sin", b)} <= self.waves.keys()
        )
        if pair := next(pairs, None):
            a, b = pair
            other, verb = ("sin", "subtract") if kind == "cos" else ("cos", "add")
            first = self.apply("multiply", self.waves[kind, a], self.waves["cos", b])
            found = self.apply(f"{verb} product", self.waves[other, a], self.waves["sin", b], first)
        else:
            found = self.apply(kind, self.value(phase))
        self.waves[kind, frequency] = found
        return found

    def addition(self, to: int, term: Node) -> tuple[Any, ...]:
        """Returns the instruction, without its target, that finishes adding a term to `to`."""
        verb, term = ("subtract", term.parts[0]) if term.kind == "negative" else ("add", term)
        if term.kind == "product" and term.parts[-1].kind != "divisor":
            rest = tree.product(term.parts[:-1])
            return f"{verb} product", self.value(rest), self.value(term.parts[-1]), to
        return verb, to, self.value(term)

    def power(self, base: int, exponent: Node) -> int:
        power, slope = tree.line(exponent) or (0.0, 1.0)
        if slope or not (power == 0.5 or (abs(power) <= MOST_MULTIPLIED and power % 1 == 0)):
            return self.apply("power", base, self.value(exponent))
        if power in (0, 0.5):
            return self.apply("sqrt", base) if power else self.number(1.0)
        result = base
        for bit in f"{int(abs(power)):b}"[1:]:
            result = self.apply("multiply", result, result)
            result = self.apply("multiply", result, base) if bit == "1" else result
        return result if power > 0 else self.apply("divide", self.number(1.0), result)

    def add_to(self, variable: int, formula: Node) -> None:
        target = _operand(TENDENCY, variable)
        for term in formula.terms():
            operation, *operands = self.addition(target, term)
            self.write(operation, target, *operands)


def _is_linear_in_time(node: Node) -> bool:
    """Returns whether it is a + b t, where a and b may have parameters but no variables."""
    timed = [part for part in node.parts if tree.TIME in part.walk()]
    linear = node.kind in ("sum", "negative") or len(timed) <= (node.kind == "product")
    return linear and node.kind != "name" and all(map(_is_linear_in_time, node.parts))


def _timing(formulas: Iterable[Node]) -> dict[str, Any]:
    """Returns the fields of `Program` that limit the steps where formulas depend on time."""
    corners, longest, may_pulse = set(), math.inf, False
    waiting = list(formulas)
    while waiting:
        node = waiting.pop()
        if node.kind in ("sum", "product", "negative"):
            waiting += node.parts
            continue
        if tree.TIME not in node.walk():
            continue
        lines = [line for part in node.parts if (line := tree.line(part))]
        if len(lines) < len(node.parts):
            monotone = node.kind in ("exp", "sqrt", "log") and _is_linear_in_time(node.parts[0])
            may_pulse |= node.kind not in ("sin", "cos") and not monotone
            waiting += node.parts
        elif node.kind in ("sin", "cos"):
            longest = min(longest, math.pi / (abs(lines[0][1]) or 1e-300)) or math.inf
        elif node.kind in ("abs", "sign", "min", "max", *tree.COMPARISONS) and len(lines) <= 2:
            (a, b), (c, d) = (*lines, (0.0, 0.0))[:2]
            corners |= {(c - a) / (b - d)} if b != d else set()
        else:
            may_pulse |= node.kind not in ("time", "exp", "power", "divisor", "sqrt", "log")
    finite = tuple(sorted(filter(math.isfinite, corners)))
    return {"corners": finite, "longest": longest, "may_pulse": may_pulse}


def used(formulas: Iterable[Node], named: Mapping[str, Node]) -> dict[str, Node]:
    """Returns those of the named expressions that the formulas need, in their order."""
    wanted = tree.leaves(formulas, "name")
    for name in reversed(list(named)):
        if name in wanted:
            wanted |= tree.leaves([named[name]], "name")
    return {name: formula for name, formula in named.items() if name in wanted}


def assemble(
    formulas: Mapping[int, Node],
    states: Sequence[str],
    parameters: int,
    inputs: Mapping[str, Source],
    named: Mapping[str, Node] | None = None,
) -> Program:
    """Returns the program that adds each formula to the tendency of its variable.

    Args:
        named: Expressions that the formulas may use by name, each after those that it uses.
    """
    assembler = _Assembler(states, list(inputs), parameters)
    needed = used(formulas.values(), named or {})
    for name, formula in needed.items():
        assembler.names[name] = assembler.value(formula)
    for variable, formula in formulas.items():
        assembler.add_to(variable, formula)
    shape = np.array([len(assembler.code) // 5, *assembler.code, assembler.timed], np.int32)
    numbers = list(assembler.numbers)
    term = Term("expression", parameters + len(numbers), shape, assembler.rows)
    return replace(
        Program.learned(term, inputs),
        source=np.array([*range(parameters), *[-1] * len(numbers)], np.int32),
        fixed=np.array([0.0] * parameters + numbers),
        **_timing([*formulas.values(), *needed.values()]),
    )


def runnable(program: Program) -> Program:
    """Returns the program with a term added for each pair in its `derivatives`."""
    if not program.derivatives:
        return program
    names = [str(k) for k in range(1 + max(map(max, program.derivatives)))]
    formulas = {variable: tree.name(names[rate]) for variable, rate in program.derivatives}
    return program.plus(assemble(formulas, names, 0, {}), 0)
