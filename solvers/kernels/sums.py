"""Central sums of many samples in two passes, without the temporaries that NumPy would make."""

import numpy as np

from solvers.arrays import Floats, Integers
from solvers.kernels.jit import inline, kernel
from solvers.kernels.lanes import WIDTH, Lanes, load, scratch, spread, store


@inline
def _total(x: Lanes, spare: Floats) -> float:
    store(spare, 0, x)
    total = 0.0
    for value in spare:
        total += value
    return total


@inline
def _sum_run(samples: Floats, start: int, count: int, sums: Floats, spare: Floats) -> None:
    whole = count - count % WIDTH
    # Summing from the first sample keeps a constant exactly constant.
    origin, first = samples[start], spread(0.0)
    for k in range(0, whole, WIDTH):
        first += load(samples, start + k) - origin
    shift = _total(first, spare)
    for k in range(whole, count):
        shift += samples[start + k] - origin
    mean, second, third, fourth = origin + shift / count, spread(0.0), spread(0.0), spread(0.0)
    for k in range(0, whole, WIDTH):
        gaps = load(samples, start + k) - mean
        squares = gaps * gaps
        second, third, fourth = second + squares, third + squares * gaps, fourth + squares * squares
    sums[0], sums[1] = count, mean
    sums[2], sums[3], sums[4] = _total(second, spare), _total(third, spare), _total(fourth, spare)
    for k in range(whole, count):
        gap = samples[start + k] - mean
        sums[2] += gap**2
        sums[3] += gap**3
        sums[4] += gap**4


@kernel("f8[:, :, ::1](f8[:, ::1], i8[::1])")
def central_sums(samples: Floats, counts: Integers) -> Floats:
    """The count, the mean, and the sums of the deviations' powers 2, 3 and 4, of each run of `counts` samples in each
    row: (5, runs, rows)."""
    table, spare = np.zeros((5, len(counts), len(samples))), scratch(WIDTH, np.float64)
    for row in range(len(samples)):
        start = 0
        for run in range(len(counts)):
            if counts[run]:
                _sum_run(samples[row], start, counts[run], table[:, run, row], spare)
            start += counts[run]
    return table


@kernel("void(f8[:, ::1], f8[:, ::1])")
def merge_sums(table: Floats, other: Floats) -> None:
    """Add to one result of `central_sums` the samples behind another (Pebay, 2008)."""
    for k in range(table.shape[1]):
        count, gap, second, third = table[0, k], other[1, k] - table[1, k], table[2, k], table[3, k]
        a = count / max(count + other[0, k], 1)
        b = other[0, k] / max(count + other[0, k], 1)
        table[4, k] += other[4, k] + gap**4 * count * b * (a * a - a * b + b * b)
        table[4, k] += 6 * gap**2 * (a * a * other[2, k] + b * b * second) + 4 * gap * (a * other[3, k] - b * third)
        table[3, k] += other[3, k] + gap**3 * count * b * (a - b) + 3 * gap * (a * other[2, k] - b * second)
        table[2, k] += other[2, k] + gap**2 * count * b
        table[1, k] += gap * b
        table[0, k] += other[0, k]
