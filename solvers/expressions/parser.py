"""Text to expression trees, by precedence climbing. Only listed names and operators exist, and no text is ever run.

An *operand* is a number, a name, a call, a formula in brackets, or any of those after a sign or a "not". A formula is
operands joined by binary operators, of which those of higher *precedence* bind first.
"""

import math
import re
from collections.abc import Mapping
from dataclasses import dataclass
from enum import IntEnum, auto
from functools import partial, reduce
from typing import NoReturn

from solvers.errors import InputError, suggest
from solvers.expressions.expression import COMPARISONS, FUNCTIONS, Expression, apply, number, vector

MAX_LENGTH = 100_000  # characters; far beyond what anyone types, and it bounds the time that parsing can take
MAX_NESTING = 100  # keeps the parser within Python's recursion limit
# A message shows so many characters before the fault and from it on, which fit in a line of 80 with their indent.
_SHOWN_BEFORE = 50
_SHOWN_AFTER = 25


class _Precedence(IntEnum):
    """How tightly operators bind, from the loosest to the tightest. It is the same as in Python."""

    NONE = auto()
    OR = auto()
    AND = auto()
    NOT = auto()
    COMPARISON = auto()
    SUM = auto()
    PRODUCT = auto()
    SIGN = auto()
    POWER = auto()


_BINARY_OPERATORS = {
    "or": _Precedence.OR,
    "and": _Precedence.AND,
    **dict.fromkeys(COMPARISONS, _Precedence.COMPARISON),
    "+": _Precedence.SUM,
    "-": _Precedence.SUM,
    "*": _Precedence.PRODUCT,
    "/": _Precedence.PRODUCT,
    "^": _Precedence.POWER,
    "**": _Precedence.POWER,
}
_TOKEN = re.compile(
    r"(?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?)"
    r"|(?P<name>[^\W\d]\w*)"
    r"|(?P<symbol>\*\*|[<>=!]=|[-+*/^<>(),\[\]])"
    r"|(?P<stray>\S)"
)
_OPENING_BRACKET = re.compile(r"\s*\(")
_MINUS_SIGNS = str.maketrans(dict.fromkeys("\N{MINUS SIGN}\N{EN DASH}", "-"))  # as pasted from a paper

_ARGUMENT_COUNTS = {"atan2": 2, "mod": 2, "where": 3}  # min and max take two or more, and the other functions one
# The functions of one whole vector, each with the operation that combines its elements.
_REDUCTIONS = {"sum": "+", "mean": "+", "prod": "*", "min": "min", "max": "max"}

# Parameters may have these names too: one that is followed by "(" is the function.
_SHARED_NAMES = frozenset({"erf", "floor", "mod", "sign", "sum", "mean", "prod"})
RESERVED = frozenset({"pi", "and", "or", "not", *FUNCTIONS}) - _SHARED_NAMES

# Advice on what users bring from other languages.
_SPELLINGS = {
    "ln": "log",
    "e": "exp(1)",
    **{f"arc{name}": f"a{name}" for name in ("sin", "cos", "tan", "sinh", "cosh", "tanh")},
}
_STRAY_HINTS = {
    "%": "write mod(a, b)",
    "=": "write == to compare",
    "&": "write 'and'",
    "|": "write 'or', or abs(...)",
    "[": "write (",
}


def parse(text: str, names: Mapping[str, Expression], key: str) -> Expression:
    """Return the tree of a formula, in which each of the `names` stands for the expression given for it.

    If some of those are vectors, operations act on each element, and the result may be a vector. A fault in the `text`
    raises an `InputError` for this `key`, which points at the place.
    """
    if len(text) > MAX_LENGTH:
        raise InputError(key, f"the expression has {len(text):,} characters; the limit is {MAX_LENGTH:,}")
    return _Parser(text.translate(_MINUS_SIGNS), {**names, "pi": number(math.pi)}, key).read_all()


