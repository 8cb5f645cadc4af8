"""Small products whose sums keep a fixed order.

The last bits of a BLAS product change with its shape, and so would depend on how much of the work a rank holds.
"""

import numpy as np

from solvers.arrays import Floats, Integers
from solvers.kernels.jit import kernel


@kernel("f8[:, ::1](f8[:, :], f8[:, :, ::1], i8[::1])")
def rows_times_matrices(rows: Floats, matrices: Floats, which: Integers) -> Floats:
    """Row k of the result is `rows[k] @ matrices[which[k]]`."""
    result = np.zeros((len(rows), matrices.shape[2]))
    for k in range(len(rows)):
        total, matrix = result[k], matrices[which[k]]
        for i in range(rows.shape[1]):
            factor, row = rows[k, i], matrix[i]
            for j in range(len(total)):
                total[j] += factor * row[j]
    return result


@kernel("f8[:, ::1](f8[:, ::1], f8[::1], i8[::1], i8[::1])")
def segment_dots(rows: Floats, vector: Floats, indices: Integers, firsts: Integers) -> Floats:
    """Entry (s, k) is the dot product of `rows[k]` and `vector` over `indices[firsts[s]:firsts[s + 1]]`."""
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
    """Add `block` to the rows and columns `places` of `matrix`. Negative places are left out, and so are the
    last rows if the block has too few."""
    for i in range(len(block)):
        if places[i] >= 0:
            row = matrix[places[i]]
            for j in range(len(places)):
                if places[j] >= 0:
                    row[np.uint64(places[j])] += block[i, j]


KERNELS = (rows_times_matrices, segment_dots, add_block)
