"""Expressions as trees, and their evaluation on arrays."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, Protocol, TypeAlias

import numpy as np

from solvers.arrays import Floats


def _truth(function: Callable[..., Any]) -> Callable[..., Any]:
    """Conditions are the numbers 0 and 1, so that they can stand in sums and products."""
    return lambda *arguments: function(*arguments).astype(float)


def _erf(x: Any) -> Any:
    from scipy.special import erf  # its import takes as long as a small solve

    return erf(x)


FUNCTIONS: dict[str, Callable[..., Any]] = {
    "abs": np.abs,
    "sqrt": np.sqrt,
    "exp": np.exp,
    "log": np.log,
    **{name: getattr(np, name) for name in ("sin", "cos", "tan", "sinh", "cosh", "tanh")},
    **{f"a{name}": getattr(np, f"arc{name}") for name in ("sin", "cos", "tan", "sinh", "cosh", "tanh")},
    "erf": _erf,
    "floor": np.floor,
    "sign": np.sign,
    "mod": lambda a, b: a - b * np.floor(np.divide(a, b)),
    "atan2": np.arctan2,
    "min": np.minimum,
    "max": np.maximum,
    "where": np.where,
}

OPERATORS: dict[str, Callable[..., Any]] = {
    "+": np.add,
    "-": np.subtract,
    "*": np.multiply,
    "/": np.divide,
    "^": np.power,
    "negate": np.negative,
    "<": _truth(np.less),
    "<=": _truth(np.less_equal),
    ">": _truth(np.greater),
    ">=": _truth(np.greater_equal),
    "==": _truth(np.equal),
    "!=": _truth(np.not_equal),
    "and": _truth(np.logical_and),
    "or": _truth(np.logical_or),
    "not": _truth(np.logical_not),
}

OPERATIONS = FUNCTIONS | OPERATORS
COMPARISONS = ("<", "<=", ">", ">=", "==", "!=")


class Opaque(Protocol):
    """A leaf whose formula is not known, such as a user's Python function."""

    def __call__(self, variables: Mapping[str, Floats]) -> Floats: ...

    def derivative(self, name: str) -> "Expression": ...


class Called(Protocol):
    """A function whose formula is not known, of other expressions."""

    def __call__(self, *arguments: Floats) -> Floats: ...

    def along(self, arguments: Sequence["Expression"], slopes: Sequence["Expression"]) -> "Expression":
        """Its derivative where its arguments change at these rates."""
        ...


Leaf: TypeAlias = float | str | Opaque | Called


@dataclass(frozen=True)
class Instruction:
    """An operation on the results of earlier instructions, which `inputs` numbers."""

    operation: str
    inputs: tuple[int, ...]
    leaf: Leaf | None


@dataclass(frozen=True, eq=False)
class Expression:
    """`operation` is a key of FUNCTIONS or OPERATORS, or "number", "variable" or "opaque" with its `leaf`.
    It may also be a "call" of its `leaf` on its arguments or, in what a user writes, a "vector" of them.

    The arithmetic operators are for formulas that we build, and drop zeros and ones.
    """

    operation: str
    arguments: tuple["Expression", ...] = field(default=(), repr=False)
    leaf: Leaf | None = None

    def __add__(self, other: "Expression | float") -> "Expression":
        other = _expression(other)
        return other if self.constant == 0 else self if other.constant == 0 else apply("+", self, other)

    def __sub__(self, other: "Expression | float") -> "Expression":
        other = _expression(other)
        return self if other.constant == 0 else apply("-", self, other)

    def __mul__(self, other: "Expression | float") -> "Expression":
        other = _expression(other)
        if self.constant == 0 or other.constant == 1:
            return self
        return other if other.constant == 0 or self.constant == 1 else apply("*", self, other)

    def __truediv__(self, other: "Expression | float") -> "Expression":
        other = _expression(other)
        return self if self.constant == 0 or other.constant == 1 else apply("/", self, other)

    __radd__, __rmul__ = __add__, __mul__

    @property
    def constant(self) -> float | None:
        return self.leaf if isinstance(self.leaf, float) else None

    @cached_property
    def program(self) -> list[Instruction]:
        """The result comes last."""
        return linearise([self])[0]

    @cached_property
    def nodes(self) -> list["Expression"]:
        """The subexpression that each instruction of the `program` computes."""
        nodes: list[Expression] = []
        for each in self.program:
            nodes.append(Expression(each.operation, tuple(nodes[source] for source in each.inputs), each.leaf))
        return nodes

    @property
    def transparent(self) -> bool:
        """Whether its whole formula is known."""
        return not any(callable(each.leaf) for each in self.program)

    @cached_property
    def variables(self) -> frozenset[str]:
        return frozenset(each.leaf for each in self.program if isinstance(each.leaf, str))

    @property
    def elements(self) -> tuple["Expression", ...]:
        """Those of a vector; anything else is its own only element."""
        return self.arguments if self.operation == "vector" else (self,)

    @cached_property
    def _alone(self) -> "Program":
        return Program([self])

    def evaluate(self, variables: Mapping[str, Floats]) -> Floats:
        return self._alone(variables)[0]


