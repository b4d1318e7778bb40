"""Decides what each name in parsed equations is: a variable, an input, a constant, a named
expression or a parameter."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from graphlib import CycleError, TopologicalSorter

from enkfml.errors import warn
from enkfml.models.text import tree
from enkfml.models.text.parse import Definition, ParsedText
from enkfml.models.text.tree import Node

#: Names that are parameters like any other, but were probably meant as something else.
HINTS = {
    "pi": "for 3.14159 write π, or give constants=",
    "time": "did you mean the time, which is t?",
}


@dataclass(frozen=True)
class Resolved:
    states: tuple[str, ...]
    parameters: tuple[str, ...]
    #: The tendency of each variable that is not simply the next one.
    formulas: Mapping[int, Node]
    derivatives: tuple[tuple[int, int], ...]
    #: The named expressions, each after those that it uses.
    named: Mapping[str, Node]
    #: The first value of each variable that the text gives one.
    first: Mapping[int, Node]
    #: The named expressions that depend on the parameters alone.
    steady: frozenset[str]

    def is_steady(self, node: Node) -> bool:
        """Returns whether a formula depends on nothing but numbers and parameters."""
        return _is_steady(node, self.steady)


def _is_steady(node: Node, steady: frozenset[str] | set[str]) -> bool:
    return all(n.kind != "time" and (n.kind != "name" or n.value in steady) for n in node.walk())


def _variables(definitions: Sequence[Definition]) -> dict[str, Node | None]:
    """Maps each state variable to its tendency, or to None if that is the next variable.

    x'' = f gives two variables: x, whose tendency is x', and x', whose tendency is f.
    """
    found: dict[str, Node | None] = {}
    for variable, order, right, at in definitions:
        for k in range(order):
            name = variable + "'" * k
            if name in found:
                at.fail(f"expected one equation for each variable, but this is {name}'s second")
            found[name] = right if k == order - 1 else None
    return found


def _check_roles(parsed: ParsedText, groups: Mapping[str, Iterable[str]]) -> dict[str, str]:
    """Returns the role of each name that is not a parameter."""
    roles: dict[str, str] = {}
    for role, names in groups.items():
        for name in names:
            if roles.setdefault(name, role) != role:
                raise ValueError(f"{name!r} cannot be both {roles[name]} and {role}")
    if roles.get("t", "a variable") != "a variable" and "t" not in parsed.uses:
        raise ValueError(f"'t' is the time, so it cannot be {roles['t']}")
    for name, at in parsed.of_time.items():
        if roles.get(name, "a constant") == "a constant":
            at.unexpected("a function, a variable or an input before (t)", "; add it to inputs=")
    for at, _ in parsed.delays:
        if roles.get(at.text) != "an input":
            hint = "; only an input can be delayed, and a product needs *"
            at.unexpected("a function or an input before (t - ...)", hint)
    for name, at in parsed.uses.items():
        if name not in roles and at.kind == "name" and name.endswith("'"):
            at.fail(
                f"expected a variable, but {name} is not one: a derivative can only stand on the "
                "right if a higher one is on the left"
            )
        if name not in roles and name in HINTS:
            warn(f"{name} is a parameter here, like any name; {HINTS[name]}")
    return roles


def _in_order(named: Mapping[str, Definition]) -> list[str]:
    uses = {
        name: [n.value for n in one.right.walk() if n.kind == "name" and n.value in named]
        for name, one in named.items()
    }
    try:
        return list(TopologicalSorter(uses).static_order())
    except CycleError as error:
        name = error.args[1][0]
        named[name].at.fail(
            f"expected a derivative on the left, as in {name}' = ..., since it depends on itself"
        )


def resolve(parsed: ParsedText, inputs: Sequence[str], constants: Mapping[str, float]) -> Resolved:
    """Returns the formulas with each constant as its number, and each parameter as its index."""
    variables, named = _variables(parsed.definitions), {}
    for one in parsed.named:
        if (name := one.variable) in variables or name in named or name in inputs:
            one.at.fail(f"expected the name of a new constant, but {name} is already defined")
        named[name] = one
    values = {
        n: value for n, one in named.items() if (value := tree.literal(one.right)) is not None
    }
    values |= constants
    named = {name: one for name, one in named.items() if name not in values}
    groups = {"a variable": variables, "an input": inputs, "a constant": values, "a formula": named}
    roles = _check_roles(parsed, groups)
    parameters = tuple(name for name in parsed.uses if name not in roles)
    meaning = {name: tree.number(value) for name, value in values.items()}
    meaning |= {name: tree.parameter(k) for k, name in enumerate(parameters)}

    def resolved(node: Node) -> Node:
        return node.with_leaves(lambda n: meaning.get(n.value, n) if n.kind == "name" else n)

    formulas, steady = {name: resolved(named[name].right) for name in _in_order(named)}, set[str]()
    for name, formula in formulas.items():
        steady |= {name} if _is_steady(formula, steady) else set()
    states, first = tuple(variables), {}
    for name, _, right, at in parsed.first:
        if name not in states or states.index(name) in first:
            at.fail(f"expected a variable whose first value is still open, but found {name}")
        first[states.index(name)] = resolved(right)
    for at, node in [*parsed.delays, *((one.at, one.right) for one in parsed.first)]:
        if not _is_steady(resolved(node), steady):
            at.fail("expected a lag or a first value of numbers and parameters alone")
    rights = list(enumerate(variables.values()))
    return Resolved(
        states,
        parameters,
        {k: resolved(right) for k, right in rights if right is not None},
        tuple((k, k + 1) for k, right in rights if right is None),
        formulas,
        first,
        frozenset(steady),
    )
