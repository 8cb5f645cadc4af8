"""The formulas of a step that bounces off a Neumann or Robin wall, like a billiard ball.

Let d be what is left of a step at a wall with the outward normal n, and s = (n . d) / (n . a n). The step would end at
y outside, and goes to y' = y - 2 s a n instead. With n . (a grad u) + k u = v at the wall,

    u(y) - u(y') = 2 s (v - k (u(y) + u(y')) / 2),

but for terms of third order in the step, or of second order and mean zero. So the walk scores 2 s v / (1 + s k), and
its weight gains the factor (1 - s k) / (1 + s k).

The formulas take the coordinates, t and `label` at the wall. The control variate and its gradient there are the
variables `control` and `slope0`, `slope1`, ...

Here a is the diffusion matrix. A walk's *score* is what it adds to its sample of u, and its *weight* multiplies all
that it scores later. The *control variate* is a polynomial that is subtracted from u.
"""

import math
from typing import Any, NamedTuple

from solvers.expressions.expression import Expression, apply, number, variable
from solvers.models.points.conditions import robin_coefficient
from solvers.models.points.equation import PointEquation
from solvers.models.points.walks.vectors import Vector, dot, vector

FELT = 3.5  # an Euler step is taken never to go further toward a wall than so many deviations; that chance is 2e-4


class Bounce(NamedTuple):
    """What a wall does to a walk that meets it, as expressions or as their values on the lanes."""

    stops: Any  # not zero at a Dirichlet wall
    condition: Any  # the number of the boundary condition
    factor: Any  # of the walk's weight, if it goes on
    score: Any  # what it adds to its integral, if it goes on


def bounce_formulas(equation: PointEquation) -> tuple[Bounce, Vector]:
    """Return the bounce of a walk of the given `weight`, and the new rest of its step.

    The vector variables `n` and `d` are the normal and the old rest. A walk that stops keeps only the part of d that
    runs along the wall.
    """
    dimension = len(equation.variables)
    normal = vector("n", dimension)
    rest = vector("d", dimension)
    conormal = [dot(row, normal) for row in equation.a]
    depth = dot(normal, rest)
    s = depth / dot(normal, conormal)
    k, v = _robin_data(equation, conormal)
    share = 2 * s / apply("max", 1 + s * k, 2 * s * k)  # a step with s k > 1 is absorbed whole

    new_rest = []
    for axis in range(dimension):
        turn = apply("where", equation.stops, depth * normal[axis], 2 * s * conormal[axis])
        new_rest.append(rest[axis] - turn)
    bounce = Bounce(
        stops=equation.stops,
        condition=equation.which,
        factor=number(1) - share * k,
        score=variable("weight") * share * v,
    )
    return bounce, new_rest


def absorbed_ahead(
    equation: PointEquation, normal: Vector, distance: Expression, h: Expression
) -> tuple[Expression, Expression]:
    """Return the share of a walk that a Robin wall absorbs before an Euler step of the time h, and the score for that.

    A step that would end more than b = (n . a n) / k beyond the wall should take a negative weight, and is absorbed
    instead. This share makes up for it, so that a linear u keeps its mean, however large k is. It is m / (distance +
    b + m), where m is the mean of the step's excess over distance + b. In deviations of the step, with z for
    distance + b and the normal density phi and distribution Phi, m = phi(z) - z (1 - Phi(z)).
    """
    conormal = [dot(row, normal) for row in equation.a]
    k, v = _robin_data(equation, conormal)
    a_nn = dot(normal, conormal)
    z = (distance + a_nn / k) / apply("sqrt", 2 * a_nn * h)
    density = apply("exp", -0.5 * z * z) * math.tau**-0.5
    excess = density - 0.5 * z * (number(1) - apply("erf", z * 0.5**0.5))
    share = excess / (z + excess)
    felt = apply("<", z, number(FELT)) * apply(">", k, number(0))
    return apply("where", felt, share, number(0)), apply("where", felt, share * v / k, number(0))


def _robin_data(equation: PointEquation, conormal: Vector) -> tuple[Expression, Expression]:
    """Return k, and the wall's v for u less the control variate p, which is v - k p - (a n) . grad p."""
    k = robin_coefficient(equation)
    v = equation.by_condition(lambda condition: 0 if condition.coefficient is None else condition.value)
    return k, v - k * variable("control") - dot(conormal, vector("slope", len(conormal)))
