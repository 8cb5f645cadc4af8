"""Expressions to functions on lanes, for kernels to inline.

The source that is run here is made of our own templates and of numbered names. Nothing that a user typed is in it.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache
from typing import Any

from solvers.expressions.expression import COMPARISONS, Expression, Instruction, linearise
from solvers.kernels import lanes, mathematics
from solvers.kernels.jit import inline, rename

# Each with its rough cost in vector instructions.
TEMPLATES = {
    **{symbol: (f"{{0}} {symbol} {{1}}", 1) for symbol in "+-*"},
    **{symbol: (f"truth({{0}} {symbol} {{1}}, {{0}})", 1) for symbol in COMPARISONS},
    "/": ("{0} / {1}", 6),
    "^": ("power({0}, {1})", 50),
    "negate": ("0 - {0}", 1),
    "and": ("truth(({0} != 0) & ({1} != 0), {0})", 1),
    "or": ("truth(({0} != 0) | ({1} != 0), {0})", 1),
    "not": ("truth({0} == 0, {0})", 1),
    "where": ("where({0} != 0, {1}, {2})", 1),
    "min": ("smaller({0}, {1})", 3),
    "max": ("larger({0}, {1})", 3),
    "abs": ("absolute({0})", 1),
    "floor": ("lanes.floor({0})", 1),
    "sign": ("where({0} > 0, 1.0, where({0} < 0, -1.0, {0}))", 2),
    "mod": ("{0} - {1} * lanes.floor({0} / {1})", 8),
    "erf": ("erf({0})", 90),
    "sqrt": ("sqrt({0})", 8),
    "cos": ("cos_sin({0})[0]", 15),
    "sin": ("cos_sin({0})[1]", 15),
    "acosh": ("log({0} + sqrt({0} - 1) * sqrt({0} + 1))", 40),
    "atanh": ("0.5 * log((1 + {0}) / (1 - {0}))", 30),
    "atan2": ("atan2({0}, {1})", 300),
    **{name: (f"{name}({{0}})", 25) for name in ("exp", "log", "tan")},
    **{name: (f"{name}({{0}})", 50) for name in ("sinh", "cosh", "tanh", "asinh")},
    **{name: (f"lanes.{name}({{0}})", 300) for name in ("asin", "acos", "atan")},
}
_LARGEST_PRODUCT = 16  # whole powers up to this are multiplied out


@dataclass(frozen=True)
class LaneCode:
    """`function(constants, variables)` maps a tuple of lanes to a tuple of lanes.

    The constants are passed in, so expressions that differ only in their numbers share their `source`, and one
    compiled kernel serves a whole sweep over a parameter.
    """

    function: Any
    constants: tuple[float, ...]
    source: str
    cost: int


def lane_code(expressions: Sequence[Expression], variables: Sequence[str]) -> LaneCode:
    program, results = linearise(expressions)
    constants, lines, cost = [0.0], [], 0  # never empty: numba cannot type an empty tuple of numbers
    for position, each in enumerate(program):
        if isinstance(each.leaf, str):
            text = f"variables[{variables.index(each.leaf)}]"
        elif each.leaf in (0, 1):
            text = f"like(variables[0], {int(each.leaf == 1)})"
        elif isinstance(each.leaf, float):
            text = f"like(variables[0], constants[{len(constants)}])"
            constants.append(each.leaf)
        else:
            template, instructions = _power(each, program) or TEMPLATES[each.operation]
            text, cost = template.format(*(f"v{source}" for source in each.inputs)), cost + instructions
        lines.append(f"    v{position} = {text}\n")
    returned = "".join(f"v{position}, " for position in results)
    source = f"def formulas(constants, variables):\n{''.join(lines)}    return ({returned})\n"
    return LaneCode(_formulas(source), tuple(constants), source, cost)


def quarters(exponent: object) -> tuple[int, int] | None:
    """The whole part and the further quarters of a constant exponent's size, if the power needs no logarithm."""
    if not isinstance(exponent, float) or not 0 < abs(exponent) <= _LARGEST_PRODUCT or 4 * exponent % 1:
        return None
    return divmod(int(4 * abs(exponent)), 4)


def _power(instruction: Instruction, program: list[Instruction]) -> tuple[str, int] | None:
    exponent: Any = program[instruction.inputs[1]].leaf if instruction.operation == "^" else None
    if (parts := quarters(exponent)) is None:
        return None
    factors = ["{0}"] * parts[0] + ["sqrt({0})"] * (parts[1] // 2) + ["sqrt(sqrt({0}))"] * (parts[1] % 2)
    product, cost = " * ".join(factors), len(factors) + 8 * parts[1].bit_count()
    return (product, cost) if exponent > 0 else (f"1 / ({product})", cost + 6)


def define(source: str, name: str) -> Any:
    """The function of this `name` in generated `source`, which may use the expression language's functions."""
    namespace: dict[str, Any] = dict(vars(mathematics), lanes=lanes)
    exec(source, namespace)
    return rename(namespace[name], source)


@cache
def _formulas(source: str) -> Any:
    return inline(define(source, "formulas"))
