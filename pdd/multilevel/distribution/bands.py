"""The distribution function F of a quantity, with a band of errors, as a result stores and plots it.

F is the sum of that of the estimate's *first* level and of the *corrections*, each a level's F less that of the
level below. It is known at the `EDGES` of histograms, which are in units about a centre. An *atom* is a value that
the quantity takes with a positive probability.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from pdd.multilevel.distribution.readings import Sampled
from solvers.arrays import Floats
from solvers.models.statistics.histograms import EDGES, FINE, Distribution


@dataclass(frozen=True)
class _Drawing:
    """How F is tabulated. The values were chosen by trial."""

    points: int = 65
    # The few samples of a fine level make spikes, so corrections are averaged over nearby points with these weights.
    weights: tuple[float, ...] = (1 / 9, 2 / 9, 3 / 9, 2 / 9, 1 / 9)
    # A correction that averaging would change by over so many standard errors is an atom's, and stays sharp.
    atom_errors: float = 2


_DRAWING = _Drawing()


class Band(NamedTuple):
    """The `values` of F at some `points` in the quantity's own units, and their root-mean-square `errors`."""

    points: Floats
    values: Floats
    errors: Floats


def band(sampled: Sampled, finest_correction: Distribution) -> Band:
    """Tabulate F over the bulk of the distribution. The change that the finest correction makes stands for its bias."""
    sharp = sampled.sharp
    first = sampled.first
    edges = sharp.spread_edges(_DRAWING.points)

    corrections = (sharp.values - first.values)[edges]
    averaged = _averaged(corrections)
    variances = _averaged((sharp.variances - first.variances)[edges])
    is_noise = (averaged - corrections) ** 2 <= _DRAWING.atom_errors**2 * variances
    values = first.values[edges] + np.where(is_noise, averaged, corrections)

    bias = _averaged(finest_correction.values[edges])
    first_samples = sampled.histograms[0][FINE].sum()  # F is known no better than to one of them
    squared_errors = first.variances[edges] + variances + bias**2 + first_samples**-2
    return Band(
        points=sampled.centre + sampled.unit * EDGES[edges],
        values=np.sort(np.clip(values, 0, 1)),
        errors=np.sqrt(squared_errors),
    )


def _averaged(values: Floats) -> Floats:
    """Return the weighted moving average of the values, with those at the ends repeated beyond them."""
    padded = np.pad(values, len(_DRAWING.weights) // 2, mode="edge")
    return np.convolve(padded, _DRAWING.weights, "valid")
