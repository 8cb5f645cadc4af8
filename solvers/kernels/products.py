"""Small products whose sums keep a fixed order.

The last bits of a BLAS product change with its shape, and so would depend on how much of the work a rank holds.
Indices in inner loops are cast to unsigned, which spares numba's test for a negative index.
"""

import numpy as np

from solvers.arrays import Floats, Integers
from solvers.kernels.jit import kernel


@kernel("f8[:, ::1](f8[:, :], f8[:, :, ::1], i8[::1])")
def rows_times_matrices(rows: Floats, matrices: Floats, which: Integers) -> Floats:
    """Return the array whose row k is `rows[k] @ matrices[which[k]]`."""
    result = np.zeros((len(rows), matrices.shape[2]))
    for k in range(len(rows)):
        total = result[k]
        matrix = matrices[which[k]]
        for i in range(rows.shape[1]):
            factor = rows[k, i]
            row = matrix[i]
            for j in range(len(total)):
                total[j] += factor * row[j]
    return result


@kernel("f8[:, ::1](f8[:, ::1], f8[::1], i8[::1], i8[::1])")
def segment_dots(rows: Floats, vector: Floats, indices: Integers, firsts: Integers) -> Floats:
    """Return the dot products of each of the `rows` with `vector` over each segment, as (segments, rows).

    Segment s consists of the entries `indices[firsts[s]:firsts[s + 1]]`.
    """
    result = np.zeros((len(firsts) - 1, len(rows)))
    for k in range(len(rows)):
        for segment in range(len(firsts) - 1):
            total = 0.0
            for position in range(firsts[segment], firsts[segment + 1]):
                index = np.uint64(indices[position])
                total += rows[k, index] * vector[index]
            result[segment, k] = total
    return result


@kernel("void(f8[:, ::1], f8[:, :], i8[::1])")
def add_block(matrix: Floats, block: Floats, places: Integers) -> None:
    """Add `block[i, j]` to `matrix[places[i], places[j]]`, skipping negative places.

    `block` has a column for each place, but may have rows for only the first few.
    """
    for i in range(len(block)):
        if places[i] >= 0:
            row = matrix[places[i]]
            for j in range(len(places)):
                if places[j] >= 0:
                    row[np.uint64(places[j])] += block[i, j]


KERNELS = (rows_times_matrices, segment_dots, add_block)
