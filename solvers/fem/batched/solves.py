"""Sparse solves for many samples: with a matrix of its own for each, or with one matrix for all.

Samples run along the last axis of every array, and their number is a multiple of QUAD. A *quad* of samples is factored
side by side in the vector lanes, as they share one order of elimination; fronts.py describes that order, and how a
front is stored. There is no pivoting, which a form that is coercive does not need.

In the kernels, `load_quad` reads one entry for a quad, and `load` reads a *block* of consecutive entries of a row. Both
take an offset into the flattened array.
"""

from typing import Any

import numpy as np
from numba import b1, f8, i8
from scipy import sparse

from solvers.arrays import Floats, Integers
from solvers.factors import factor
from solvers.fem.batched.fronts import BLOCK, COLUMNS, FIRST, KEPT, LAST, PARENT, PIVOTS, SIZE, START, WORK, Fronts
from solvers.kernels.jit import inline, kernel
from solvers.kernels.lanes import QUAD, WIDTH, load, load_quad, spread, store, store_quad, where

_CACHE_LINE = 64  # bytes
_DOUBLE = 8  # bytes


class OwnFactors:
    """A solver for samples that each have their own matrix, on elements with these `centres` (elements, 2).

    `dofs` (elements, nodes) has the unknown at each node, or -1 where the value is given. If the matrices are
    `symmetric`, only their upper triangles are worked on.
    """

    def __init__(self, dofs: Integers, centres: Floats, symmetric: bool) -> None:
        self._fronts = Fronts.of(dofs, centres)
        self._symmetric = symmetric
        self._unknown_count = int(dofs.max()) + 1
        self._work = _aligned_zeros(self._fronts.work_size())
        self._kept = _aligned_zeros(self._fronts.kept_size())

    def solve(self, matrices: Floats, loads: Floats) -> tuple[Floats, Floats]:
        """Return the solutions (unknowns, samples), and the number of negative pivots in each sample.

        `matrices` (elements, nodes^2, samples) and `loads` (elements, nodes, samples) are those of the elements.
        """
        samples = loads.shape[-1]
        values = np.empty((self._unknown_count, samples))
        negative = np.zeros(samples)
        eliminate(*self._fronts, self._symmetric, matrices, loads, self._work, self._kept, values, negative)
        return values, negative


class SharedFactors:
    """A solver for samples that share one matrix, which is the sum of the elements' `matrices` (elements, nodes^2).

    `dofs` (elements, nodes) has the unknown at each node, or -1 where the value is given.
    """

    def __init__(self, dofs: Integers, matrices: Floats) -> None:
        unknown_count = int(dofs.max()) + 1
        rows = np.repeat(dofs, dofs.shape[1], axis=1)
        columns = np.tile(dofs, dofs.shape[1])
        free = (rows >= 0) & (columns >= 0)
        matrix = sparse.csc_array((matrices[free], (rows[free], columns[free])), (unknown_count, unknown_count))
        factors = factor(matrix)

        # One sparse product assembles the elements' loads, and permutes them as the rows of the factors are.
        free_nodes = np.flatnonzero(dofs >= 0)
        permuted_rows = factors.perm_r[dofs.ravel()[free_nodes]]
        ones = np.ones(len(free_nodes))
        self._assembly = sparse.csr_array((ones, (permuted_rows, free_nodes)), (unknown_count, dofs.size))
        self._column_order = factors.perm_c
        self._lower = _compressed_rows(sparse.tril(factors.L, -1, "csr"))
        self._upper = _compressed_rows(sparse.triu(factors.U, 1, "csr"))
        self._pivots = factors.U.diagonal()

    def solve(self, loads: Floats) -> Floats:
        """Return the solutions (unknowns, samples) for the elements' `loads` (elements, nodes, samples)."""
        values = self._assembly @ loads.reshape(-1, loads.shape[-1])
        substitute(*self._lower, *self._upper, self._pivots, values)
        return values[self._column_order]


def _compressed_rows(matrix: sparse.csr_array) -> tuple[Integers, Integers, Floats]:
    """Return the starts of the rows, the columns and the entries, in the types that `substitute` takes."""
    return matrix.indptr.astype(np.int64), matrix.indices.astype(np.int64), matrix.data