class Program:
    """Evaluates several expressions on arrays, with each common subexpression once."""

    def __init__(self, expressions: Sequence[Expression]) -> None:
        self._instructions, self._results = linearise(expressions)
        self._last_uses = {source: k for k, each in enumerate(self._instructions) for source in each.inputs}
        self._last_uses.update(dict.fromkeys(self._results, -1))

    def __call__(self, variables: Mapping[str, Floats]) -> list[Floats]:
        """Invalid operations give NaN or infinity in silence: they may lie in the unused branch of a `where`."""
        results: dict[int, Any] = {}
        with np.errstate(all="ignore"):
            for position, each in enumerate(self._instructions):
                leaf: Any = each.leaf
                if not each.inputs:
                    results[position] = (
                        variables[leaf] if isinstance(leaf, str) else leaf(variables) if callable(leaf) else leaf
                    )
                    continue
                results[position] = (leaf or OPERATIONS[each.operation])(*(results[source] for source in each.inputs))
                for source in each.inputs:
                    if self._last_uses[source] == position:
                        results.pop(source, None)
        return [np.asarray(results[position], dtype=float) for position in self._results]


def number(value: float) -> Expression:
    return Expression("number", leaf=float(value))


def _expression(value: Expression | float) -> Expression:
    return value if isinstance(value, Expression) else number(value)


def variable(name: str) -> Expression:
    return Expression("variable", leaf=name)


def vector(elements: Iterable[Expression]) -> Expression:
    return Expression("vector", tuple(elements))


def apply(operation: str, *arguments: Expression) -> Expression:
    """A new node. Constants are folded in floating point, so no power of them can take long."""
    constants = [each.constant for each in arguments]
    if None not in constants:
        with np.errstate(all="ignore"):
            return number(OPERATIONS[operation](*constants))
    return Expression(operation, arguments)


def linearise(expressions: Sequence[Expression]) -> tuple[list[Instruction], list[int]]:
    """The trees in order of evaluation, with each common subexpression once, and the position of each result."""
    numbers: dict[Instruction, int] = {}
    visited: dict[Expression, int] = {}
    pending = list(expressions)
    while pending:
        node = pending[-1]
        if missing := [each for each in node.arguments if each not in visited]:
            pending += missing
            continue
        instruction = Instruction(node.operation, tuple(visited[each] for each in node.arguments), node.leaf)
        visited[pending.pop()] = numbers.setdefault(instruction, len(numbers))
    return list(numbers), [visited[each] for each in expressions]


def rebuilt(instruction: Instruction, arguments: Sequence[Expression]) -> Expression:
    """What an instruction computes from these arguments."""
    if instruction.leaf is None:
        return apply(instruction.operation, *arguments)
    return Expression(instruction.operation, tuple(arguments), instruction.leaf)


def substitute_all(expressions: Sequence[Expression], variables: Mapping[str, Expression]) -> list[Expression]:
    (program, results), values = linearise(expressions), list[Expression]()
    for each in program:
        given = variables.get(each.leaf) if isinstance(each.leaf, str) else None
        values.append(given or rebuilt(each, [values[source] for source in each.inputs]))
    return [values[position] for position in results]


def substitute(expression: Expression, variables: Mapping[str, Expression]) -> Expression:
    return substitute_all([expression], variables)[0]
