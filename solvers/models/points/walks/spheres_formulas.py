"""One step of a walk on spheres, as expressions: where it goes, and what it scores.

In coordinates in which a is a multiple of the identity, and with l^2 = -c / a, the solution in n dimensions has

    u(x) = E[u(x + r e)] / F(r) - r^2 / (2 n a) E[f(z) F(|z - x|) / F(s)^2]

for any ball of radius r in the domain. Here e is a random direction, s is r times the root of a uniform number, z is
uniform within s of x, and F(r) = 0F1(n / 2; l^2 r^2 / 4). The point z is taken on the step itself, at the share
sqrt(u0) u1^(1 / n) of it, for uniform numbers u0 and u1. A ball is free if no wall cuts it.

Besides the variables that each function names, the formulas take the fields of SphereSettings.

The equation is sum a_ij u_ij + c u = f, with constant a and c <= 0. The *peaks* are small boxes outside which |f| is at
most a *threshold*. The *features* are the places on the boundary near which u changes quickly.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from solvers.arrays import Floats
from solvers.expressions.expression import Expression, apply, number, variable
from solvers.models.points.conditions import robin_coefficient
from solvers.models.points.equation import PointEquation
from solvers.models.points.walks.vectors import TINY, Vector, at_point, dot, length, vector

# With l r at most 2, term k of F is at most 4^k / (2 k)!. The first that is left out is then under 4e-15.
_LONGEST_DECAY = 2.0
_SERIES_TERMS = 10


class SphereSettings(NamedTuple):
    """The lengths of one level, and the other numbers that are the same for all its walks."""

    shell: float  # a walk ends within this distance of a Dirichlet wall
    grading: float  # the least radius at a reflecting wall, over the length in which u may change there
    longest: float  # the most that this least radius can be
    slack: float  # that of the Geometry
    threshold: float  # that of the Peaks


class Jump(NamedTuple):
    """The ball of a step, as expressions or as their values on the lanes."""

    stops: Any  # not zero if the nearest wall is a Dirichlet one
    condition: Any  # the number of the boundary condition there
    radius: Any
    free: Any  # 1 if the ball is free, and otherwise 0
    share: Any  # of the step, at which f is taken


class Diffusion(NamedTuple):
    """A constant matrix a, as its `largest` eigenvalue times `shape` shape^T.

    `shape` maps the unit ball to an ellipsoid within it, from whose centre the exit law is that of a sphere.
    """

    largest: float
    shape: Floats

    @classmethod
    def of(cls, equation: PointEquation) -> "Diffusion":
        a = np.array([[entry.constant for entry in row] for row in equation.a])
        largest = float(np.linalg.eigvalsh(a)[-1])
        return cls(largest, np.linalg.cholesky(a / largest))


def jump_formulas(equation: PointEquation) -> tuple[Jump, Vector]:
    """Return the ball of the next step, and that step.

    The coordinates and `label` are those of the nearest wall, at the given `distance`. `scale` is the length over which
    the features let u change. `u0` and `u1` are uniform, and the vector `e` has standard normals.
    """
    dimension = len(equation.variables)
    diffusion = Diffusion.of(equation)
    free_radius = apply("max", variable("distance") - 2 * variable("slack"), number(0))
    radius = free_radius
    if equation.reflects:
        # At a Robin wall, u also changes over the length a / k.
        shortest_axis = np.linalg.svd(diffusion.shape)[1][-1]
        robin_length = number(diffusion.largest * shortest_axis) / (robin_coefficient(equation) + TINY)
        scale = apply("min", variable("scale"), robin_length)
        graded = apply("min", variable("grading") * scale, variable("longest"))
        least_radius = apply("max", graded, variable("shell"))
        radius = apply("where", equation.stops, free_radius, apply("max", free_radius, least_radius))
    if equation.c.constant:
        radius = apply("min", radius, number(_LONGEST_DECAY * math.sqrt(-diffusion.largest / equation.c.constant)))

    normals = vector("e", dimension)
    stretch = radius / length(normals)
    step = [stretch * dot(normals, row) for row in diffusion.shape.tolist()]
    jump = Jump(
        stops=equation.stops,
        condition=equation.which if equation.reflects else number(0),
        radius=radius,
        free=apply("<=", radius, free_radius),
        share=apply("sqrt", variable("u0")) * apply("^", variable("u1"), number(1 / dimension)),
    )
    return jump, step


def score_formulas(equation: PointEquation) -> tuple[Expression, Expression]:
    """Return what the step scores for a unit weight, and the factor 1 / F(r) of the weight.

    The coordinates are those of z, and `p0` is the equation's operator on the control variate there. `radius`, `free`,
    `share` and `u0` are those of the jump. In a free ball, f is clipped to the threshold of the peaks, and `_peak_gain`
    makes up for the rest.
    """
    dimension = len(equation.variables)
    varies = equation.f.constant is None
    radius_square = variable("radius") * variable("radius")
    source = apply("where", variable("free"), _clipped(equation.f), equation.f) if varies else equation.f

    growth_to_z = _growth(equation, radius_square * variable("share") * variable("share"))
    growth_to_s = _growth(equation, radius_square * variable("u0"))
    decay = growth_to_z / (growth_to_s * growth_to_s)
    time_per_square = 1 / (2 * dimension * Diffusion.of(equation).largest)
    score = (variable("p0") - source) * decay * radius_square * time_per_square
    if varies and dimension <= 3:
        score -= _peak_gain(equation)
    return score, number(1) / _growth(equation, radius_square)


def _peak_gain(equation: PointEquation) -> Expression:
    """Return a sample of the integral, over a free ball, of Green's function times what f has beyond the threshold.

    The ball's centre is the vector `centre`. The vector `peak` is drawn from the peaks, with the `inverse_density`,
    which is 0 if there are none. So a small source counts without being hit.

    At the distance d, Green's function is the integral of F(d) / (a F(s)^2 A(s)) over s from d to the radius, where A
    is the area of a sphere. The uniform number `u2` picks one s, with a density in proportion to 1 / A.
    """
    dimension = len(equation.variables)
    diffusion = Diffusion.of(equation)
    radius = variable("radius")
    uniform = variable("u2")
    one = number(1)
    offset = [peak - x for peak, x in zip(vector("peak", dimension), vector("centre", dimension), strict=True)]
    d = length([dot(offset, row) for row in np.linalg.inv(diffusion.shape).tolist()])

    # `green` begins as the integral of 1 / A.
    if dimension == 1:
        green = (radius - d) * 0.5
        s = d + uniform * (radius - d)
    elif dimension == 2:
        green = apply("log", radius / d) * (1 / math.tau)
        s = d * apply("^", radius / d, uniform)
    else:
        green = (one / d - one / radius) * (0.5 / math.tau)
        s = one / (uniform / d + (one - uniform) / radius)
    growth_to_s = _growth(equation, s * s)
    green *= _growth(equation, d * d) / (growth_to_s * growth_to_s)

    f = at_point(equation.f, equation.variables, "peak")
    inverse_density = variable("inverse_density")
    normalisation = float(1 / (diffusion.largest * np.linalg.det(diffusion.shape)))
    gain = (f - _clipped(f)) * green * inverse_density * normalisation
    in_ball = variable("free") * apply("<", d, radius) * apply(">", inverse_density, number(0))
    return apply("where", in_ball, gain, number(0))


def _clipped(value: Expression) -> Expression:
    """Return the value, limited to plus or minus the threshold of the peaks."""
    threshold = variable("threshold")
    return apply("max", apply("min", value, threshold), apply("negate", threshold))


def _growth(equation: PointEquation, square: Expression) -> Expression:
    """Return F at the radius with this `square`, from its power series by Horner's rule."""
    l_squared = -(equation.c.constant or 0) / Diffusion.of(equation).largest
    half_dimension = len(equation.variables) / 2
    total = number(1)
    for k in range(_SERIES_TERMS, 0, -1):
        total = 1 + total * square * (l_squared / (4 * k * (half_dimension + k - 1)))
    return total
