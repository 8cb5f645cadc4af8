"""Text to expression trees, by precedence climbing. Only listed names and operators exist, and no text is ever run."""

import math
import re
from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial, reduce
from typing import NoReturn

from solvers.errors import InputError, suggest
from solvers.expressions.expression import COMPARISONS, FUNCTIONS, Expression, apply, number, vector

MAX_LENGTH = 100_000
MAX_NESTING = 100  # keeps the parser within Python's recursion limit

_TOKEN = re.compile(
    r"(?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?)"
    r"|(?P<name>[^\W\d]\w*)"
    r"|(?P<symbol>\*\*|[<>=!]=|[-+*/^<>(),\[\]])"
    r"|(?P<stray>\S)"
)
_CALL = re.compile(r"\s*\(")
_NOT, _COMPARISON, _SIGN, _POWER = 3, 4, 7, 8
_PRECEDENCE = {
    "or": 1,
    "and": 2,
    **dict.fromkeys(COMPARISONS, _COMPARISON),
    **dict.fromkeys("+-", 5),
    **dict.fromkeys("*/", 6),
    **dict.fromkeys(("^", "**"), _POWER),
}
_ARGUMENT_COUNTS = {"atan2": 2, "mod": 2, "where": 3}
_REDUCTIONS = {"sum": "+", "mean": "+", "prod": "*", "min": "min", "max": "max"}  # of a vector's elements
_SPELLINGS = {"ln": "log", "e": "exp(1)"} | {f"arc{name[1:]}": name for name in FUNCTIONS if name[1:] in FUNCTIONS}
_STRAY_HINTS = {
    "%": "write mod(a, b)",
    "=": "write == to compare",
    "&": "write 'and'",
    "|": "write 'or', or abs(...)",
    "[": "write (",
}
_MINUS_SIGNS = str.maketrans(dict.fromkeys("\N{MINUS SIGN}\N{EN DASH}", "-"))

# Parameters may have these names too: one that is followed by "(" is the function.
_SHARED_NAMES = frozenset({"erf", "floor", "mod", "sign", "sum", "mean", "prod"})
RESERVED = frozenset({"pi", "and", "or", "not", *FUNCTIONS}) - _SHARED_NAMES


def parse(text: str, names: Mapping[str, Expression], key: str) -> Expression:
    """`names` gives the variables and parameters. `key` is the entry that an error will name.

    If some of the names are vectors, operations act on each element, and the result may be a vector.
    """
    if len(text) > MAX_LENGTH:
        raise InputError(key, f"the expression has {len(text):,} characters; the limit is {MAX_LENGTH:,}")
    return _Parser(text.translate(_MINUS_SIGNS), {**names, "pi": number(math.pi)}, key).whole()


def names_in(text: str) -> set[str]:
    """All but those of the functions that it calls."""
    names = (match for match in _TOKEN.finditer(text) if match.lastgroup == "name")
    return {each.group() for each in names if each.group() not in _SHARED_NAMES or not _CALL.match(text, each.end())}


@dataclass(frozen=True)
class _Token:
    kind: str | None
    text: str
    start: int


