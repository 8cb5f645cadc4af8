"""Sparse solves for many samples: with a matrix of its own for each, or with one matrix for all.

Samples run along the last axis of every array, and their number is a multiple of QUAD. Those of a quad are factored
side by side in the vector lanes, as they share one order of elimination. There is no pivoting, which a form that is
coercive does not need.
"""

from typing import Any

import numpy as np
from numba import b1, f8, i8
from scipy import sparse

from solvers.arrays import Floats, Integers
from solvers.factors import factor
from solvers.fem.batched.fronts import COLUMNS, FIRST, KEPT, LAST, PARENT, PIVOTS, SIZE, START, WORK, Fronts
from solvers.kernels.jit import inline, kernel
from solvers.kernels.lanes import QUAD, WIDTH, load, load_quad, spread, store, store_quad, where

_BLOCK = WIDTH // QUAD  # the entries of a row that fill the lanes


class OwnFactors:
    """For elements with these `dofs` and `centres`. Of `symmetric` matrices only one triangle is worked on."""

    def __init__(self, dofs: Integers, centres: Floats, symmetric: bool) -> None:
        self._fronts, self._symmetric, self._count = Fronts.of(dofs, centres), symmetric, int(dofs.max()) + 1
        self._work, self._kept = (_aligned(self._fronts.room(*each)) for each in ((WORK, SIZE), (KEPT, PIVOTS)))

    def solve(self, matrices: Floats, loads: Floats) -> tuple[Floats, Floats]:
        """From the elements' `matrices` (elements, nodes^2, samples) and `loads` (elements, nodes, samples): the
        unknowns (n, samples), and each sample's number of negative pivots."""
        values, negative = np.empty((self._count, loads.shape[-1])), np.zeros(loads.shape[-1])
        eliminate(*self._fronts, self._symmetric, matrices, loads, self._work, self._kept, values, negative)
        return values, negative


class SharedFactors:
    """Of one matrix, the sum of the elements' `matrices` (elements, nodes^2)."""

    def __init__(self, dofs: Integers, matrices: Floats) -> None:
        count, flat = int(dofs.max()) + 1, dofs.ravel()
        rows, columns = np.repeat(dofs, dofs.shape[1], axis=1), np.tile(dofs, dofs.shape[1])
        free = (rows >= 0) & (columns >= 0)
        factors = factor(sparse.csc_array((matrices[free], (rows[free], columns[free])), (count, count)))
        entries = np.ones((flat >= 0).sum()), (factors.perm_r[flat[flat >= 0]], np.flatnonzero(flat >= 0))
        self._gather, self._order = sparse.csr_array(entries, (count, len(flat))), factors.perm_c
        self._pivots = factors.U.diagonal()
        self._triangles = [
            part
            for each in (sparse.tril(factors.L, -1, "csr"), sparse.triu(factors.U, 1, "csr"))
            for part in (each.indptr.astype(np.int64), each.indices.astype(np.int64), each.data)
        ]

    def solve(self, loads: Floats) -> Floats:
        values = self._gather @ loads.reshape(-1, loads.shape[-1])
        substitute(*self._triangles, self._pivots, values)
        return values[self._order]


