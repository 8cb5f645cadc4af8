"""One step of an SDE, as expressions in the time t, the step h, the state and the increments w0, w1, ..."""

from collections.abc import Sequence

from solvers.expressions.calculus import along
from solvers.expressions.expression import Expression, apply, number, substitute_all, variable
from solvers.models.sde.problem import SDESystem

_ZERO = number(0)
_SINGULAR = ("sqrt", "^", "/", "log", "call")  # whose slopes can be infinite where their values are not


def step(system: SDESystem) -> list[Expression]:
    """The next state. With g = b w and c = E[(g . grad) g] / h, for Ito's calculus that is

        Euler:     x + a h + g,
        Milstein:  x + a h + g + ((g . grad) g - c h) / 2,

    and Stratonovich's adds c h / 2. Milstein's leaves out the Levy areas, which vanish if the noise commutes.
    """
    h, moves = variable("h"), noise(system, "w")
    weight = float(system.stratonovich) - float(system.milstein)
    means = _mean_corrections(system) if weight else [_ZERO] * len(moves)
    corrections = moved_along(system, moves, moves) if system.milstein else [_ZERO] * len(moves)
    return [
        variable(name) + drift * h + move + _finite(correction + mean * (h * weight)) * 0.5
        for name, drift, move, correction, mean in zip(
            system.variables, system.drift, moves, corrections, means, strict=True
        )
    ]


def corrected(system: SDESystem, predicted: Sequence[Expression]) -> list[Expression]:
    """With the drift by the classical Runge-Kutta method. Its last two stages take the noise of the `predicted` state.

    That has the weak order 2 if the noise is additive, and keeps the phase of an oscillation if the noise is small.
    """
    h, before = variable("h"), [variable(name) for name in system.variables]
    shaken = [x - a * h for x, a in zip(predicted, system.drift, strict=True)]
    stages = [system.drift]
    for start, share in ((before, 0.5), (shaken, 0.5), (shaken, 1.0)):
        ahead = (x + a * (h * share) for x, a in zip(start, stages[-1], strict=True))
        stages.append(substitute_all(system.drift, dict(zip(system.variables, ahead, strict=True))))
    return [x + (a + d + (b + c) * 2.0) * (h / 6.0) for x, a, b, c, d in zip(shaken, *stages, strict=True)]


def noise(system: SDESystem, prefix: str) -> list[Expression]:
    """b w, for increments whose names have this prefix."""
    return [sum((each * variable(f"{prefix}{j}") for j, each in row.items()), _ZERO) for row in system.diffusion]


def moved_along(system: SDESystem, expressions: Sequence[Expression], moves: Sequence[Expression]) -> list[Expression]:
    """(moves . grad) of each expression."""
    direction = dict(zip(system.variables, moves, strict=True))
    return along(expressions, lambda name: direction.get(name, _ZERO))


def _mean_corrections(system: SDESystem) -> list[Expression]:
    """c_i = sum over j and k of rho_jk (b_k . grad) b_ij, for the columns b_k of b and the correlation rho."""
    correlation, rows = system.factor @ system.factor.T, dict(zip(system.variables, system.diffusion, strict=True))
    columns: dict[int, dict[int, Expression]] = {}
    for i, row in enumerate(system.diffusion):
        for j, each in row.items():
            columns.setdefault(j, {})[i] = each
    totals = [_ZERO] * len(rows)
    for j, column in columns.items():

        def direction(name: str, j: int = j) -> Expression:
            return sum((each * float(correlation[j, k].round(14)) for k, each in rows.get(name, {}).items()), _ZERO)

        for i, slope in zip(column, along(list(column.values()), direction), strict=True):
            totals[i] += slope
    return totals


def _finite(correction: Expression) -> Expression:
    """Zero in place of what is not finite, as at the edge of a coefficient's domain."""
    if not any(each.operation in _SINGULAR for each in correction.program):
        return correction
    return apply("where", apply("<", apply("abs", correction), number(float("inf"))), correction, _ZERO)
