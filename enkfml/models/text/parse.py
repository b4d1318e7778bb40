"""A recursive-descent parser for equations. Nothing in the text is ever evaluated by Python.

    statement = left "=" sum ["±" number] | "(inputs:" names ")" | "(unit of time:" ... ")"
    left      = name | name primes "(0)" | name primes | "d" name "/dt" | "d2" name "/dt2"
    sum       = product {("+" | "-") product}
    product   = signed {("*" | "/") signed}
    signed    = ("+" | "-") signed | atom ["^" signed]
    atom      = number | name primes | function "(" sum {"," sum} ")" | "(" (sum | estimate) ")"
              | name "(t" {("+" | "-") product} ")" | "if(" sum comparison sum "," sum "," sum ")"
    estimate  = number ["±" number]

Estimates are there so that printed results can be read back, and only they multiply without a "*".
"""

from __future__ import annotations

import math
import re
from dataclasses import dataclass, field
from typing import NamedTuple

from enkfml.models.text import tree
from enkfml.models.text.tokens import SUPERSCRIPTS, Token, tokens_of
from enkfml.models.text.tree import Node

MOST_NESTING, MOST_ORDER = 50, 8
SPELLINGS = {"ln": "log", "arcsin": "asin", "arccos": "acos", "arctan": "atan", "Abs": "abs"}
DIGITS = str.maketrans(SUPERSCRIPTS, "0123456789")
NAMES = ("name", "quoted")
EQUATION = "an equation such as x' = ..., x'' = ... or dx/dt = ..."


class Definition(NamedTuple):
    """A line that defines a variable's derivative of some order, or with order 0 a value.

    The variable's name may end in primes, as in dx'/dt.
    """

    variable: str
    order: int
    right: Node
    at: Token


@dataclass
class ParsedText:
    definitions: list[Definition] = field(default_factory=list)
    #: The lines that name a number or a formula, and those that give a first value.
    named: list[Definition] = field(default_factory=list)
    first: list[Definition] = field(default_factory=list)
    #: Each input that is read at an earlier time, with its lag.
    delays: list[tuple[Token, Node]] = field(default_factory=list)
    inputs: list[str] = field(default_factory=list)
    #: Where each name was first used, and those that were used as in u(t).
    uses: dict[str, Token] = field(default_factory=dict)
    of_time: dict[str, Token] = field(default_factory=dict)


