"""Quantities that have no finite value. Their corrections may shrink slowly enough to pass for convergence."""

from collections.abc import Sequence

import numpy as np

from solvers.arrays import Floats
from solvers.errors import InputError
from solvers.expressions.expression import substitute
from solvers.problems.exclusions import Exclusions
from solvers.problems.random.equation import RandomEquation, values_at

_AT_POINT = 1e-9
_STEEP = 1e6  # a gradient at which an integrand shows its growth
_ROUNDING, _SHRINKS = 1e-9, 0.6  # of the flows; and the least by which an error of quadrature falls on a level


def refuse_infinite(random: RandomEquation, exclusions: Exclusions, probes: Floats) -> None:
    equation = random.typical
    for number in np.flatnonzero(exclusions.distance(probes) < _AT_POINT):
        reason = "is at a point source or at a jump in the boundary data, where u has no value"
        raise InputError(f"probes[{number}]", f"{reason}; move it, to the well's radius for example")
    ends = np.append(exclusions.jump_edges, equation.domain.edges.following[exclusions.jump_edges])
    for output in random.outputs:
        if output.part is not None and output.part[ends].any():
            place = equation.frame.describe(np.tile(exclusions.jumps, (2, 1))[output.part[ends]][0])
            raise InputError(
                output.key, f"is infinite, as the Dirichlet data jump at {place}; make them continuous there"
            )
        if output.integrand is None or not output.takes_gradient or not len(exclusions.points):
            continue
        slopes = _STEEP * np.array([[1.0], [2.0]])
        variables = equation.frame.variables(exclusions.points) | {"u": np.ones(()), "ux": slopes, "uy": 0.7 * slopes}
        sizes = np.abs(substitute(output.integrand, values_at(random.inputs, 1)).evaluate(variables) + 0 * slopes)
        if (growing := np.broadcast_to(sizes[1] > 3.99 * sizes[0], len(exclusions.points))).any():
            place = equation.frame.describe(exclusions.points[growing][0])
            raise InputError(output.key, f"is infinite, as the gradient is at {place}; leave that out with where(...)")


def refuse_imbalance(shares: Sequence[Floats]) -> None:
    """From the `shares` by which the same samples' data fail to balance on two levels."""
    coarse, fine = (float(each.max()) for each in shares)
    if fine > max(_ROUNDING, _SHRINKS * coarse):
        raise InputError(
            "boundary",
            "gives only fluxes, and c is zero, so every sample needs the integral of f to equal that of the flux "
            f"out. They differ by {fine:.1e} of their size. Balance them, or give a Dirichlet or a Robin condition",
        )
