"""Smoothed indicators, which restore the decay of the level variances, and the width that keeps their error small.

The indicator of x < edge is replaced by g((x - edge) / width). Here g is 1 below -1 and 0 above 1, and between them it
is a polynomial with the same first `order` moments as the sharp step. If the particles' density is smooth, the error
in the mean then goes as width^(order + 1). Heights are in a layer of unit height.

A *pilot* is a few first particles, whose heights stand in for the density.
"""

from dataclasses import dataclass
from functools import cache

import numpy as np
from numpy.polynomial import legendre

from solvers.arrays import Floats


@dataclass(frozen=True)
class _Tuning:
    """How a pilot bounds the error of smoothing. The values were chosen by trial.

    `standard_errors` and `widest` may not change: a stored checkpoint resumes by repeating its run's decisions, and
    would lose its samples if those differed.
    """

    bins: int = 8192  # of the pilot's histogram, which stands in for its particles
    standard_errors: int = 2  # the margin that is allowed for the pilot's own sampling error
    widest: float = 0.5  # the largest width, over the cloud's standard deviation: the density is smooth on that scale
    widths: int = 5  # so many are tried, each half the one before


_TUNING = _Tuning()


@cache
def _smoothed_step(order: int) -> Floats:
    """Return the Legendre coefficients of g, whose degree is order + 1."""
    # Equal moments mean equal coefficients: (k + 1/2) times the integral of P_k from -1 to 0.
    lower = np.empty(order)
    for k in range(order):
        antiderivative = legendre.legint(np.eye(k + 1)[k], lbnd=-1)
        lower[k] = (k + 0.5) * legendre.legval(0, antiderivative)
    # The last two coefficients make g(-1) = 1 and g(1) = 0.
    at_ends = legendre.legvander([-1, 1], order + 1)
    last_two = np.linalg.solve(at_ends[:, order:], [1, 0] - at_ends[:, :order] @ lower)
    return np.append(lower, last_two)


def share_below(x: Floats, edge: float, width: float, order: int) -> Floats:
    """Return g((x - edge) / width). With no width it is the indicator, which at the top wall counts every particle."""
    below = x < edge if edge < 1 else x <= 1
    values = below.astype(float)
    if width:
        near = np.abs(x - edge) < width
        values[near] = legendre.legval((x[near] - edge) / width, _smoothed_step(order))
    return values


class Cloud:
    """The heights of a pilot's particles at one time, from which smoothing of this `order` is judged."""

    def __init__(self, heights: Floats, order: int) -> None:
        self._order = order
        self._count = len(heights)
        self._deviation = float(heights.std())
        counts, _ = np.histogram(heights, _TUNING.bins, (0, 1))
        self._shares = counts / len(heights)
        self._centres = (np.arange(_TUNING.bins) + 0.5) / _TUNING.bins

    def least_shares(self, edges: Floats) -> Floats:
        """Return a low estimate of the share of the particles between each edge and the next."""
        bin_edges = np.linspace(0, 1, _TUNING.bins + 1)
        below_bin_edges = np.append(0, np.cumsum(self._shares))
        shares = np.diff(np.interp(edges, bin_edges, below_bin_edges))
        return np.maximum(shares - _TUNING.standard_errors * np.sqrt(shares / self._count), 0)

    def error(self, edge: float, width: float) -> float:
        """Return a bound on the error that smoothing to this width makes in the share below the edge.

        Halving the width removes all but 2^-(order + 1) of the error, so the bound follows from that change.
        """
        if not width:
            return 0.0
        wide = share_below(self._centres, edge, width, self._order)
        narrow = share_below(self._centres, edge, width / 2, self._order)
        mean_change = self._shares @ (wide - narrow)
        standard_error = np.sqrt((self._shares @ (wide - narrow) ** 2) / self._count)
        change = abs(mean_change) + _TUNING.standard_errors * standard_error
        one_particle = 1 / self._count  # is allowed for where the pilot has none
        return float(max(change, one_particle) / (1 - 0.5 ** (self._order + 1)))

    def width(self, edge: float, allowed: float) -> float:
        """Return the largest width at this edge whose error is within what is `allowed`.

        The error goes as width^(order + 1) while the density is smooth across the width: so not past a wall, and not
        beyond the scale of the cloud. A bound at any such width therefore gives one at all smaller widths.
        """
        widest = min(edge, 1 - edge, _TUNING.widest * self._deviation)
        widths = widest * 0.5 ** np.arange(_TUNING.widths)
        errors = np.array([self.error(edge, width) for width in widths])
        reductions = np.divide(allowed, errors, out=np.ones(len(errors)), where=errors > allowed)
        return float((widths * reductions ** (1 / (self._order + 1))).max())