def _aligned_zeros(size: int) -> Floats:
    """Return zeros that begin at a cache line. A vector that straddles two lines takes twice as long to load."""
    padded = np.zeros(size + _CACHE_LINE // _DOUBLE)
    skipped = (-padded.ctypes.data % _CACHE_LINE) // _DOUBLE
    return padded[skipped : skipped + size]


@inline
def _add(target: Floats, target_offset: int, source: Floats, source_offset: int) -> None:
    """Add one entry of the source to one of the target, for a quad."""
    store_quad(target, target_offset, load_quad(target, target_offset) + load_quad(source, source_offset))


@inline
def _add_element(
    element: int,
    places: Integers,
    position: int,
    symmetric: bool,
    matrices: Floats,
    loads: Floats,
    sample: int,
    work: Floats,
    front_offset: int,
    stride: int,
    size: int,
) -> None:
    """Add an element's matrix and load to a front, for the quad that begins with this sample.

    Its nodes go to the rows `places[position]`. The front has `size` rows, `stride` apart from `front_offset` on.
    """
    nodes = loads.shape[1]
    samples = loads.shape[2]
    for test in range(nodes):
        i = places[position, test]
        if i < 0:
            continue
        row = front_offset + i * stride
        element_row = element * nodes + test
        _add(work, row + size * QUAD, loads, element_row * samples + sample)
        first_column = i if symmetric else 0
        for trial in range(nodes):
            j = places[position, trial]
            if j >= first_column:
                _add(work, row + j * QUAD, matrices, (element_row * nodes + trial) * samples + sample)


@inline
def _less_pivot_rows(block: Any, kept: Floats, offset: int, stride: int, multipliers: Floats, count: int) -> Any:
    """Return a block of a row, less the multiples of the same block in the first `count` rows of U."""
    for k in range(count):
        block = block - load_quad(multipliers, k * QUAD) * load(kept, offset + k * stride)
    return block


@inline
def _reduce_row(
    i: int,
    pivots: int,
    symmetric: bool,
    work: Floats,
    row: int,
    kept: Floats,
    upper: int,
    stride: int,
    inverses: Floats,
    multipliers: Floats,
) -> None:
    """Subtract from row i of a front the multiples of the pivots' rows above it that clear their columns.

    The row begins at the offset `row` in `work`, and the front's rows of U at `upper` in `kept`. A pivot's row is
    stored there, and any other stays in `work`. `inverses` has 1 / U_kk. `multipliers` is a work array, for L_ik.
    """
    rows_above = min(i, pivots)
    first_block = 0
    if symmetric:  # then L_ik = U_ki / U_kk, and the blocks left of the diagonal are not needed
        for k in range(rows_above):
            multiplier = load_quad(kept, upper + k * stride + i * QUAD) * load_quad(inverses, k * QUAD)
            store_quad(multipliers, k * QUAD, multiplier)
        first_block = i // BLOCK * BLOCK

    for first in range(first_block, stride // QUAD, BLOCK):
        column = first * QUAD
        known = rows_above if symmetric else min(rows_above, first)
        block = _less_pivot_rows(load(work, row + column), kept, upper + column, stride, multipliers, known)
        # Without symmetry, each multiplier in this block follows from the entry that the ones before it leave.
        for k in range(known, min(rows_above, first + BLOCK)):
            store(work, row + column, block)
            multiplier = load_quad(work, row + k * QUAD) * load_quad(inverses, k * QUAD)
            store_quad(multipliers, k * QUAD, multiplier)
            block = block - multiplier * load(kept, upper + k * stride + column)
        if i < pivots:
            store(kept, upper + i * stride + column, block)
        else:
            store(work, row + column, block)


@inline
def _add_to_parent(
    table: Integers, places: Integers, front: int, i: int, symmetric: bool, work: Floats, row: int
) -> None:
    """Add the reduced row i of a front, which begins at the offset `row`, to the front's parent, with its load."""
    start = table[front, START]
    size = table[front, SIZE]
    parent = table[front, PARENT]
    parent_row = table[parent, WORK] + places[start + i] * table[parent, COLUMNS] * QUAD
    _add(work, parent_row + table[parent, SIZE] * QUAD, work, row + size * QUAD)
    first_column = i if symmetric else table[front, PIVOTS]
    for j in range(first_column, size):
        _add(work, parent_row + places[start + j] * QUAD, work, row + j * QUAD)


@inline
def _solve_pivots(table: Integers, unknowns: Integers, front: int, kept: Floats, values: Floats, sample: int) -> None:
    """Find the `values` of a front's pivots by back substitution, given those of its other unknowns."""
    samples = values.shape[1]
    start = table[front, START]
    size = table[front, SIZE]
    stride = table[front, COLUMNS] * QUAD
    for i in range(table[front, PIVOTS] - 1, -1, -1):
        row = table[front, KEPT] + i * stride
        rest = load_quad(kept, row + size * QUAD)
        for j in range(size - 1, i, -1):
            value = load_quad(values, unknowns[start + j] * samples + sample)
            rest = rest - load_quad(kept, row + j * QUAD) * value
        store_quad(values, unknowns[start + i] * samples + sample, rest / load_quad(kept, row + i * QUAD))


_FRONTS_TYPES = (i8[:, ::1], i8[::1], i8[::1], i8[::1], i8[:, ::1])


@kernel((*_FRONTS_TYPES, b1, f8[:, :, ::1], f8[:, :, ::1], f8[::1], f8[::1], f8[:, ::1], f8[::1]))
def eliminate(
    table: Integers,
    unknowns: Integers,
    places: Integers,
    elements: Integers,
    element_places: Integers,
    symmetric: bool,
    matrices: Floats,
    loads: Floats,
    work: Floats,
    kept: Floats,
    values: Floats,
    negative: Floats,
) -> None:
    """Solve each sample by multifrontal elimination into `values`, and add its number of negative pivots to `negative`.

    The first five arguments are the fields of `Fronts`. The load is eliminated along with the matrix, so only U is
    `kept`. `work` must be zero, and is left zero.
    """
    widest = 0
    for front in range(len(table)):
        widest = max(widest, table[front, COLUMNS])
    multipliers = np.empty(widest * QUAD)
    inverses = np.empty(widest * QUAD)

    for sample in range(0, loads.shape[2], QUAD):
        for front in range(len(table)):
            size = table[front, SIZE]
            pivots = table[front, PIVOTS]
            stride = table[front, COLUMNS] * QUAD
            offset = table[front, WORK]
            upper = table[front, KEPT]
            for position in range(table[front, FIRST], table[front, LAST]):
                element = elements[position]
                _add_element(
                    element, element_places, position, symmetric, matrices, loads, sample, work, offset, stride, size
                )

            for i in range(size):
                row = offset + i * stride
                _reduce_row(i, pivots, symmetric, work, row, kept, upper, stride, inverses, multipliers)
                if i < pivots:
                    pivot = load_quad(kept, upper + i * stride + i * QUAD)
                    store_quad(inverses, i * QUAD, 1.0 / pivot)
                    store_quad(negative, sample, load_quad(negative, sample) + where(pivot < 0, spread(1.0), 0))
                else:
                    _add_to_parent(table, places, front, i, symmetric, work, row)
                first_used = i // BLOCK * WIDTH if symmetric else 0
                for column in range(first_used, stride, WIDTH):
                    store(work, row + column, spread(0.0))

        for front in range(len(table) - 1, -1, -1):
            _solve_pivots(table, unknowns, front, kept, values, sample)


@inline
def _less_row(starts: Integers, columns: Integers, entries: Floats, row: int, values: Floats, sample: int) -> Any:
    """Return a quad's values in one row, less that row of a compressed matrix times its values."""
    samples = values.shape[1]
    rest = load_quad(values, row * samples + sample)
    for k in range(starts[row], starts[row + 1]):
        rest = rest - entries[k] * load_quad(values, columns[k] * samples + sample)
    return rest


@kernel("void(i8[::1], i8[::1], f8[::1], i8[::1], i8[::1], f8[::1], f8[::1], f8[:, ::1])")
def substitute(
    lower_starts: Integers,
    lower_columns: Integers,
    lower: Floats,
    upper_starts: Integers,
    upper_columns: Integers,
    upper: Floats,
    pivots: Floats,
    values: Floats,
) -> None:
    """Replace the loads in `values` (unknowns, samples) by the solutions of L U x = load.

    L and U come in compressed rows, without their diagonals. That of L is 1, and that of U is in `pivots`.
    """
    unknown_count, samples = values.shape
    for row in range(unknown_count):
        for sample in range(0, samples, QUAD):
            rest = _less_row(lower_starts, lower_columns, lower, row, values, sample)
            store_quad(values, row * samples + sample, rest)
    for row in range(unknown_count - 1, -1, -1):
        for sample in range(0, samples, QUAD):
            rest = _less_row(upper_starts, upper_columns, upper, row, values, sample)
            store_quad(values, row * samples + sample, rest / pivots[row])
