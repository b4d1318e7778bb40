"""Formulas as text, LaTeX and SymPy. Parameters must have been replaced by names or numbers."""

from __future__ import annotations

import math
import re
from collections.abc import Callable
from typing import Any

from enkfml.models.text import tree
from enkfml.models.text.tokens import written
from enkfml.models.text.tree import Node

SUM, PRODUCT, POWER, ATOM = range(4)
GREEK = re.compile(
    "alpha|beta|[gG]amma|[dD]elta|epsilon|zeta|eta|[tT]heta|kappa|[lL]ambda|mu|nu|[xX]i|[pP]i|rho"
    "|[sS]igma|tau|[pP]hi|chi|[pP]si|[oO]mega"
)
ESCAPES = {"\\": r"\backslash ", "^": r"\hat{}", "~": r"\sim ", " ": r"\ "}


def _binding(node: Node) -> int:
    if node.kind in ("sum", "negative") or (node.kind == "number" and node.value < 0):
        return SUM
    return {"product": PRODUCT, "power": POWER}.get(node.kind, ATOM)


def _sum(node: Node, show: Callable[[Node, int], str]) -> str:
    words = []
    for term in node.terms():
        minus = term.kind == "negative"
        words += ["-" if minus else "+", show(term.parts[0] if minus else term, PRODUCT)]
    return ("-" if words[0] == "-" else "") + " ".join(words[1:])


def as_text(node: Node, within: int = SUM) -> str:
    kind, parts = node.kind, node.parts
    if _binding(node) < within:
        return f"({as_text(node)})"
    if kind == "number":
        return "π" if node.value == math.pi else repr(node.value).removesuffix(".0")
    if kind == "symbol" and node.value.endswith("'"):
        return f"`{node.value}`"  # a sum's second k is k', which is no derivative
    if not parts:
        return "t" if kind == "time" else written(node.value)
    if kind in ("sum", "negative"):
        return _sum(node, as_text)
    if kind == "product":
        return "".join(
            f"/{as_text(p.parts[0], POWER)}" if p.kind == "divisor" else f"*{as_text(p, PRODUCT)}"
            for p in parts
        )[1:]
    if kind == "power":
        return f"{as_text(parts[0], ATOM)}^{as_text(parts[1], ATOM)}"
    if kind in tree.COMPARISONS:
        return f"{as_text(parts[0])} {kind} {as_text(parts[1])}"
    if kind == "delayed":
        return f"{as_text(parts[0])}(t - {as_text(parts[1], PRODUCT)})"
    return f"{kind}({', '.join(map(as_text, parts))})"


def latex_words(words: str) -> str:
    escaped = re.sub(r"[\\^~ #$%&_{}]", lambda c: ESCAPES.get(c[0], "\\" + c[0]), words)
    return rf"\mathrm{{{escaped}}}"


def latex_name(name: str) -> str:
    stem = name.rstrip("'")
    match = re.fullmatch(r"([^\W\d_]+)(?:_?(\d+)|_([^\W_]+)|\[([\w+,-]+)\])?", stem)
    if not match:
        return latex_words(stem) + name[len(stem) :]
    letters, index = match[1], match[2] or match[3] or match[4]
    if len(letters) > 1:
        letters = f"\\{letters}" if GREEK.fullmatch(letters) else latex_words(letters)
    return letters + (f"_{{{index}}}" if index else "") + name[len(stem) :]


def latex_number(digits: str) -> str:
    return re.sub(r"e\+?(-?)0*(\d+)", r" \\times 10^{\1\2}", digits).replace("±", r"\pm")


def as_latex(node: Node, within: int = SUM) -> str:
    kind, parts = node.kind, node.parts
    if _binding(node) < within:
        return rf"\left({as_latex(node)}\right)"
    if kind == "number":
        digits = r"\pi" if node.value == math.pi else latex_number(f"{node.value:.6g}")
        return f"({digits})" if within == ATOM and "^" in digits else digits
    if not parts:
        return "t" if kind == "time" else latex_name(node.value)
    if kind in ("sum", "negative"):
        return _sum(node, as_latex)
    if kind == "product":
        if below := [part.parts[0] for part in parts if part.kind == "divisor"]:
            above = [part for part in parts if part.kind != "divisor"]
            return rf"\frac{{{as_latex(tree.product(above))}}}{{{as_latex(tree.product(below))}}}"
        factors = [as_latex(part, PRODUCT) for part in parts]
        return factors[0] + "".join(
            (r" \cdot " if factor[0].isdigit() else r"\,") + factor for factor in factors[1:]
        )
    if kind == "power":
        return f"{{{as_latex(parts[0], ATOM)}}}^{{{as_latex(parts[1])}}}"
    if kind in tree.COMPARISONS:
        sign = {"<=": r"\le", ">=": r"\ge"}.get(kind, kind)
        return f"{as_latex(parts[0])} {sign} {as_latex(parts[1])}"
    if kind == "delayed":
        return rf"{as_latex(parts[0])}\left(t - {as_latex(parts[1], PRODUCT)}\right)"
    if kind == "if":
        test, yes, no = map(as_latex, parts)
        return rf"\begin{{cases}} {yes} & {test} \\ {no} & \text{{otherwise}} \end{{cases}}"
    inner = ", ".join(map(as_latex, parts))
    if kind in ("sqrt", "abs"):
        return rf"\sqrt{{{inner}}}" if kind == "sqrt" else rf"\left|{inner}\right|"
    return rf"\operatorname{{{kind}}}\left({inner}\right)"


def as_sympy(node: Node, sympy: Any, symbol: Callable[[str], Any]) -> Any:
    """Returns a formula as a SymPy expression.

    It is built from SymPy's classes, so no text is evaluated and no name is special.
    """
    kind = node.kind
    if kind == "number":
        whole = node.value % 1 == 0 and abs(node.value) < 1e6
        return (
            sympy.pi if node.value == math.pi else sympy.S(int(node.value) if whole else node.value)
        )
    if not node.parts:
        return sympy.Symbol("t") if kind == "time" else symbol(node.value)
    parts = [as_sympy(part, sympy, symbol) for part in node.parts]
    if kind in ("negative", "divisor"):
        return -parts[0] if kind == "negative" else 1 / parts[0]
    if kind in tree.COMPARISONS:
        return sympy.Rel(*parts, kind)
    if kind == "if":
        return sympy.Piecewise((parts[1], parts[0]), (parts[2], True))
    if kind == "delayed":
        return parts[0].subs(t := sympy.Symbol("t"), t - parts[1])
    if kind == "log10":
        return sympy.log(parts[0], 10)
    classes = {"sum": "Add", "product": "Mul", "power": "Pow", "abs": "Abs"}
    return getattr(sympy, (classes | {"min": "Min", "max": "Max"}).get(kind, kind))(*parts)
