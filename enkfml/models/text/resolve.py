"""Decides what each name in parsed equations is: a variable, input, constant or parameter."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from enkfml.errors import warn
from enkfml.models.text import tree
from enkfml.models.text.parse import Definition, Parsed
from enkfml.models.text.tree import Node


@dataclass(frozen=True)
class Resolved:
    states: tuple[str, ...]
    parameters: tuple[str, ...]
    #: The tendency of each variable that is not simply the next one.
    formulas: Mapping[int, Node]
    derivatives: tuple[tuple[int, int], ...]


def _variables(definitions: Sequence[Definition]) -> dict[str, Node | None]:
    """Each variable with its tendency. x'' = f adds x, whose tendency is x', and x'."""
    found: dict[str, Node | None] = {}
    for variable, order, right, at in definitions:
        for k in range(order):
            name = variable + "'" * k
            if name in found:
                at.fail(f"expected one equation for each variable, but this is {name}'s second")
            found[name] = right if k == order - 1 else None
    return found


def _check_roles(
    parsed: Parsed, states: Sequence[str], inputs: Sequence[str], constants: Mapping[str, float]
) -> None:
    roles: dict[str, str] = {}
    for role, names in ("a variable", states), ("an input", inputs), ("a constant", constants):
        for name in names:
            if roles.setdefault(name, role) != role:
                raise ValueError(f"{name!r} cannot be both {roles[name]} and {role}")
    if roles.get("t", "a variable") != "a variable" and "t" not in parsed.uses:
        raise ValueError(f"'t' is the time, so it cannot be {roles['t']}")
    for name, at in parsed.of_time.items():
        if roles.get(name, "a constant") == "a constant":
            at.unexpected("a function, a variable or an input before (t)", "; add it to inputs=")
    for name, at in parsed.uses.items():
        if name in roles:
            continue
        if at.kind == "name" and name.endswith("'"):
            at.fail(
                f"expected a variable, but {name} is not one: a derivative can only stand on the "
                "right if a higher one is on the left"
            )
        if name == "pi":
            warn("pi is a parameter here, like any name; for 3.14159 write π, or give constants=")


def resolve(parsed: Parsed, inputs: Sequence[str], constants: Mapping[str, float]) -> Resolved:
    variables = _variables(parsed.definitions)
    states, values = tuple(variables), {}
    for at, value in parsed.values:
        if at.text in variables or at.text in values or at.text in inputs:
            at.fail(f"expected the name of a new constant, but {at.text} is already defined")
        values[at.text] = value
    values |= constants
    _check_roles(parsed, states, inputs, values)
    known = {*states, *inputs, *values}
    parameters = tuple(name for name in parsed.uses if name not in known)
    meaning = {name: tree.number(value) for name, value in values.items()}
    meaning |= {name: tree.parameter(k) for k, name in enumerate(parameters)}

    def resolved(leaf: Node) -> Node:
        return meaning.get(leaf.value, leaf) if leaf.kind == "name" else leaf

    rights = list(enumerate(variables.values()))
    return Resolved(
        states,
        parameters,
        {k: right.with_leaves(resolved) for k, right in rights if right is not None},
        tuple((k, k + 1) for k, right in rights if right is None),
    )
