"""Switches and dead times, as inputs that are shifted in time, so that steps land on them.

A comparison of the time with a steady formula is a unit step that is shifted by that formula, and
u(t - lag) is u shifted by the lag. Members whose shifts differ are integrated apart.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field

from enkfml._types import Floats
from enkfml.data.inputs import Input
from enkfml.models.inputs import Source
from enkfml.models.text import tree
from enkfml.models.text.resolve import Resolved
from enkfml.models.text.tree import Node

UNIT_STEP = Input([0.0, 0.0], [0.0, 1.0])


@dataclass
class Shifts:
    """Rewrites formulas, and collects the shifted inputs that they then read."""

    resolved: Resolved
    #: Whether to rewrite the switches too, and not only the dead times.
    switches: bool
    #: The name of each new input, by its source, which is None for a unit step, and its shift.
    found: dict[tuple[str | None, Node], str] = field(default_factory=dict)

    def _shifted(self, source: str | None, shift: Node) -> Node:
        return tree.name(self.found.setdefault((source, shift), f"`{len(self.found)}"))

    def _switch_time(self, left: Node, right: Node) -> Node | None:
        """Returns when t plus steady terms, on the left, passes a steady formula."""
        others = [term for term in left.terms() if term != tree.TIME]
        if len(others) + 1 != len(left.terms()):
            return None
        when = tree.total([right, *map(tree.negative, others)])
        return when if self.resolved.is_steady(when) else None

    def rewritten(self, node: Node) -> Node:
        """Returns the formula with shifted inputs in place of its switches and dead times."""
        if node.kind == "delayed":
            return self._shifted(node.parts[0].value, node.parts[1])
        if self.switches and node.kind in tree.COMPARISONS:
            a, b = node.parts
            for left, right, later in (a, b, ">" in node.kind), (b, a, "<" in node.kind):
                if (when := self._switch_time(left, right)) is not None:
                    return Node(
                        ">" if later else "<", (self._shifted(None, when), tree.number(0.5))
                    )
        return node._replace(parts=tuple(map(self.rewritten, node.parts)))

    def sources(self, known: Mapping[str, Source], shifts: Floats) -> dict[str, Source]:
        """Returns the source of each new input, from the model's own and their shifts."""
        return {
            name: _later(UNIT_STEP if source is None else known[source], shift)
            for ((source, _), name), shift in zip(self.found.items(), shifts.tolist(), strict=True)
        }


def _later(source: Source, shift: float) -> Source:
    if isinstance(source, tuple):
        source = Input(*source)
    if isinstance(source, Input):
        return Input(source.times + shift, source.values, source.between)
    return source and (lambda t: source(t - shift))
