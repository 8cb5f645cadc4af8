"""Polynomials in the coordinates and the time, on arrays and as tables for the kernels."""

import math
from collections.abc import Sequence
from itertools import combinations_with_replacement

import numpy as np

from solvers.arrays import Floats
from solvers.kernels.jit import subroutine
from solvers.kernels.lanes import WIDTH, Lanes, load, spread, store

MOST_TERMS = 130  # whose values on all lanes fit in the processor's first cache
_MOST_DEGREE = 12
# The rows of the `terms` that a kernel lends: the monomials, the scaled variables, and the polynomials' values.
_MOST_ROWS = 512
_SCALED, VALUES, TERMS = WIDTH * MOST_TERMS, WIDTH * (MOST_TERMS + 256), WIDTH * (MOST_TERMS + 256 + _MOST_ROWS)


class Monomials:
    """By rising degree, in variables that run from -1 to 1 over a `window` (2, variables). The last variable is the
    time, and is left out if its window is empty."""

    def __init__(self, window: Floats) -> None:
        self._centre, halves = window.mean(axis=0), np.ptp(window, axis=0) / 2
        self._scales, count = 1 / np.where(halves > 0, halves, 1), len(halves) - (halves[-1] == 0)
        self.counts = [size for k in range(_MOST_DEGREE + 1) if (size := math.comb(count + k, k)) <= MOST_TERMS]
        degrees = range(len(self.counts))
        self._factors = [each for k in degrees for each in combinations_with_replacement(range(count), k)]
        self._numbers = {each: k for k, each in enumerate(self._factors)}

    def __len__(self) -> int:
        return len(self._factors)

    def at(self, points: Floats, times: Floats | float, count: int) -> Floats:
        """The first `count` of them: (count, points)."""
        scaled = (np.column_stack([points, np.broadcast_to(times, len(points))]) - self._centre) * self._scales
        values, columns = np.ones((count, len(points))), np.ascontiguousarray(scaled.T)
        for k, factors in enumerate(self._factors[1:count], 1):
            np.multiply(values[self._numbers[factors[:-1]]], columns[factors[-1]], out=values[k])
        return values

    def differentiated(self, coefficients: Floats, axes: Sequence[int]) -> Floats:
        """The coefficients (monomials, ...) of a derivative along each of the `axes` in turn."""
        for axis in axes:
            lowered = np.zeros_like(coefficients)
            for k, factors in enumerate(self._factors[: len(coefficients)]):
                if axis in factors:
                    first = factors.index(axis)
                    below = self._numbers[factors[:first] + factors[first + 1 :]]
                    lowered[below] = factors.count(axis) * self._scales[axis] * coefficients[k]
            coefficients = lowered
        return coefficients

    def table(self, polynomials: Sequence[Floats]) -> Floats:
        """For `evaluate_polynomials`: a row for each variable, with its centre and scale; then one for each monomial
        up to the last that is used, with the one that it is a multiple of, that variable, and its coefficients."""
        coefficients = np.column_stack(polynomials)
        count = max(np.flatnonzero(coefficients.any(axis=1)), default=-1) + 1
        table = np.zeros((len(self._centre) + count, 2 + len(polynomials)))
        table[: len(self._centre), :2] = np.column_stack([self._centre, self._scales])
        for row, factors in zip(table[len(self._centre) + 1 :], self._factors[1:], strict=False):
            row[:2] = self._numbers[factors[:-1]], factors[-1]
        table[len(self._centre) :, 2:] = coefficients[:count]
        return table


@subroutine
def evaluate_polynomials(table: Floats, size: int, state: Floats, x: int, time: Lanes, terms: Floats) -> None:
    """At the points whose `size` coordinates start at `x` in the state. The values go to VALUES in the `terms`."""
    count = len(table) - size - 1
    for k in range(size + 1 if count > 1 else 0):
        own = load(state, x + k * WIDTH) if k < size else time
        store(terms, _SCALED + k * WIDTH, (own - table[k, 0]) * table[k, 1])
    store(terms, 0, spread(1.0))
    for k in range(1, count):
        lower, axis = int(table[size + 1 + k, 0]), int(table[size + 1 + k, 1])
        store(terms, k * WIDTH, load(terms, lower * WIDTH) * load(terms, _SCALED + axis * WIDTH))
    for column in range(2, table.shape[1]):
        total = spread(0.0)
        for k in range(count):
            total = total + table[size + 1 + k, column] * load(terms, k * WIDTH)
        store(terms, VALUES + (column - 2) * WIDTH, total)
