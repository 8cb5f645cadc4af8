"""Expressions as Python source for numba, to be inlined in compiled kernels.

The generated functions work on *lanes*: short vectors with one number for each of several samples, which the processor
handles in one instruction.

The source that is run here is made of our own templates and of numbered names. Nothing that a user typed is in it.

A *program* lists the nodes of some expressions as instructions, in the order of evaluation.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache
from typing import Any, NamedTuple

from solvers.expressions.expression import COMPARISONS, Expression, Instruction, linearise
from solvers.kernels import lanes, mathematics
from solvers.kernels.jit import inline, rename


class Template(NamedTuple):
    """The source of one operation on the arguments {0}, {1} and {2}, and its rough cost in vector instructions."""

    source: str
    cost: int


# The functions that these call are those of `kernels/mathematics.py`, and of `kernels/lanes.py` under its name.
TEMPLATES = {
    "+": Template("{0} + {1}", cost=1),
    "-": Template("{0} - {1}", cost=1),
    "*": Template("{0} * {1}", cost=1),
    **{symbol: Template(f"truth({{0}} {symbol} {{1}}, {{0}})", cost=1) for symbol in COMPARISONS},
    "/": Template("{0} / {1}", cost=6),
    "^": Template("power({0}, {1})", cost=50),
    "negate": Template("0 - {0}", cost=1),
    "and": Template("truth(({0} != 0) & ({1} != 0), {0})", cost=1),
    "or": Template("truth(({0} != 0) | ({1} != 0), {0})", cost=1),
    "not": Template("truth({0} == 0, {0})", cost=1),
    "where": Template("where({0} != 0, {1}, {2})", cost=1),
    "min": Template("smaller({0}, {1})", cost=3),
    "max": Template("larger({0}, {1})", cost=3),
    "abs": Template("absolute({0})", cost=1),
    "floor": Template("lanes.floor({0})", cost=1),
    "sign": Template("where({0} > 0, 1.0, where({0} < 0, -1.0, {0}))", cost=2),
    "mod": Template("{0} - {1} * lanes.floor({0} / {1})", cost=8),
    "erf": Template("erf({0})", cost=90),
    "sqrt": Template("sqrt({0})", cost=8),
    "cos": Template("cos_sin({0})[0]", cost=15),
    "sin": Template("cos_sin({0})[1]", cost=15),
    "acosh": Template("log({0} + sqrt({0} - 1) * sqrt({0} + 1))", cost=40),
    "atanh": Template("0.5 * log((1 + {0}) / (1 - {0}))", cost=30),
    "atan2": Template("atan2({0}, {1})", cost=300),
    "exp": Template("exp({0})", cost=25),
    "log": Template("log({0})", cost=25),
    "tan": Template("tan({0})", cost=25),
    "sinh": Template("sinh({0})", cost=50),
    "cosh": Template("cosh({0})", cost=50),
    "tanh": Template("tanh({0})", cost=50),
    "asinh": Template("asinh({0})", cost=50),
    "asin": Template("lanes.asin({0})", cost=300),
    "acos": Template("lanes.acos({0})", cost=300),
    "atan": Template("lanes.atan({0})", cost=300),
}
# Powers up to this are multiplied out. With their roots and a division they still cost less than the general power.
_LARGEST_PRODUCT = 16


@dataclass(frozen=True)
class LaneCode:
    """Some expressions as one function for kernels to inline.

    Attributes:
        function: `function(constants, variables)` takes a tuple of lanes, one for each variable, and returns a tuple
            with one for each expression.
        constants: The numbers in the expressions. As they are passed in, expressions that differ only in their numbers
            share their `source`, and one compiled kernel serves a whole sweep over a parameter.
        source: The Python text of the function.
        cost: About how many vector instructions one call takes.
    """

    function: Any
    constants: tuple[float, ...]
    source: str
    cost: int


def lane_code(expressions: Sequence[Expression], variables: Sequence[str]) -> LaneCode:
    """Generate the function that computes the `expressions` from the `variables`, which it takes in this order."""
    program, results = linearise(expressions)
    constants = [0.0]  # never empty: numba cannot type an empty tuple of numbers
    cost = 0
    lines = ["def formulas(constants, variables):"]
    for position, instruction in enumerate(program):
        leaf = instruction.leaf
        if isinstance(leaf, str):
            value = f"variables[{variables.index(leaf)}]"
        elif isinstance(leaf, float) and leaf in (0, 1):  # written out, so that the compiler can simplify
            value = f"like(variables[0], {int(leaf)})"
        elif isinstance(leaf, float):
            value = f"like(variables[0], constants[{len(constants)}])"
            constants.append(leaf)
        else:
            template = _template(instruction, program)
            value = template.source.format(*(f"v{source}" for source in instruction.inputs))
            cost += template.cost
        lines.append(f"    v{position} = {value}")
    returned = "".join(f"v{position}, " for position in results)
    lines.append(f"    return ({returned})")
    source = "\n".join(lines) + "\n"
    return LaneCode(function=_inlined_formulas(source), constants=tuple(constants), source=source, cost=cost)


def power_factors(exponent: object) -> list[int] | None:
    """Write x^|exponent| as a product of x and its repeated square roots. Return the number of roots in each factor.

    So the exponent 2.75 gives [0, 0, 1, 2], for x x sqrt(x) sqrt(sqrt(x)). Return None unless it is a float that is a
    small multiple of a quarter, and not zero.
    """
    if not isinstance(exponent, float) or not 0 < abs(exponent) <= _LARGEST_PRODUCT:
        return None
    whole, fraction = divmod(abs(exponent), 1)
    roots = {0.0: [], 0.25: [2], 0.5: [1], 0.75: [1, 2]}.get(fraction)
    if roots is None:
        return None
    return [0] * int(whole) + roots


def _template(instruction: Instruction, program: list[Instruction]) -> Template:
    """Return the template for an `instruction` of the `program`. A simple power gets one that needs no logarithm."""
    if instruction.operation != "^":
        return TEMPLATES[instruction.operation]
    exponent: Any = program[instruction.inputs[1]].leaf
    factors = power_factors(exponent)
    if factors is None:
        return TEMPLATES["^"]
    with_roots = ("{0}", "sqrt({0})", "sqrt(sqrt({0}))")
    product = " * ".join(with_roots[roots] for roots in factors)
    rooted_factors = len(factors) - factors.count(0)
    cost = TEMPLATES["*"].cost * len(factors) + TEMPLATES["sqrt"].cost * rooted_factors
    if exponent > 0:
        return Template(product, cost)
    return Template(f"1 / ({product})", cost + TEMPLATES["/"].cost)


def define(source: str, name: str) -> Any:
    """Run generated `source`, which may call what the templates call, and return its function of this `name`."""
    namespace: dict[str, Any] = dict(vars(mathematics), lanes=lanes)
    exec(source, namespace)
    return rename(namespace[name], source)


@cache
def _inlined_formulas(source: str) -> Any:
    """Return the `function` of a `LaneCode` from its `source`. The same source gives the same object."""
    return inline(define(source, "formulas"))
