"""One Euler step of a walk in any dimension, as expressions.

A walk X of the weight Y runs backward in the PDE's time t. With the control variate p, a step of the time h is

    X += b h + sigma dW,    t -= h,    Y *= exp(c h),    integral += Y (operator on p - f) h,

where sigma sigma^T = 2 a. It stops within SHIFT |sigma^T n| sqrt(h) of a Dirichlet wall whose normal is n, which is
Gobet and Menozzi's shift. Near a Robin wall, a share of it is absorbed before the step.

Besides the coordinates and t, the formulas take these variables:

    h, w                the length of the step, and the vector dW
    weight, cutoff      Y, and the weight at which the walk is dropped
    counted_weight      the weight with which it scores, under Russian roulette
    integral            what it has scored so far
    p0, p1, ...         the polynomials of the Operator, at X
    distance, label     those of the nearest wall, if the walk is traced
    foot                the vector that is the nearest point of that wall
    control, slope      p and the vector of its gradient, at that point
    now, pace           the PDE's time and its change for each reading, if t and h are in readings of a Clock

A walk is *traced* if its steps are followed from wall to wall. Under *Russian roulette*, walks of small weight are
dropped at random, and the rest count for more. A Clock maps even *readings* to uneven times, if the walks are
*clocked*.
"""

from typing import Any, NamedTuple

from solvers.expressions.expression import Expression, apply, number, substitute_all, variable
from solvers.geometry.domains import Ball, Box
from solvers.models.points.conditions import has_robin_wall
from solvers.models.points.control import Operator
from solvers.models.points.equation import PointEquation
from solvers.models.points.walks.reflection import absorbed_ahead
from solvers.models.points.walks.vectors import Vector, at_point, dot, length, names, vector
from solvers.walks.endings import SHIFT


class Outcome(NamedTuple):
    """What becomes of a walk in its next step, as expressions or as their values on the lanes."""

    margin: Any  # the walk takes the step only if this is positive, and otherwise stops
    condition: Any  # the number of the boundary condition at the nearest wall
    time: Any  # after the step, as are the next two
    weight: Any
    integral: Any


def is_traced(equation: PointEquation) -> bool:
    """Return whether the steps need a Tracer. In a box or a ball with only Dirichlet walls, the formulas do it all."""
    return equation.reflects or not isinstance(equation.domain, Box | Ball)


def step_formulas(equation: PointEquation, operator: Operator, clocked: bool) -> tuple[Outcome, Vector]:
    """Return the outcome of the next step, and the change that it makes in X."""
    dimension = len(equation.variables)
    h = variable("h")
    noise = vector("w", dimension)
    step = []
    for drift, sigma_row in zip(equation.drift, equation.sigma, strict=True):
        change = drift * h
        for entry, dw in zip(sigma_row, noise, strict=False):  # sigma is lower triangular
            change += entry * dw
        step.append(change)

    margin, *other_margins = [*_wall_margins(equation), variable("weight") - variable("cutoff")]
    for other in other_margins:
        margin = apply("min", margin, other)
    condition = _at_foot(equation, equation.which) if equation.reflects else number(0)

    absorbed, score = _absorbed_by_nearest_wall(equation)
    weight = variable("weight") * apply("exp", equation.c * h) * (number(1) - absorbed)
    score += (operator.formula - equation.f) * h * (number(1) - absorbed)
    integral = variable("integral") + score * variable("counted_weight")

    if clocked:
        pace = variable("pace")
        in_true_time = {"t": variable("now"), "h": h * pace}
        for name in names("w", dimension):
            in_true_time[name] = variable(name) * apply("sqrt", pace)
        formulas = [margin, condition, weight, integral, *step]
        margin, condition, weight, integral, *step = substitute_all(formulas, in_true_time)
    if equation.end is not None:
        margin = apply("min", margin, variable("t") - 0.5 * h)  # the half allows for rounding in t
    return Outcome(margin=margin, condition=condition, time=variable("t") - h, weight=weight, integral=integral), step


def _wall_margins(equation: PointEquation) -> list[Expression]:
    """Return how far a walk is from each wall that could stop it, less the shift."""
    domain = equation.domain
    position = [variable(name) for name in equation.variables]
    if is_traced(equation):
        margin = variable("distance") - _shift(equation, dict(enumerate(_toward_foot(equation))))
        return [apply("where", _at_foot(equation, equation.stops), margin, number(1))]
    if isinstance(domain, Ball):
        offset = [x - centre for x, centre in zip(position, domain.center, strict=True)]
        return [number(domain.radius) - length(offset) - _shift(equation, dict(enumerate(_unit(offset))))]
    margins = []
    for axis, (x, low, high) in enumerate(zip(position, *domain.bounds, strict=True)):
        gap = apply("min", x - low, number(high) - x)
        margins.append(gap - _shift(equation, {axis: number(1)}))
    return margins


def _shift(equation: PointEquation, normal: dict[int, Expression]) -> Expression:
    """Return SHIFT |sigma^T n| sqrt(h), for the `normal` n that has these components, by axis, and otherwise zeros."""
    variance = number(0)
    for column in range(len(equation.variables)):
        rows = [row for row in normal if row >= column]  # sigma is lower triangular
        component = dot([normal[row] for row in rows], [equation.sigma[row][column] for row in rows])
        variance += component * component
    return SHIFT * apply("sqrt", variance * variable("h"))


def _absorbed_by_nearest_wall(equation: PointEquation) -> tuple[Expression, Expression]:
    """Return the share of the walk that a Robin wall absorbs before the step, and the score for that."""
    if not has_robin_wall(equation):
        return number(0), number(0)
    dimension = len(equation.variables)
    formulas = absorbed_ahead(equation, vector("n", dimension), variable("distance"), variable("h"))
    # The wall's data are taken at the foot. The normal goes in only after that, as it depends on the walk's position.
    at_foot = [_at_foot(equation, formula) for formula in formulas]
    share, score = substitute_all(at_foot, dict(zip(names("n", dimension), _toward_foot(equation), strict=True)))
    return share, score


def _at_foot(equation: PointEquation, formula: Expression) -> Expression:
    """Return the formula taken at the nearest point of the boundary, in place of the walk's position."""
    return at_point(formula, equation.variables, "foot")


def _toward_foot(equation: PointEquation) -> Vector:
    """Return the unit vector from the walk to the nearest point of the boundary, which is the outward normal there."""
    foot = vector("foot", len(equation.variables))
    return _unit([component - variable(name) for component, name in zip(foot, equation.variables, strict=True)])


def _unit(components: Vector) -> Vector:
    inverse_length = number(1) / length(components)
    return [component * inverse_length for component in components]
