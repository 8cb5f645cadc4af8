"""The smoothed indicator that a quantile's corrections take, and the test of whether a distribution allows it.

A sharp indicator differs between a fine and a coarse sample by 0 or 1, so its corrections have the variance |P_l -
P_(l-1)|, and a smooth one's the square of that. The first level stays sharp. So the smoothing errs only by what it does
to the change in F from the first level to the last, and that by the fourth power of its width.
"""

import numpy as np

from solvers.arrays import Floats
from solvers.models.statistics.histograms import EDGES

_WIDEST = 0.8  # of the tail's length, so that an end of the distribution stays outside
_FOURTH = 20  # in an exponential tail the error is length (width / length)^4 / 504; this keeps it 4% of the tolerance
_TESTED, _ERRORS = np.linspace(-0.5, 0.5, 5), 4  # places, in widths; and standard errors


def below(u: Floats) -> Floats:
    """1 up to u = -1, and 0 from u = 1. In between it has the first four moments of the sharp step."""
    u = np.minimum(np.maximum(u, -1), 1)
    square = u * u
    return 0.5 - u * (45 / 32 + square * (21 / 32 * square - 50 / 32))


def density(u: Floats) -> Floats:
    """Minus its slope."""
    square = np.minimum(u * u, 1)
    return 15 / 32 * (1 - square) * (3 - 7 * square)


def widest(lengths: Floats, tolerances: Floats) -> Floats:
    """For tails of these `lengths`: their shares over the density at the quantile. Zero is for no smoothing."""
    widths = lengths * np.minimum((_FOURTH * tolerances / np.maximum(lengths, 1e-300)) ** 0.25, _WIDEST)
    return np.where(widths > tolerances / 4, widths, 0)


def is_rough(counts: Floats, width: float, allowed: float) -> bool:
    """Whether smoothing clearly changes the F of a histogram, near its centre, by more than is `allowed`."""
    middles, places = (
        (EDGES[1:] + EDGES[:-1]) / 2,
        EDGES[np.minimum(EDGES.searchsorted(width * _TESTED), len(EDGES) - 1)],
    )
    offsets, total = middles - places[:, None], max(counts.sum(), 1)
    changes: Floats = (offsets <= 0) - below(offsets / width)
    return bool((np.abs(changes @ counts) > _ERRORS * np.sqrt(changes**2 @ counts) + allowed * total).any())