def names_in(text: str) -> set[str]:
    """Return the names in the `text` of a formula, which need not be valid.

    Reserved names, such as sin, are among them. A name that a parameter may share with a function is left out where it
    is called.
    """
    names = set()
    for match in _TOKEN.finditer(text):
        calls_shared_name = match.group() in _SHARED_NAMES and _OPENING_BRACKET.match(text, match.end())
        if match.lastgroup == "name" and not calls_shared_name:
            names.add(match.group())
    return names


@dataclass(frozen=True)
class _Token:
    kind: str | None  # the name of its group in _TOKEN, or "end"
    text: str
    start: int  # its place in the formula


class _Parser:
    """Reads one formula. Each `read` method takes the tokens of one part of it, and returns that part's tree."""

    def __init__(self, text: str, names: Mapping[str, Expression], key: str) -> None:
        self._text = text
        self._names = names
        self._key = key
        self._nesting = 0
        tokens = [_Token(match.lastgroup, match.group(), match.start()) for match in _TOKEN.finditer(text)]
        end = _Token("end", "", len(text.rstrip()))
        self._unread = [end, *reversed(tokens)]  # the next one is last

    @property
    def _next(self) -> _Token:
        return self._unread[-1]

    def _take(self) -> _Token:
        return self._unread.pop()

    def read_all(self) -> Expression:
        formula = self._read_formula()
        if self._next.kind != "end":
            self._fail_for_operator("an operator")
        return formula

    def _read_formula(self, above: _Precedence = _Precedence.NONE) -> Expression:
        """Read operands for as long as they are joined by operators whose precedence is `above` this one."""
        self._nesting += 1
        if self._nesting > MAX_NESTING:
            self._fail(self._next, f"the expression is nested more than {MAX_NESTING} deep")
        left = self._read_operand()
        last_compared = None  # the right side of a comparison that has just been read
        while True:
            precedence = _BINARY_OPERATORS.get(self._next.text, _Precedence.NONE)
            if precedence <= above:
                break
            operator = self._take()
            if precedence == _Precedence.POWER:
                # The exponent takes in any further power, so a^b^c is a^(b^c).
                left = self._apply(operator, "^", left, self._read_formula(above=_Precedence.SIGN))
                continue
            right = self._read_formula(above=precedence)
            if precedence == _Precedence.COMPARISON and last_compared is not None:
                # a < b < c means a < b and b < c.
                left = self._apply(operator, "and", left, self._apply(operator, operator.text, last_compared, right))
            else:
                left = self._apply(operator, operator.text, left, right)
            last_compared = right if precedence == _Precedence.COMPARISON else None
        self._nesting -= 1
        return left

    def _read_operand(self) -> Expression:
        token = self._next
        can_start = token.kind in ("number", "name") or token.text in ("(", "+", "-")
        if not can_start or token.text in ("and", "or"):
            self._fail_unexpected("a number, a name or '('")
        self._take()

        if token.kind == "number":
            return number(float(token.text))
        if token.text == "(":
            inner = self._read_formula()
            self._take_closing(token)
            return inner
        if token.text == "+":
            return self._read_formula(above=_Precedence.SIGN)
        if token.text == "-":
            return self._apply(token, "negate", self._read_formula(above=_Precedence.SIGN))
        if token.text == "not":
            return self._apply(token, "not", self._read_formula(above=_Precedence.NOT))
        if self._next.text == "(" and (token.text in FUNCTIONS or token.text in _REDUCTIONS):
            return self._call(token, self._read_arguments())
        return self._read_named(token)

    def _read_arguments(self) -> list[Expression]:
        """Read a function's arguments, with the brackets round them."""
        opening = self._take()
        arguments = [self._read_formula()]
        while self._next.text == ",":
            self._take()
            arguments.append(self._read_formula())
        self._take_closing(opening)
        return arguments

    def _read_named(self, name: _Token) -> Expression:
        """Return what a `name` stands for. If that is a vector, read the index that may follow it, as in S[0]."""
        if name.text not in self._names:
            self._fail_unknown(name)
        named = self._names[name.text]
        if named.operation != "vector" or self._next.text != "[":
            return named

        opening = self._take()
        size = len(named.elements)
        index = self._read_formula().constant
        if index is None or index not in range(size):
            self._fail(opening, f"{name.text} has the elements {name.text}[0] to {name.text}[{size - 1}]")
        if self._next.text != "]":
            self._fail_unexpected("']'")
        self._take()
        return named.elements[int(index)]

    def _take_closing(self, opening: _Token) -> None:
        """Take the ")" that goes with this `opening` bracket."""
        if self._next.kind == "end":
            self._fail(opening, "this '(' is never closed")
        if self._next.text != ")":
            self._fail_for_operator("an operator or ')'")
        self._take()

    def _call(self, function: _Token, arguments: list[Expression]) -> Expression:
        """Return the tree for a `function` of these `arguments`, once their number is checked."""
        name = function.text
        if name in _REDUCTIONS and len(arguments) == 1 and arguments[0].operation == "vector":
            elements = arguments[0].elements
            combined = reduce(partial(apply, _REDUCTIONS[name]), elements)
            return combined / len(elements) if name == "mean" else combined
        if name not in FUNCTIONS:
            self._fail(function, f"{name} takes one vector, such as a state of an SDE that is given as a list")
        if name in ("min", "max"):
            if len(arguments) < 2:
                self._fail(function, f"{name} takes two or more arguments")
            return reduce(partial(self._apply, function, name), arguments)
        count = _ARGUMENT_COUNTS.get(name, 1)
        if len(arguments) != count:
            noun = "argument" if count == 1 else "arguments"
            self._fail(function, f"{name} takes {count} {noun}, not {len(arguments)}")
        return self._apply(function, name, *arguments)

    def _apply(self, token: _Token, operation: str, *arguments: Expression) -> Expression:
        """Apply an `operation`, to each element in turn if any argument is a vector. A fault points at the `token`."""
        sizes = {len(argument.elements) for argument in arguments if argument.operation == "vector"}
        if not sizes:
            return apply(operation, *arguments)
        if len(sizes) > 1:
            self._fail(token, f"these vectors have {min(sizes)} and {max(sizes)} elements; give them equally many")
        (size,) = sizes
        columns = [
            argument.elements if argument.operation == "vector" else (argument,) * size for argument in arguments
        ]
        return vector(apply(operation, *row) for row in zip(*columns, strict=True))

    def _fail_unknown(self, name: _Token) -> NoReturn:
        """Refuse a `name` that stands for nothing, and that is not called."""
        if name.text in FUNCTIONS:
            self._fail(name, f"{name.text} is a function; write {name.text}(...)")
        if name.text in _SPELLINGS:
            advice = f"did you mean '{_SPELLINGS[name.text]}'?"
        else:
            otherwise = f"define it in [parameters], or use one of: {', '.join(self._names)}"
            advice = suggest(name.text, [*self._names, *FUNCTIONS], otherwise)
        self._fail(name, f"unknown name '{name.text}'; {advice}")

    def _fail_for_operator(self, wanted: str) -> NoReturn:
        """Refuse the next token, which follows a whole operand. If it starts another, a "*" is probably missing."""
        starts_operand = self._next.kind in ("number", "name") or self._next.text == "("
        self._fail_unexpected(wanted, hint="write * to multiply" if starts_operand else None)

    def _fail_unexpected(self, wanted: str, hint: str | None = None) -> NoReturn:
        """Refuse the next token, and say what was `wanted` in its place."""
        token = self._next
        described = "the end" if token.kind == "end" else repr(token.text)
        reason = f"expected {wanted}, found {described}"
        hint = hint or _STRAY_HINTS.get(token.text)
        self._fail(token, f"{reason}; {hint}" if hint else reason)

    def _fail(self, token: _Token, reason: str) -> NoReturn:
        """Raise the error, with an excerpt of the formula and a mark under the `token`."""
        start = max(0, token.start - _SHOWN_BEFORE)
        shown = self._text[start : token.start + _SHOWN_AFTER]
        excerpt = "".join(character if character.isprintable() else " " for character in shown)
        mark = " " * (token.start - start) + "^"
        raise InputError(self._key, f"{reason}\n    {excerpt}\n    {mark}")
