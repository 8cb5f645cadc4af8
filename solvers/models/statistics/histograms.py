"""Histograms of each level's samples, and the distribution function that they add up to.

Bins are narrowest at a centre, and widen in proportion to their distance from it. So one set resolves a quantile near
the centre to the tolerance, and still holds the whole distribution.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from solvers.arrays import Floats, Integers

_BITS, _OCTAVES = 4, 28  # an octave of 1 + |x - centre| / unit has 2^_BITS bins
_HALF = _OCTAVES << _BITS
BINS = 2 * _HALF
_ONE, _SHIFT = np.float64(1).view(np.int64), 52 - _BITS
_OUTWARD = (_ONE + (np.arange(_HALF + 1) << _SHIFT)).view(np.float64) - 1
EDGES = np.append(-_OUTWARD[:0:-1], _OUTWARD)  # in units, from the centre


def bins_of(offsets: Floats) -> Integers:
    """For `offsets` from the centre, in units. The leading bits of a double count its octave and its place in that."""
    outward = np.minimum(((1 + np.abs(offsets)).view(np.int64) - _ONE) >> _SHIFT, _HALF - 1)
    return np.where(offsets > 0, _HALF + outward, _HALF - 1 - outward)


def histograms(fine: Floats, coarse: Floats | None) -> Floats:
    """(3, quantities, BINS), from offsets (quantities, samples): of the fine, of the coarse, and of the lesser."""
    rows, found = BINS * np.arange(len(fine))[:, None], np.zeros((3, len(fine), BINS))
    places = [bins_of(fine)] if coarse is None else [bins_of(fine), bins_of(coarse)]
    for table, each in zip(found, [*places, np.minimum(places[0], places[-1])], strict=False):
        table.ravel()[:] = np.bincount((each + rows).ravel(), minlength=table.size)
    if coarse is None:
        found[1], found[2] = 0, found[0]
    return found


def _below(counts: Floats) -> Floats:
    """The shares of the samples at or below each edge."""
    totals = np.cumsum(np.insert(counts, 0, 0, axis=-1), axis=-1)
    return totals / max(totals.max(), 1)


@dataclass(frozen=True)
class Distribution:
    """F at the EDGES for one quantity, as the telescoping sum gives it: so it may dip, or leave [0, 1], by its noise.
    `variances` are those of that estimate. Places are in units from the centre."""

    values: Floats
    variances: Floats

    @classmethod
    def of(cls, levels: Sequence[Floats]) -> "Distribution":
        """From each level's three histograms, (3, BINS)."""
        values, variances = np.zeros((2, BINS + 1))
        for counts in levels:
            fine, coarse, lesser = _below(counts)
            apart = 2 * lesser - fine - coarse  # the share of pairs that an edge parts
            values += fine - coarse
            variances += np.maximum(apart - (fine - coarse) ** 2, 0) / max(counts[0].sum() - 1, 1)
        return cls(values, variances)

    def mended(self, first: "Distribution", value: float, slope: float, width: float) -> "Distribution":
        """Within a `width` of the centre, F is that of the `first` level, and a line for the corrections. That has
        this `slope`, and gives F this `value` at the centre."""
        near = first.values + (value - first.values[_HALF]) + slope * EDGES
        return Distribution(np.where(np.abs(EDGES) <= 1.1 * width, near, self.values), self.variances)

    def quantile(self, level: float, reach: float = np.inf) -> float:
        """By the length over which F is below the `level`, which is where F would cross it once sorted. If the answer
        is within `reach` of the centre, what F does beyond that is passed over."""
        low, high = np.minimum(self.values[:-1], self.values[1:]), np.maximum(self.values[:-1], self.values[1:])
        under = np.clip((level - low) / np.maximum(high - low, 1e-300), 0, 1)
        lengths = np.diff(EDGES) * (under - (EDGES[1:] <= 0))
        near = float(lengths[np.abs(EDGES[1:] + EDGES[:-1]) <= 2 * reach].sum())
        return near if abs(near) < 0.85 * reach else float(lengths.sum())

    def error(self, place: float) -> float:
        """The standard error of F there."""
        return float(np.sqrt(np.interp(place, EDGES, self.variances)))

    def excess(self, place: float, level: float) -> float:
        """The integral of F less the `level`, from the centre to this place."""
        points = np.clip(EDGES, min(place, 0), max(place, 0))
        return float(np.sign(place) * np.trapezoid(np.interp(points, EDGES, self.values) - level, points))

    def lumps(self, start: float, end: float) -> tuple[Floats, Floats, Floats]:
        """For the bins between two places: their widths, their shares of the samples, and the parts of those that
        their neighbours do not explain. An atom is such a part, and may lie anywhere in its bin."""
        widths, shares = np.diff(EDGES), np.diff(self.values)
        densities = np.pad(shares / widths, 1, mode="edge")
        odd = np.abs(shares - widths * (densities[:-2] + densities[2:]) / 2)
        first, last = np.sort(bins_of(np.array([start, end])))
        return widths[first : last + 1], shares[first : last + 1], odd[first : last + 1]

    def spread_edges(self, count: int) -> Integers:
        """So many edges over the bulk of the distribution, as evenly spaced as the bins allow."""
        first, last = bins_of(np.array([self.quantile(0.002), self.quantile(0.998)])).tolist()
        missing = max(count - (last - first), 0)
        first = int(np.clip(first - missing // 2 - 1, 0, BINS - (last - first) - missing - 2))
        widths = np.diff(EDGES)[first : max(last + 2, first + count + 1)]
        step = widths.sum()
        for _ in range(100):  # a bin that is wider than the step counts as one step
            step = np.minimum(widths, step).sum() / (count - 1)
        passed = np.append(0, np.cumsum(np.minimum(widths / step, 1)))
        return first + np.minimum(passed.searchsorted(np.arange(count) - 1e-6), len(widths))
