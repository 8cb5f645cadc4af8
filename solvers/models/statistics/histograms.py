"""Histograms of each level's samples, and the distribution function F that they add up to.

Places are offsets from a centre, measured in a unit that the caller chooses. Bins are narrowest at the centre, and
widen in proportion to their distance from it. So one set resolves a quantile near the centre to the tolerance, and
still holds the whole distribution.

A level has three histograms: of its fine values, of its coarse values, and of the lesser of each pair. The first level
has no coarse values, so its second histogram is empty and its third equals its first.

The argument `level` of `quantile` and `excess` is a probability, and not one of these levels of resolution. A
*correction* is what one level adds to F: its fine values' share less its coarse values'.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from solvers.arrays import Floats, Integers
from solvers.models.statistics.floors import TINY

# Stored results and checkpoints hold histograms, so their layout must not change.
# Each octave of 1 + |offset| has 2^_BITS bins. The outermost bins, at 2^_OCTAVES = 2.7e8 units, take all beyond them.
_BITS = 4
_OCTAVES = 28
_BINS_EACH_SIDE = _OCTAVES << _BITS
BINS = 2 * _BINS_EACH_SIDE
FINE = 0
COARSE = 1
LESSER = 2
HISTOGRAMS = 3

# Read as an integer, a double is its exponent and then 52 bits of fraction. So its leading bits count its octave and
# its bin in that octave.
_FRACTION_BITS = 52
_SHIFT = _FRACTION_BITS - _BITS
_BITS_OF_ONE = np.float64(1).view(np.int64)
_OUTWARD_EDGES = (_BITS_OF_ONE + (np.arange(_BINS_EACH_SIDE + 1) << _SHIFT)).view(np.float64) - 1
EDGES = np.append(-_OUTWARD_EDGES[:0:-1], _OUTWARD_EDGES)
MIDDLES = (EDGES[1:] + EDGES[:-1]) / 2
_WIDTHS = np.diff(EDGES)


@dataclass(frozen=True)
class _Tuning:
    """How a distribution function is read. The values were chosen by trial.

    `mended_widths` and `inner_window` may not change: a stored checkpoint resumes by repeating its run's decisions, and
    would lose its samples if those differed.
    """

    # Smoothed corrections replace the sharp ones out to so many widths, which covers the bins that straddle the width.
    mended_widths: float = 1.1
    # A quantile beyond this share of a window may have been cut off by it, so all of F is then used.
    inner_window: float = 0.85
    # The bulk of a distribution leaves out this share at each end.
    outside_bulk: float = 0.002
    # So many fixed-point iterations find the spacing of the edges over the bulk.
    spacing_iterations: int = 100
    # An edge that is short of a whole number of spacings by this much is taken to have reached it.
    spacing_rounding: float = 1e-6


_TUNING = _Tuning()


def bins_of(offsets: Floats) -> Integers:
    """Return the bin of each offset. Bin k lies between EDGES[k] and EDGES[k + 1], and 0 counts as below."""
    outward = ((1 + np.abs(offsets)).view(np.int64) - _BITS_OF_ONE) >> _SHIFT
    outward = np.minimum(outward, _BINS_EACH_SIDE - 1)
    return np.where(offsets > 0, _BINS_EACH_SIDE + outward, _BINS_EACH_SIDE - 1 - outward)


def histograms(fine: Floats, coarse: Floats | None) -> Floats:
    """Return the three histograms, (HISTOGRAMS, quantities, BINS), of offsets of the shape (quantities, samples)."""
    counts = np.zeros((HISTOGRAMS, len(fine), BINS))
    fine_bins = bins_of(fine)
    counts[FINE] = _count(fine_bins)
    if coarse is None:
        counts[LESSER] = counts[FINE]
    else:
        coarse_bins = bins_of(coarse)
        counts[COARSE] = _count(coarse_bins)
        counts[LESSER] = _count(np.minimum(fine_bins, coarse_bins))
    return counts


def _count(bins: Integers) -> Integers:
    """Count the samples in each bin, from (quantities, samples) to (quantities, BINS)."""
    quantities = len(bins)
    end_to_end = bins + BINS * np.arange(quantities)[:, None]
    return np.bincount(end_to_end.ravel(), minlength=quantities * BINS).reshape(quantities, BINS)


def _shares_below(counts: Floats) -> Floats:
    """Return the share of the samples at or below each edge, for each of a level's histograms."""
    totals = np.cumsum(np.insert(counts, 0, 0, axis=-1), axis=-1)
    return totals / max(totals.max(), 1)


