"""Stretches of a line, as arrays (n, 2) of their two ends, in order."""

import numpy as np

from solvers.arrays import Floats, Integers, Mask


def cut_evenly(spans: Floats, spacing: Floats | float) -> Floats:
    """Each of `spans` (n, 2) in equal parts no longer than `spacing`, as spans again."""
    counts = np.ceil((spans[:, 1] - spans[:, 0]) / spacing * (1 - 1e-9)).astype(int)
    steps = (np.arange(counts.sum()) - np.repeat(np.cumsum(counts) - counts, counts))[:, None] + [0, 1]
    shares, (low, high) = steps / np.repeat(counts, counts)[:, None], np.repeat(spans, counts, axis=0).T[..., None]
    return np.where(shares < 1, low + shares * (high - low), high)


def spans_holding(spans: Floats, positions: Floats) -> Integers:
    """For each position, which of the ordered `spans` (n, 2) it is in, or -1."""
    places = np.searchsorted(spans.ravel(), positions)
    return np.where(places % 2, places // 2, -1)


def halve(spans: Floats, marked: Mask) -> Floats:
    """The ordered `spans` (n, 2), with each marked one in two."""
    middles = (spans[marked, 0] + spans[marked, 1]) / 2
    return np.sort(np.concatenate([spans, np.column_stack([middles, middles])]), axis=0)


def common_refinement(first: Floats, second: Floats) -> Floats:
    """Of two sets of spans that were halved from the same."""
    return np.column_stack([np.union1d(first[:, end], second[:, end]) for end in (0, 1)])