def _aligned(size: int) -> Floats:
    """Zeros. A vector that straddles two cache lines takes twice as long to load."""
    room = np.zeros(size + 8)
    return room[-room.ctypes.data // 8 % 8 :][:size]


@inline
def _add(target: Floats, at: int, source: Floats, start: int) -> None:
    store_quad(target, at, load_quad(target, at) + load_quad(source, start))


@inline
def _less_pivot_rows(row: Any, kept: Floats, at: int, stride: int, multipliers: Floats, count: int) -> Any:
    """A block of a row, less the multiples of that block in the first `count` pivot rows."""
    for k in range(count):
        row = row - load_quad(multipliers, k * QUAD) * load(kept, at + k * stride)
    return row


@kernel(
    (
        i8[:, ::1],
        i8[::1],
        i8[::1],
        i8[::1],
        i8[:, ::1],
        b1,
        f8[:, :, ::1],
        f8[:, :, ::1],
        f8[::1],
        f8[::1],
        f8[:, ::1],
        f8[::1],
    )
)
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
    """Multifrontal elimination, row by row. The load goes along, so only U is `kept`. `work` is left zero."""
    samples, nodes, widest = loads.shape[2], loads.shape[1], 0
    for front in range(len(table)):
        widest = max(widest, table[front, COLUMNS])
    multipliers, inverses = np.empty(widest * QUAD), np.empty(widest * QUAD)
    for sample in range(0, samples, QUAD):
        for front in range(len(table)):
            size, pivots, start = table[front, SIZE], table[front, PIVOTS], table[front, START]
            stride, at, upper = table[front, COLUMNS] * QUAD, table[front, WORK], table[front, KEPT]
            for position in range(table[front, FIRST], table[front, LAST]):
                for a in range(nodes):
                    i = element_places[position, a]
                    if i >= 0:
                        entry = elements[position] * nodes + a
                        _add(work, at + i * stride + size * QUAD, loads, entry * samples + sample)
                        for b in range(nodes):
                            j = element_places[position, b]
                            if j >= i * symmetric:
                                _add(work, at + i * stride + j * QUAD, matrices, (entry * nodes + b) * samples + sample)

            for i in range(size):
                row, done = at + i * stride, min(i, pivots)
                for k in range(done * symmetric):
                    multiplier = load_quad(kept, upper + k * stride + i * QUAD) * load_quad(inverses, k * QUAD)
                    store_quad(multipliers, k * QUAD, multiplier)
                for first in range(i // _BLOCK * _BLOCK * symmetric, stride // QUAD, _BLOCK):
                    known, column = done if symmetric else min(done, first), first * QUAD
                    block = _less_pivot_rows(load(work, row + column), kept, upper + column, stride, multipliers, known)
                    for k in range(known, min(done, first + _BLOCK)):
                        store(work, row + column, block)
                        multiplier = load_quad(work, row + k * QUAD) * load_quad(inverses, k * QUAD)
                        store_quad(multipliers, k * QUAD, multiplier)
                        block = block - multiplier * load(kept, upper + k * stride + column)
                    if i < pivots:
                        store(kept, upper + i * stride + column, block)
                    else:
                        store(work, row + column, block)
                if i < pivots:
                    pivot = load_quad(kept, upper + i * stride + i * QUAD)
                    store_quad(inverses, i * QUAD, 1.0 / pivot)
                    store_quad(negative, sample, load_quad(negative, sample) + where(pivot < 0, spread(1.0), 0))
                else:
                    parent = table[front, PARENT]
                    target = table[parent, WORK] + places[start + i] * table[parent, COLUMNS] * QUAD
                    _add(work, target + table[parent, SIZE] * QUAD, work, row + size * QUAD)
                    for j in range(i if symmetric else pivots, size):
                        _add(work, target + places[start + j] * QUAD, work, row + j * QUAD)
                for column in range(i // _BLOCK * WIDTH * symmetric, stride, WIDTH):
                    store(work, row + column, spread(0.0))

        for front in range(len(table) - 1, -1, -1):
            size, start, stride = table[front, SIZE], table[front, START], table[front, COLUMNS] * QUAD
            for i in range(table[front, PIVOTS] - 1, -1, -1):
                row = table[front, KEPT] + i * stride
                rest = load_quad(kept, row + size * QUAD)
                for j in range(size - 1, i, -1):
                    rest = rest - load_quad(kept, row + j * QUAD) * load_quad(
                        values, unknowns[start + j] * samples + sample
                    )
                store_quad(values, unknowns[start + i] * samples + sample, rest / load_quad(kept, row + i * QUAD))


@inline
def _less_row(starts: Integers, columns: Integers, entries: Floats, row: int, values: Floats, sample: int) -> Any:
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
    """Forward and back substitution in place, by two triangles in compressed rows. The `pivots` are U's diagonal."""
    count, samples = values.shape
    for row in range(count):
        for sample in range(0, samples, QUAD):
            store_quad(
                values, row * samples + sample, _less_row(lower_starts, lower_columns, lower, row, values, sample)
            )
    for row in range(count - 1, -1, -1):
        for sample in range(0, samples, QUAD):
            rest = _less_row(upper_starts, upper_columns, upper, row, values, sample)
            store_quad(values, row * samples + sample, rest / pivots[row])
