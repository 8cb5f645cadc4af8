"""Central sums of many samples in two passes, without the temporaries that NumPy would make."""

import numpy as np

from solvers.arrays import Floats
from solvers.kernels.jit import inline, kernel
from solvers.kernels.lanes import WIDTH, Lanes, load, scratch, spread, store


@inline
def _total(x: Lanes, spare: Floats) -> float:
    store(spare, 0, x)
    total = 0.0
    for value in spare:
        total += value
    return total


@kernel("f8[:, ::1](f8[:, ::1])")
def central_sums(samples: Floats) -> Floats:
    """For each row: the count, the mean, and the sums of the deviations' powers 2, 3 and 4."""
    rows, count = samples.shape
    table, spare, whole = np.zeros((5, rows)), scratch(WIDTH, np.float64), count - count % WIDTH
    for row in range(rows if count else 0):
        # Summing from the first sample keeps a constant exactly constant.
        origin, first = samples[row, 0], spread(0.0)
        for k in range(0, whole, WIDTH):
            first += load(samples, row * count + k) - origin
        shift = _total(first, spare)
        for k in range(whole, count):
            shift += samples[row, k] - origin
        mean, second, third, fourth = origin + shift / count, spread(0.0), spread(0.0), spread(0.0)
        for k in range(0, whole, WIDTH):
            gaps = load(samples, row * count + k) - mean
            squares = gaps * gaps
            second, third, fourth = second + squares, third + squares * gaps, fourth + squares * squares
        table[0, row], table[1, row] = count, mean
        table[2, row], table[3, row], table[4, row] = _total(second, spare), _total(third, spare), _total(fourth, spare)
        for k in range(whole, count):
            gap = samples[row, k] - mean
            table[2, row] += gap**2
            table[3, row] += gap**3
            table[4, row] += gap**4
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