class _Parser:
    def __init__(self, text: str, names: Mapping[str, Expression], key: str) -> None:
        self.text, self.names, self.key = text, names, key
        tokens = [_Token(match.lastgroup, match.group(), match.start()) for match in _TOKEN.finditer(text)]
        self.tokens = [_Token("end", "", len(text.rstrip())), *reversed(tokens)]
        self.nesting = 0

    @property
    def next(self) -> _Token:
        return self.tokens[-1]

    def whole(self) -> Expression:
        result = self.expression(0)
        if self.next.kind != "end":
            self.unexpected("an operator")
        return result

    def expression(self, weakest: int) -> Expression:
        """Read operands joined by operators that bind more tightly than `weakest`."""
        self.nesting += 1
        if self.nesting > MAX_NESTING:
            self.fail(self.next, f"the expression is nested more than {MAX_NESTING} deep")
        left = self.operand()
        compared = None
        while (precedence := _PRECEDENCE.get(self.next.text, 0)) > weakest:
            token = self.tokens.pop()
            if precedence == _POWER:
                left = self.apply(token, "^", left, self.expression(_SIGN))
                continue
            right = self.expression(precedence)
            if precedence == _COMPARISON and compared is not None:  # a < b < c
                left = self.apply(token, "and", left, self.apply(token, token.text, compared, right))
            else:
                left = self.apply(token, token.text, left, right)
            compared = right if precedence == _COMPARISON else None
        self.nesting -= 1
        return left

    def operand(self) -> Expression:
        token = self.next
        if token.text in ("and", "or") or (token.kind not in ("number", "name") and token.text not in ("(", "+", "-")):
            self.unexpected("a number, a name or '('")
        self.tokens.pop()
        if token.kind == "number":
            return number(float(token.text))
        if token.text == "(":
            inner = self.expression(0)
            self.close(token)
            return inner
        if token.text == "+":
            return self.expression(_SIGN)
        if token.text == "-":
            return self.apply(token, "negate", self.expression(_SIGN))
        if token.text == "not":
            return self.apply(token, "not", self.expression(_NOT))
        if token.text in FUNCTIONS and (self.next.text == "(" or token.text not in self.names):
            return self.call(token)
        if token.text in _REDUCTIONS and self.next.text == "(":
            return self.call(token)
        if token.text not in self.names:
            self.unknown(token)
        named = self.names[token.text]
        return self.element(token, named) if self.next.text == "[" and named.operation == "vector" else named

    def apply(self, token: _Token, operation: str, *arguments: Expression) -> Expression:
        sizes = sorted({len(each.elements) for each in arguments if each.operation == "vector"})
        if not sizes:
            return apply(operation, *arguments)
        if len(sizes) > 1:
            self.fail(token, f"these vectors have {sizes[0]} and {sizes[-1]} elements; give them equally many")
        columns = (each.elements * (1 if each.operation == "vector" else sizes[0]) for each in arguments)
        return vector(apply(operation, *row) for row in zip(*columns, strict=True))

    def element(self, name: _Token, named: Expression) -> Expression:
        opening, size = self.tokens.pop(), len(named.elements)
        index = self.expression(0).constant
        if index is None or index not in range(size):
            self.fail(opening, f"{name.text} has the elements {name.text}[0] to {name.text}[{size - 1}]")
        if self.next.text != "]":
            self.unexpected("']'")
        self.tokens.pop()
        return named.elements[int(index)]

    def call(self, function: _Token) -> Expression:
        name = function.text
        if self.next.text != "(":
            self.fail(function, f"{name} is a function; write {name}(...)")
        opening = self.tokens.pop()
        arguments = [self.expression(0)]
        while self.next.text == ",":
            self.tokens.pop()
            arguments.append(self.expression(0))
        self.close(opening)
        if name in _REDUCTIONS and [each.operation for each in arguments] == ["vector"]:
            total = reduce(partial(apply, _REDUCTIONS[name]), arguments[0].elements)
            return total / len(arguments[0].elements) if name == "mean" else total
        if name not in FUNCTIONS:
            self.fail(function, f"{name} takes one vector, such as a state of an SDE that is given as a list")
        if name in ("min", "max"):
            if len(arguments) < 2:
                self.fail(function, f"{name} takes two or more arguments")
            return reduce(partial(self.apply, function, name), arguments)
        wanted = _ARGUMENT_COUNTS.get(name, 1)
        if len(arguments) != wanted:
            self.fail(function, f"{name} takes {wanted} argument{'s' * (wanted > 1)}, not {len(arguments)}")
        return self.apply(function, name, *arguments)

    def close(self, opening: _Token) -> None:
        if self.next.kind == "end":
            self.fail(opening, "this '(' is never closed")
        if self.next.text != ")":
            self.unexpected("an operator or ')'")
        self.tokens.pop()

    def unknown(self, token: _Token) -> NoReturn:
        if token.text in _SPELLINGS:
            advice = f"did you mean '{_SPELLINGS[token.text]}'?"
        else:
            otherwise = f"define it in [parameters], or use one of: {', '.join(self.names)}"
            advice = suggest(token.text, [*self.names, *FUNCTIONS], otherwise)
        self.fail(token, f"unknown name '{token.text}'; {advice}")

    def unexpected(self, wanted: str) -> NoReturn:
        token = self.next
        found = "the end" if token.kind == "end" else repr(token.text)
        hint = _STRAY_HINTS.get(token.text)
        if wanted.startswith("an operator") and (token.kind in ("number", "name") or token.text == "("):
            hint = "write * to multiply"
        self.fail(token, f"expected {wanted}, found {found}" + (f"; {hint}" if hint else ""))

    def fail(self, token: _Token, reason: str) -> NoReturn:
        start = max(0, token.start - 50)
        excerpt = "".join(each if each.isprintable() else " " for each in self.text[start : token.start + 25])
        raise InputError(self.key, f"{reason}\n    {excerpt}\n    {' ' * (token.start - start)}^")
