"""Central sums of many samples in two passes, without the temporaries that NumPy would make.

A set of samples x is summarised by its count n, its mean m, and the central sums S_k = sum (x - m)^k for k = 2, 3, 4.
A table holds these five along its first axis.
"""

import numpy as np

from solvers.arrays import Floats, Integers
from solvers.kernels.jit import inline, kernel
from solvers.kernels.lanes import WIDTH, Lanes, load, scratch, spread, store

# The rows of a table. Checkpoints store them in this order.
ROWS = 5
COUNT, MEAN, SQUARES, CUBES, FOURTH_POWERS = range(ROWS)


@inline
def _sum_lanes(x: Lanes, spare: Floats) -> float:
    """Add up the lanes of x, first to last. `spare` is room for WIDTH numbers."""
    store(spare, 0, x)
    total = 0.0
    for value in spare:
        total += value
    return total


@inline
def _sum_run(samples: Floats, start: int, count: int, sums: Floats, spare: Floats) -> None:
    """Write into `sums`, (ROWS,), the summary of the `count` samples from `start` on.

    Each pass takes WIDTH samples at a time, and then the rest one by one.
    """
    in_lanes = count - count % WIDTH

    # The mean is summed as offsets from the first sample, so that equal samples give exactly their value.
    origin = samples[start]
    offsets = spread(0.0)
    for k in range(0, in_lanes, WIDTH):
        offsets += load(samples, start + k) - origin
    total_offset = _sum_lanes(offsets, spare)
    for k in range(in_lanes, count):
        total_offset += samples[start + k] - origin
    mean = origin + total_offset / count

    squares = spread(0.0)
    cubes = spread(0.0)
    fourth_powers = spread(0.0)
    for k in range(0, in_lanes, WIDTH):
        deviations = load(samples, start + k) - mean
        squared = deviations * deviations
        squares = squares + squared
        cubes = cubes + squared * deviations
        fourth_powers = fourth_powers + squared * squared
    sums[COUNT] = count
    sums[MEAN] = mean
    sums[SQUARES] = _sum_lanes(squares, spare)
    sums[CUBES] = _sum_lanes(cubes, spare)
    sums[FOURTH_POWERS] = _sum_lanes(fourth_powers, spare)
    for k in range(in_lanes, count):
        deviation = samples[start + k] - mean
        sums[SQUARES] += deviation**2
        sums[CUBES] += deviation**3
        sums[FOURTH_POWERS] += deviation**4


@kernel("f8[:, :, ::1](f8[:, ::1], i8[::1])")
def central_sums(samples: Floats, counts: Integers) -> Floats:
    """Split each row of `samples` into consecutive runs of these `counts`, and return the table of those runs.

    The table is (ROWS, runs, rows of `samples`). An empty run gives zeros.
    """
    table = np.zeros((ROWS, len(counts), len(samples)))
    spare = scratch(WIDTH, np.float64)
    for row in range(len(samples)):
        start = 0
        for run in range(len(counts)):
            if counts[run]:
                _sum_run(samples[row], start, counts[run], table[:, run, row], spare)
            start += counts[run]
    return table


@kernel("void(f8[:, ::1], f8[:, ::1])")
def merge_sums(table: Floats, other: Floats) -> None:
    """Update each column of `table`, (ROWS, sets), to include the samples behind that column of `other`.

    These are Pebay's formulas (2008). In them a and b are the shares of the samples that come from `table` and from
    `other`, and `gap` is the difference of their means.
    """
    for k in range(table.shape[1]):
        count = table[COUNT, k]
        gap = other[MEAN, k] - table[MEAN, k]
        squares = table[SQUARES, k]
        cubes = table[CUBES, k]
        divisor = max(count + other[COUNT, k], 1)  # both sets may be empty
        a = count / divisor
        b = other[COUNT, k] / divisor

        table[FOURTH_POWERS, k] += other[FOURTH_POWERS, k] + gap**4 * count * b * (a * a - a * b + b * b)
        from_squares = 6 * gap**2 * (a * a * other[SQUARES, k] + b * b * squares)
        from_cubes = 4 * gap * (a * other[CUBES, k] - b * cubes)
        table[FOURTH_POWERS, k] += from_squares + from_cubes
        table[CUBES, k] += (
            other[CUBES, k] + gap**3 * count * b * (a - b) + 3 * gap * (a * other[SQUARES, k] - b * squares)
        )
        table[SQUARES, k] += other[SQUARES, k] + gap**2 * count * b
        table[MEAN, k] += gap * b
        table[COUNT, k] += other[COUNT, k]
