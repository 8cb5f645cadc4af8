"""One time step of the system dx = a dt + b dW.

A *scheme* is a list with the next value of each variable. It is made of expressions in the variables, the time t, the
step h, and the increments w0, w1, ... of the Brownian motions over the step.
"""

import math
from collections.abc import Sequence
from functools import partial

from solvers.arrays import Floats
from solvers.expressions.calculus import along
from solvers.expressions.expression import Expression, apply, number, substitute_all, variable
from solvers.models.sde.problem import SDESystem

_ZERO = number(0)
_SINGULAR = ("sqrt", "^", "/", "log", "call")  # operations whose slopes can be infinite where their values are not
_CORRELATION_DIGITS = 14  # F F^T is rounded to so many, so that its zeros and ones are exact and drop out of formulas


def step(system: SDESystem) -> list[Expression]:
    """Return the system's own scheme. With g = b w and c = E[(g . grad) g] / h, for Ito's calculus it is

        Euler:     x + a h + g,
        Milstein:  x + a h + g + ((g . grad) g - c h) / 2,

    and Stratonovich's calculus adds c h / 2. Milstein's leaves out the Levy areas, which vanish if the noise commutes.
    """
    h = variable("h")
    g = noise(system, "w")
    zeros = [_ZERO] * len(g)
    c_weight = 0.0  # of c h / 2
    if system.stratonovich:
        c_weight += 1
    if system.milstein:
        c_weight -= 1
    c = _mean_noise_slopes(system) if c_weight else zeros
    g_grad_g = directional_derivatives(system, g, direction=g) if system.milstein else zeros

    scheme = []
    for i, name in enumerate(system.variables):
        correction = _zero_unless_finite(g_grad_g[i] + c[i] * (h * c_weight))
        scheme.append(variable(name) + system.drift[i] * h + g[i] + correction * 0.5)
    return scheme


def corrected(system: SDESystem, predicted: Sequence[Expression]) -> list[Expression]:
    """Return the scheme `predicted`, with its term a h replaced by the classical Runge-Kutta step for the drift.

    The last two stages start from the state that the noise has moved. The scheme has the weak order 2 if the noise is
    additive, and keeps the phase of an oscillation if the noise is small.
    """
    h = variable("h")
    before = [variable(name) for name in system.variables]
    with_noise = [x - a * h for x, a in zip(predicted, system.drift, strict=True)]

    def drift_at(start: Sequence[Expression], slopes: Sequence[Expression], share: float) -> list[Expression]:
        """Return the drift at the state start + slopes * share * h."""
        state = [x + slope * (h * share) for x, slope in zip(start, slopes, strict=True)]
        return substitute_all(system.drift, dict(zip(system.variables, state, strict=True)))

    k1 = system.drift
    k2 = drift_at(before, k1, 0.5)
    k3 = drift_at(with_noise, k2, 0.5)
    k4 = drift_at(with_noise, k3, 1.0)
    return [x + (k1[i] + k4[i] + (k2[i] + k3[i]) * 2.0) * (h / 6.0) for i, x in enumerate(with_noise)]


def noise(system: SDESystem, prefix: str) -> list[Expression]:
    """Return the vector b w, where the increment of motion j is the variable named `prefix` followed by j."""
    return [sum((b_ij * variable(f"{prefix}{j}") for j, b_ij in row.items()), _ZERO) for row in system.diffusion]


def directional_derivatives(
    system: SDESystem, expressions: Sequence[Expression], direction: Sequence[Expression]
) -> list[Expression]:
    """Return (direction . grad) of each expression. The direction has an entry for each variable."""
    rates = dict(zip(system.variables, direction, strict=True))
    return along(expressions, lambda name: rates.get(name, _ZERO))


def _mean_noise_slopes(system: SDESystem) -> list[Expression]:
    """Return c_i = sum over j and k of rho_jk (b_k . grad) b_ij, for the columns b_k of b and the correlation rho."""
    rho = (system.factor @ system.factor.T).round(_CORRELATION_DIGITS)
    columns: dict[int, dict[int, Expression]] = {}
    for i, row in enumerate(system.diffusion):
        for j, b_ij in row.items():
            columns.setdefault(j, {})[i] = b_ij

    def combined_columns(weights: Floats, name: str) -> Expression:
        """Return the named variable's entry of the sum over k of weights[k] b_k."""
        return sum((term * float(weights[k]) for k, term in system.diffusion_of(name).items()), _ZERO)

    c = [_ZERO] * len(system.variables)
    for j, column in columns.items():
        slopes = along(list(column.values()), partial(combined_columns, rho[j]))
        for i, slope in zip(column, slopes, strict=True):
            c[i] += slope
    return c


def _zero_unless_finite(correction: Expression) -> Expression:
    """Return the correction with zero in place of a value that is not finite, as that of sqrt(x) is at x = 0."""
    if not any(instruction.operation in _SINGULAR for instruction in correction.program):
        return correction
    is_finite = apply("<", apply("abs", correction), number(math.inf))
    return apply("where", is_finite, correction, _ZERO)