class _Parser:
    def __init__(self, text: str) -> None:
        self.tokens, self.at, self.depth, self.parsed = tokens_of(text), 0, 0, ParsedText()

    def peek(self, ahead: int = 0) -> Token:
        return self.tokens[min(self.at + ahead, len(self.tokens) - 1)]

    def take(self, *kinds: str) -> Token | None:
        token = self.peek()
        if token.kind not in kinds:
            return None
        self.at += 1
        return token

    def expect(self, expected: str, *kinds: str) -> Token:
        return self.take(*kinds) or self.peek().unexpected(expected)

    def take_words(self, *words: str) -> bool:
        found = all(
            self.peek(k).text == word and self.peek(k).kind != "quoted"
            for k, word in enumerate(words)
        )
        self.at += found * len(words)
        return found

    def primes(self) -> int:
        count = 0
        while self.take("'"):
            count += 1
        return count

    def number(self) -> float:
        token = self.expect("a number", "number")
        if math.isinf(value := float(token.text)):
            token.unexpected("a number below 1e308")
        return value

    def close(self, expected: str, kind: str) -> None:
        if not self.take(kind):
            forgot = self.peek().kind in (*NAMES, "number", "(")
            self.peek().unexpected(expected, "; write * for a product" if forgot else "")

    def statement(self) -> None:
        start = self.peek()
        if self.take_words("(", "unit", "of", "time", ":"):
            while self.peek().kind != "end":
                self.at += 1
        elif self.take_words("(", "inputs", ":"):
            self.parsed.inputs.append(self.expect("a name", *NAMES).text)
            while self.take(","):
                self.parsed.inputs.append(self.expect("a name", *NAMES).text)
            self.expect("')'", ")")
        elif start.kind != "end" and not (start.kind in NAMES and self.value()):
            variable, order = self.left()
            if order + variable.count("'") > MOST_ORDER:
                start.fail(f"expected a derivative of order at most {MOST_ORDER}")
            self.expect("'='", "=")
            self.parsed.definitions.append(Definition(variable, order, self.sum(), start))
        self.close("an operator or the end of the line", "end")

    def value(self) -> bool:
        """Reads name = ..., or name(0) = ..., if that is what comes."""
        mark, start = self.at, self.expect("a name", *NAMES)
        primes, first = self.primes(), self.take_words("(", "0", ")")
        if (primes and not first) or not self.take("="):
            self.at = mark
            return False
        if start.kind == "name" and start.text in ("t", "π"):
            start.fail(f"expected a new name, but {start.text} is taken; write `{start.text}`")
        line = Definition(start.text + "'" * primes, 0, self.sum(), start)
        (self.parsed.first if first else self.parsed.named).append(line)
        if self.take("±"):
            self.number()
        return True

    def left(self) -> tuple[str, int]:
        start = self.expect(EQUATION, *NAMES)
        mark, primes = self.at, self.primes()
        if primes and self.peek().kind != "/":
            if start.kind == "name" and start.text in ("t", "π"):
                start.fail(f"expected a variable, but {start.text} is taken; write `{start.text}`")
            self.take_words("(", "t", ")")
            return start.text, primes
        # Leibniz's forms come in many pieces: dx/dt, d2x/dt2, d^2x/dt^2, d²x/dt², d`a b`/dt.
        self.at = mark
        words = [start]
        while self.peek().kind not in ("=", "end"):
            words.append(self.peek())
            self.at += 1
        quoted = [word.text for word in words if word.kind == "quoted"]
        spelled = "".join("\0" if word.kind == "quoted" else word.text for word in words)
        form = r"d(?:\^?([2-9]))?(\0|[^\W\d]\w*)('*)(?:\(t\))?/dt(?:\^?([2-9]))?"
        match = re.fullmatch(form, spelled.translate(DIGITS))
        if not match or match[1] != match[4] or match[2] in ("t", "π"):
            start.unexpected(EQUATION)
        return (quoted[0] if quoted else match[2]) + match[3], int(match[1] or 1)

    def sum(self) -> Node:
        terms = [self.product()]
        while sign := self.take("+", "-"):
            terms.append(self.product() if sign.kind == "+" else tree.negative(self.product()))
        return tree.total(terms)

    def product(self) -> Node:
        factors = [self.signed()]
        while True:
            after_estimate = self.at >= 3 and self.tokens[self.at - 3].kind == "±"
            if self.take("*") or (after_estimate and self.peek().kind in (*NAMES, "(")):
                factors.append(self.signed())
            elif self.take("/"):
                factors.append(Node("divisor", (self.signed(),)))
            elif factors[0].kind == "negative":
                return tree.negative(tree.product([factors[0].parts[0], *factors[1:]]))
            else:
                return tree.product(factors)

    def signed(self) -> Node:
        self.depth += 1
        if self.depth > MOST_NESTING:
            self.peek().fail(f"this is nested too deeply; the limit is {MOST_NESTING} levels")
        if sign := self.take("+", "-"):
            node = self.signed() if sign.kind == "+" else tree.negative(self.signed())
        else:
            node = self.atom()
            if self.take("^"):
                node = Node("power", (node, self.signed()))
            elif power := self.take("superscript"):
                if len(power.text) > 3:
                    power.unexpected("a power of at most three digits")
                node = Node("power", (node, tree.number(int(power.text.translate(DIGITS)))))
        self.depth -= 1
        return node

    def atom(self) -> Node:
        if self.peek().kind == "number":
            return tree.number(self.number())
        if self.take("("):
            node = self.sum()
            if self.take("±"):
                self.number()
            self.close("an operator or ')'", ")")
            return node
        token = self.expect("a number, a name or '('", *NAMES)
        if token.kind == "name":
            function = SPELLINGS.get(token.text, token.text)
            if function in tree.FUNCTIONS and self.take("("):
                return self.call(function)
            if token.text == "if" and self.take("("):
                return self.cases()
            if token.text in ("t", "π"):
                return tree.TIME if token.text == "t" else tree.number(math.pi)
        name = token.text + "'" * self.primes()
        if token.kind == "name" and name[0] == "d" and len(name) > 1 and self.take_words("/", "dt"):
            name = name[1:] + "'"
        if self.take_words("(", "t", ")"):
            self.parsed.of_time.setdefault(name, token)
        elif self.peek(2).kind in ("+", "-") and self.take_words("(", "t"):
            lag = tree.total(map(tree.negative, self.sum().terms()))
            self.close("an operator or ')'", ")")
            self.parsed.delays.append((token, lag))
            self.parsed.uses.setdefault(name, token)
            return Node("delayed", (tree.name(name), lag))
        elif self.peek().kind == "(":
            token.unexpected(f"a function ({', '.join(tree.FUNCTIONS)})", "; write * for a product")
        self.parsed.uses.setdefault(name, token)
        return tree.name(name)

    def cases(self) -> Node:
        left, comparison = self.sum(), self.expect("<, <=, > or >=", *tree.COMPARISONS)
        parts = [Node(comparison.kind, (left, self.sum()))]
        for which in "true", "false":
            self.close(f"',' and the value if that is {which}", ",")
            parts.append(self.sum())
        self.close("an operator or ')'", ")")
        return Node("if", tuple(parts))

    def call(self, function: str) -> Node:
        arguments = [self.sum()]
        if function in ("min", "max"):
            self.close("',' and a second argument", ",")
            arguments.append(self.sum())
            while self.take(","):
                arguments.append(self.sum())
        self.close("an operator or ')'", ")")
        return Node(function, tuple(arguments))


def parse(text: str) -> ParsedText:
    parser = _Parser(text)
    while parser.at < len(parser.tokens):
        parser.statement()
    if not parser.parsed.definitions:
        raise ValueError(f"line 1, column 1: expected {EQUATION}, but the text has none")
    return parser.parsed


def parse_formula(text: str) -> Node:
    parser = _Parser(text)
    node = parser.sum()
    parser.close("the end", "end")
    return node
