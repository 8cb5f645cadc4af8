"""Spans: intervals of a line or a curve, as an (n, 2) array of the positions of their two ends.

The spans of one array are in rising order and do not overlap, though there may be gaps between them.
"""

import numpy as np

from solvers.arrays import Floats, Integers, Mask
from solvers.geometry.vectors import expand_counts

# A part may be longer than was asked by this share, so that rounding adds no part to a span that fits exactly.
_EXCESS = 1e-9


def cut_evenly(spans: Floats, spacing: Floats | float) -> Floats:
    """Cut each of the `spans` into the fewest equal parts that are no longer than `spacing`."""
    counts = np.ceil((spans[:, 1] - spans[:, 0]) / spacing * (1 - _EXCESS)).astype(int)
    parents, ranks = expand_counts(counts)
    shares = np.column_stack([ranks, ranks + 1]) / counts[parents, None]
    low = spans[parents, :1]
    high = spans[parents, 1:]
    return np.where(shares < 1, low + shares * (high - low), high)


def cut_at(spans: Floats, positions: Floats) -> Floats:
    """Cut the `spans` at these `positions`, each of which must lie within one of them."""
    # A cut adds a start and an end. Sorting the two columns apart pairs each start with its end again.
    return np.sort(np.concatenate([spans, np.column_stack([positions, positions])]), axis=0)


def halve(spans: Floats, marked: Mask) -> Floats:
    """Cut each `marked` one of the `spans` in two at its middle."""
    return cut_at(spans, (spans[marked, 0] + spans[marked, 1]) / 2)


def spans_holding(spans: Floats, positions: Floats) -> Integers:
    """Return the index of the span that holds each of the `positions`, or -1 if none does."""
    ends_before = np.searchsorted(spans.ravel(), positions)
    return np.where(ends_before % 2 == 1, ends_before // 2, -1)


def common_refinement(first: Floats, second: Floats) -> Floats:
    """Return the spans that have every cut of `first` and of `second`. Both must be cut from the same spans."""
    starts = np.union1d(first[:, 0], second[:, 0])
    ends = np.union1d(first[:, 1], second[:, 1])
    return np.column_stack([starts, ends])