class Bins(NamedTuple):
    """Consecutive bins: their `widths`, their `shares` of the samples, and the `lumps` in those shares.

    A lump is the part that the neighbours' densities do not explain. An atom is one, and may lie anywhere in its bin.
    """

    widths: Floats
    shares: Floats
    lumps: Floats


@dataclass(frozen=True)
class Distribution:
    """The `values` of F at the EDGES for one quantity, and the `variances` of those estimates.

    F is a telescoping sum over the levels. So its noise may make it dip, or leave [0, 1].
    """

    values: Floats
    variances: Floats

    @classmethod
    def of(cls, levels: Sequence[Floats]) -> "Distribution":
        """Add up the levels, each given by its histograms, (HISTOGRAMS, BINS)."""
        values = np.zeros(BINS + 1)
        variances = np.zeros(BINS + 1)
        for counts in levels:
            fine, coarse, lesser = _shares_below(counts)
            # A pair adds 1 or -1 to F at an edge that parts its two values, and otherwise 0.
            mean = fine - coarse
            mean_square = 2 * lesser - fine - coarse
            values += mean
            variances += np.maximum(mean_square - mean**2, 0) / max(counts[FINE].sum() - 1, 1)
        return cls(values, variances)

    @property
    def at_centre(self) -> float:
        return float(self.values[_BINS_EACH_SIDE])

    def mended(self, first: "Distribution", value: float, slope: float, width: float) -> "Distribution":
        """Replace F, within a `width` of the centre, by that of the `first` level plus a line for the corrections.

        The line has this `slope`, and gives F this `value` at the centre.
        """
        near = first.values + (value - first.at_centre) + slope * EDGES
        is_near = np.abs(EDGES) <= _TUNING.mended_widths * width
        return Distribution(np.where(is_near, near, self.values), self.variances)

    def quantile(self, level: float, window: float = np.inf) -> float:
        """Return the place where F would cross this `level` if its values were sorted.

        That is the length to the right of the centre over which F is below the level, less the length to the left over
        which it is above. If the place is well within `window` of the centre, what F does beyond that is passed over.
        """
        low = np.minimum(self.values[:-1], self.values[1:])
        high = np.maximum(self.values[:-1], self.values[1:])
        share_below = np.clip((level - low) / np.maximum(high - low, TINY), 0, 1)
        lengths = _WIDTHS * np.where(MIDDLES < 0, share_below - 1, share_below)
        place = float(lengths[np.abs(MIDDLES) <= window].sum())
        if abs(place) < _TUNING.inner_window * window:
            return place
        return float(lengths.sum())

    def error(self, place: float) -> float:
        """Return the standard error of F at this place."""
        return float(np.sqrt(np.interp(place, EDGES, self.variances)))

    def excess(self, place: float, level: float) -> float:
        """Return the integral of F less the `level`, from the centre to this place."""
        points = np.clip(EDGES, min(place, 0), max(place, 0))
        integrand = np.interp(points, EDGES, self.values) - level
        return float(np.sign(place) * np.trapezoid(integrand, points))

    def bins_between(self, start: float, end: float) -> Bins:
        """Return the bins from that of one place to that of another, in increasing order."""
        shares = np.diff(self.values)
        densities = np.pad(shares / _WIDTHS, 1, mode="edge")
        lumps = np.abs(shares - _WIDTHS * (densities[:-2] + densities[2:]) / 2)
        first, last = np.sort(bins_of(np.array([start, end])))
        between = slice(first, last + 1)
        return Bins(_WIDTHS[between], shares[between], lumps[between])

    def spread_edges(self, count: int) -> Integers:
        """Return the indices of `count` EDGES over the bulk of the distribution, as evenly spaced as the bins allow."""
        ends = np.array([self.quantile(_TUNING.outside_bulk), self.quantile(1 - _TUNING.outside_bulk)])
        first, last = bins_of(ends).tolist()
        # Take one more bin at each end, and as many more as it takes to have `count` edges.
        missing = max(count - (last - first), 0)
        first = int(np.clip(first - missing // 2 - 1, 0, BINS - (last - first) - missing - 2))
        widths = _WIDTHS[first : max(last + 2, first + count + 1)]

        # A bin that is wider than the spacing counts as one spacing.
        spacing = widths.sum()
        for _ in range(_TUNING.spacing_iterations):
            spacing = np.minimum(widths, spacing).sum() / (count - 1)
        spacings_passed = np.append(0, np.cumsum(np.minimum(widths / spacing, 1)))
        chosen = spacings_passed.searchsorted(np.arange(count) - _TUNING.spacing_rounding)
        return first + np.minimum(chosen, len(widths))
