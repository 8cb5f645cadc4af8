"""Smoothed indicators, which restore the decay of the level variances, and the width that keeps their error small."""

from functools import cache

import numpy as np
from numpy.polynomial import legendre

from solvers.arrays import Floats

_BINS = 8192
_WIDTHS = 0.5 ** np.arange(5)  # to try, as shares of the widest


@cache
def _step_series(order: int) -> Floats:
    """Legendre coefficients of the g with g(-1) = 1 and g(1) = 0 whose first `order` moments are the sharp step's."""
    sharp = np.array([(k + 0.5) * legendre.legval(0, legendre.legint(np.eye(k + 1)[k], lbnd=-1)) for k in range(order)])
    ends = legendre.legvander([-1, 1], order + 1)
    return np.append(sharp, np.linalg.solve(ends[:, order:], [1, 0] - ends[:, :order] @ sharp))


def share_below(x: Floats, edge: float, width: float, order: int) -> Floats:
    """g((x - edge) / width). With no width it is the indicator, which at the top wall takes in every particle."""
    values = (x < edge if edge < 1 else x <= 1).astype(float)
    near = np.abs(x - edge) < width
    values[near] = legendre.legval((x[near] - edge) / (width or 1), _step_series(order))
    return values


class Cloud:
    """A pilot's heights at one time, in a layer of unit height."""

    def __init__(self, heights: Floats, order: int) -> None:
        self._order, self._count, self._spread = order, len(heights), float(heights.std())
        self._shares = np.histogram(heights, _BINS, (0, 1))[0] / len(heights)
        self._centres = (np.arange(_BINS) + 0.5) / _BINS

    def least_shares(self, edges: Floats) -> Floats:
        """Of the particles between each edge and the next, less two standard errors."""
        shares = np.diff(np.interp(edges, np.linspace(0, 1, _BINS + 1), np.append(0, np.cumsum(self._shares))))
        return np.maximum(shares - 2 * np.sqrt(shares / self._count), 0)

    def error(self, edge: float, width: float) -> float:
        """A bound on the smoothing error: the change from halving the width, and two standard errors of it.

        Where the pilot has no particle, it allows for the share of one.
        """
        wide, narrow = (share_below(self._centres, edge, each, self._order) for each in (width, width / 2))
        change = abs(self._shares @ (wide - narrow)) + 2 * np.sqrt((self._shares @ (wide - narrow) ** 2) / self._count)
        return float(max(change, bool(width) / self._count) / (1 - 0.5 ** (self._order + 1)))

    def width(self, edge: float, allowed: float) -> float:
        """The error goes as width^(order + 1) while the density is smooth across the width: so not past a wall, and
        not beyond the scale of the cloud. A bound at any such width therefore gives one at all smaller widths."""
        widths = min(edge, 1 - edge, self._spread / 2) * _WIDTHS
        errors = np.array([self.error(edge, each) for each in widths])
        return float((widths * np.minimum(allowed / np.maximum(errors, 1e-300), 1) ** (1 / (self._order + 1))).max())
