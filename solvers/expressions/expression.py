"""Expressions as trees, and their evaluation on arrays.

A tree is never walked by recursion, as a user's formula may be thousands of terms deep. It is first *linearised* into a
*program*: a list of instructions in the order of evaluation, in which each common subexpression comes only once. An
instruction refers to an earlier one by its *position* in that list.
"""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple, Protocol, TypeAlias

import numpy as np

from solvers.arrays import Floats


def _truth(function: Callable[..., Any]) -> Callable[..., Any]:
    """Make a test return the numbers 0 and 1, so that a user's condition can stand in sums and products."""
    return lambda *arguments: function(*arguments).astype(float)


def _erf(x: Any) -> Any:
    from scipy.special import erf  # its import takes as long as a small solve

    return erf(x)


FUNCTIONS: dict[str, Callable[..., Any]] = {
    "abs": np.abs,
    "sqrt": np.sqrt,
    "exp": np.exp,
    "log": np.log,
    "sin": np.sin,
    "cos": np.cos,
    "tan": np.tan,
    "sinh": np.sinh,
    "cosh": np.cosh,
    "tanh": np.tanh,
    "asin": np.arcsin,
    "acos": np.arccos,
    "atan": np.arctan,
    "asinh": np.arcsinh,
    "acosh": np.arccosh,
    "atanh": np.arctanh,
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
    """A function of the variables whose formula is not known, such as a user's Python function."""

    def __call__(self, variables: Mapping[str, Floats]) -> Floats: ...

    def derivative(self, name: str) -> "Expression":
        """Return its derivative by the variable of this `name`."""
        ...


class Called(Protocol):
    """A function whose formula is not known, and whose arguments are other expressions."""

    def __call__(self, *arguments: Floats) -> Floats: ...

    def along(self, arguments: Sequence["Expression"], slopes: Sequence["Expression"]) -> "Expression":
        """Return its rate of change at these `arguments`, if they change at the rates `slopes`."""
        ...


Leaf: TypeAlias = float | str | Opaque | Called


@dataclass(frozen=True)
class Instruction:
    """One node of an `Expression` in a program. `inputs` are the positions of the instructions for its arguments."""

    operation: str
    inputs: tuple[int, ...]
    leaf: Leaf | None


@dataclass(frozen=True, eq=False)
class Expression:
    """A node of a tree. Its `operation` says what it is:

    - a key of OPERATIONS: that function of its `arguments`;
    - "number" or "variable": the float, or the name, in its `leaf`;
    - "opaque": the `Opaque` function in its `leaf`;
    - "call": the `Called` function in its `leaf`, of its `arguments`;
    - "vector": the list of its `arguments`. A vector cannot be evaluated; its elements can.

    Python's + - * / build new nodes, and drop terms of 0 and factors of 1. So they are for formulas that we derive. A
    user's own 0 * log(x) must still give NaN, and is built by `apply`. Nodes compare by identity.
    """

    operation: str
    arguments: tuple["Expression", ...] = field(default=(), repr=False)
    leaf: Leaf | None = None

    def __add__(self, other: "Expression | float") -> "Expression":
        other = _expression(other)
        if self.constant == 0:
            return other
        if other.constant == 0:
            return self
        return apply("+", self, other)

    def __sub__(self, other: "Expression | float") -> "Expression":
        other = _expression(other)
        if other.constant == 0:
            return self
        return apply("-", self, other)

    def __mul__(self, other: "Expression | float") -> "Expression":
        other = _expression(other)
        if self.constant == 0 or other.constant == 1:
            return self
        if other.constant == 0 or self.constant == 1:
            return other
        return apply("*", self, other)

    def __truediv__(self, other: "Expression | float") -> "Expression":
        other = _expression(other)
        if self.constant == 0 or other.constant == 1:
            return self
        return apply("/", self, other)

    __radd__ = __add__
    __rmul__ = __mul__

    @property
    def constant(self) -> float | None:
        """The value, if this node is a number, and else None."""
        return self.leaf if isinstance(self.leaf, float) else None

    @cached_property
    def program(self) -> list[Instruction]:
        """The instructions that compute this expression. The last one gives its value."""
        return linearise([self]).instructions

    @cached_property
    def nodes(self) -> list["Expression"]:
        """The subexpression that each instruction of the `program` computes."""
        nodes: list[Expression] = []
        for instruction in self.program:
            arguments = tuple(nodes[source] for source in instruction.inputs)
            nodes.append(Expression(instruction.operation, arguments, instruction.leaf))
        return nodes

    @property
    def transparent(self) -> bool:
        """Whether the whole formula is known, with no opaque or called function in it."""
        return not any(callable(instruction.leaf) for instruction in self.program)

    @cached_property
    def variables(self) -> frozenset[str]:
        """The names of the variables in the formula. Those that an opaque function reads are not among them."""
        return frozenset(instruction.leaf for instruction in self.program if isinstance(instruction.leaf, str))

    @property
    def elements(self) -> tuple["Expression", ...]:
        """The elements of a vector. Any other expression is its own only element."""
        return self.arguments if self.operation == "vector" else (self,)

    @cached_property
    def _evaluator(self) -> "Program":
        return Program([self])

    def evaluate(self, variables: Mapping[str, Floats]) -> Floats:
        """Return the values for these arrays of the `variables`. Only those that it uses shape the result."""
        (values,) = self._evaluator(variables)
        return values


class Program:
    """Several expressions, ready to be evaluated together on arrays, with each common subexpression computed once."""

    def __init__(self, expressions: Sequence[Expression]) -> None:
        self._instructions, self._results = linearise(expressions)
        self._last_uses = last_uses(self._instructions)
        for position in self._results:
            self._last_uses[position] = len(self._instructions)  # after the end

    def __call__(self, variables: Mapping[str, Floats]) -> list[Floats]:
        """Return the values of each expression, for these arrays of the `variables`.

        Invalid operations give NaN or infinity in silence: they may lie in the unused branch of a `where`.
        """
        values: dict[int, Any] = {}  # by position; each is dropped after its last use, to save memory
        with np.errstate(all="ignore"):
            for position, instruction in enumerate(self._instructions):
                leaf: Any = instruction.leaf
                if instruction.inputs:
                    function = OPERATIONS[instruction.operation] if leaf is None else leaf
                    values[position] = function(*[values[source] for source in instruction.inputs])
                    for source in instruction.inputs:
                        if self._last_uses[source] == position:
                            values.pop(source, None)
                elif isinstance(leaf, str):
                    values[position] = variables[leaf]
                elif callable(leaf):
                    values[position] = leaf(variables)
                else:
                    values[position] = leaf
        return [np.asarray(values[position], dtype=float) for position in self._results]


def number(value: float) -> Expression:
    return Expression("number", leaf=float(value))


def _expression(value: Expression | float) -> Expression:
    return value if isinstance(value, Expression) else number(value)


def variable(name: str) -> Expression:
    return Expression("variable", leaf=name)


def vector(elements: Iterable[Expression]) -> Expression:
    return Expression("vector", tuple(elements))


def apply(operation: str, *arguments: Expression) -> Expression:
    """Return the node for one of the OPERATIONS on these `arguments`, or its value if they are all numbers.

    That value is found in floating point, so that not even 9^9^9 can take long.
    """
    constants = [argument.constant for argument in arguments]
    if None not in constants:
        with np.errstate(all="ignore"):
            return number(OPERATIONS[operation](*constants))
    return Expression(operation, arguments)


class Linearised(NamedTuple):
    """One program for several expressions. `results` are the positions of the instructions that give their values."""

    instructions: list[Instruction]
    results: list[int]


def linearise(expressions: Sequence[Expression]) -> Linearised:
    """List the nodes of the `expressions` in an order of evaluation, with equal subexpressions merged into one."""
    position_of_instruction: dict[Instruction, int] = {}
    position_of_node: dict[Expression, int] = {}
    stack = list(expressions)
    while stack:
        node = stack[-1]
        unlisted = [argument for argument in node.arguments if argument not in position_of_node]
        if unlisted:
            stack += unlisted
            continue
        stack.pop()
        inputs = tuple(position_of_node[argument] for argument in node.arguments)
        instruction = Instruction(node.operation, inputs, node.leaf)
        position_of_node[node] = position_of_instruction.setdefault(instruction, len(position_of_instruction))
    return Linearised(list(position_of_instruction), [position_of_node[node] for node in expressions])


def last_uses(program: Sequence[Instruction]) -> dict[int, int]:
    """Return, under the position of each instruction that others use, the position of the last one that does."""
    return {source: position for position, instruction in enumerate(program) for source in instruction.inputs}


def rebuilt(instruction: Instruction, arguments: Sequence[Expression]) -> Expression:
    """Return the node that does what the `instruction` does, but to these `arguments`."""
    if instruction.leaf is None:
        return apply(instruction.operation, *arguments)
    return Expression(instruction.operation, tuple(arguments), instruction.leaf)


def substitute_all(expressions: Sequence[Expression], variables: Mapping[str, Expression]) -> list[Expression]:
    """Return the `expressions` with each of these `variables` replaced by the expression given for it."""
    program, results = linearise(expressions)
    nodes: list[Expression] = []
    for instruction in program:
        if isinstance(instruction.leaf, str) and instruction.leaf in variables:
            nodes.append(variables[instruction.leaf])
        else:
            nodes.append(rebuilt(instruction, [nodes[source] for source in instruction.inputs]))
    return [nodes[position] for position in results]


def substitute(expression: Expression, variables: Mapping[str, Expression]) -> Expression:
    """Return the `expression` with each of these `variables` replaced by the expression given for it."""
    return substitute_all([expression], variables)[0]
