"""The smoothed indicator that a quantile's corrections take, and the test of whether a distribution allows it.

The indicator of P <= c differs between a fine and a coarse sample by 0 or 1. So the variance of its corrections is
proportional to |P_l - P_(l-1)|, while that of a smooth function's is proportional to the square. The first level keeps
the sharp indicator. Smoothing therefore errs only in the change of the distribution function F from the first level to
the last, and that by the fourth power of its width.

The length of a tail is its share of the samples over the density at the quantile.

P_l is a quantity's value on level l, and c is the *centre*, a guess at the quantile. A *correction* is a function's
value at P_l less that at P_(l-1).
"""

from dataclasses import dataclass

import numpy as np

from solvers.arrays import Floats
from solvers.models.statistics.floors import TINY
from solvers.models.statistics.histograms import EDGES, MIDDLES


@dataclass(frozen=True)
class _Smoothing:
    """How wide the smoothing is, and how it is tested. The values were chosen by trial, unless they are derived.

    `narrowest` may not change: a stored checkpoint resumes by repeating its run's decisions, and would lose its samples
    if those differed.
    """

    # In an exponential tail, smoothing moves a quantile by length (width / length)^4 / 504. The width is chosen to make
    # length (width / length)^4 so many tolerances, which keeps that error at 20 / 504 = 4% of the tolerance.
    tolerances: float = 20
    # The width is at most this share of the tail's length, so that an end of the distribution stays outside it. Without
    # it, the centre of a lognormal quantile never settled in 1 of 7 runs.
    widest: float = 0.8
    # A width below this share of the tolerance gains nothing, and the indicator then stays sharp.
    narrowest: float = 1 / 4
    # F is tested for roughness at these distances from the centre, in widths...
    tested_places: tuple[float, ...] = (-0.5, -0.25, 0.0, 0.25, 0.5)
    # ...and a change counts only beyond so many of its standard errors.
    standard_errors: float = 4


_SMOOTHING = _Smoothing()


def below(u: Floats) -> Floats:
    """Return the smoothed indicator of u <= 0. It is 1 up to u = -1, and 0 from u = 1.

    In between it is 1/2 - (45 u - 50 u^3 + 21 u^5) / 32, whose `density` has no first, second or third moment.
    """
    u = np.minimum(np.maximum(u, -1), 1)
    square = u * u
    return 0.5 - u * (45 / 32 + square * (21 / 32 * square - 50 / 32))


def density(u: Floats) -> Floats:
    """Return minus the derivative of `below`: 15 (1 - u^2) (3 - 7 u^2) / 32 for |u| < 1, and otherwise 0."""
    square = np.minimum(u * u, 1)
    return 15 / 32 * (1 - square) * (3 - 7 * square)


def widest(lengths: Floats, tolerances: Floats) -> Floats:
    """Return the widths of smoothing that suit these `tolerances` on quantiles, in tails of these `lengths`.

    A width of zero means no smoothing.
    """
    shares = (_SMOOTHING.tolerances * tolerances / np.maximum(lengths, TINY)) ** 0.25
    widths = lengths * np.minimum(shares, _SMOOTHING.widest)
    return np.where(widths > _SMOOTHING.narrowest * tolerances, widths, 0)


def is_rough(counts: Floats, width: float, allowed: float) -> bool:
    """Return whether smoothing clearly changes the F of a histogram, near its centre, by more than is `allowed`.

    `counts` are the samples in each bin. The bins' `EDGES` are measured from the centre, and `width` is in the same
    unit as they are. `allowed` is a probability.
    """
    next_edges = EDGES.searchsorted(width * np.array(_SMOOTHING.tested_places))
    places = EDGES[np.minimum(next_edges, len(EDGES) - 1)]
    offsets = MIDDLES - places[:, None]
    changes = np.where(offsets <= 0, 1.0, 0.0) - below(offsets / width)  # (places, bins), for one sample
    noise = np.sqrt(changes**2 @ counts)
    limit = _SMOOTHING.standard_errors * noise + allowed * max(counts.sum(), 1)
    return bool((np.abs(changes @ counts) > limit).any())
