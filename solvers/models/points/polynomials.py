"""Polynomials in the coordinates and the time, on arrays and as tables for the kernels.

A monomial is known by its factors, the sorted numbers of its variables: x0^2 x2 is (0, 0, 2). Its parent is the
monomial without the last factor, so each is found from an earlier one by one multiplication.

The *lanes* are the WIDTH slots of a vector register, each of which carries one walk.
"""

import math
from collections.abc import Sequence
from itertools import combinations_with_replacement

import numpy as np

from solvers.arrays import Floats
from solvers.kernels.jit import subroutine
from solvers.kernels.lanes import WIDTH, Lanes, load, spread, store

MOST_TERMS = 130  # their values on all lanes take 17 kB, and so fit in the processor's first cache
MOST_POLYNOMIALS = 512  # in one table
_MOST_VARIABLES = 256  # more than the most dimensions, with the time
_MOST_DEGREE = 12  # chosen by trial

# A kernel lends a scratch array of the length TERMS. It holds vectors of lanes: the monomials from its start, the
# scaled variables from _SCALED, and the polynomials' values from VALUES.
_SCALED = WIDTH * MOST_TERMS
VALUES = _SCALED + WIDTH * _MOST_VARIABLES
TERMS = VALUES + WIDTH * MOST_POLYNOMIALS

# A table has a row for each variable, and then one for each monomial.
_CENTRE, _SCALE = range(2)  # the columns of a variable
_PARENT, _LAST_FACTOR, _COEFFICIENTS = range(3)  # the columns of a monomial; it has one coefficient for each polynomial


class Monomials:
    """The monomials of the lowest degrees, in rising order, in variables that run from -1 to 1 over a `window`.

    The window is (2 corners, variables). Its last variable is the time, which is left out if it has no extent.
    `counts[k]` is the number of monomials of degree at most k.
    """

    def __init__(self, window: Floats) -> None:
        half_widths = np.ptp(window, axis=0) / 2
        self._centre = window.mean(axis=0)
        self._scales = 1 / np.where(half_widths > 0, half_widths, 1)
        variables = len(half_widths) - 1 if half_widths[-1] == 0 else len(half_widths)

        self.counts: list[int] = []
        self._factors: list[tuple[int, ...]] = []
        for degree in range(_MOST_DEGREE + 1):
            if math.comb(variables + degree, degree) > MOST_TERMS:
                break
            self._factors += combinations_with_replacement(range(variables), degree)
            self.counts.append(len(self._factors))
        self._numbers = {factors: number for number, factors in enumerate(self._factors)}

    def __len__(self) -> int:
        return len(self._factors)

    def at(self, points: Floats, times: Floats | float, count: int) -> Floats:
        """Return the first `count` monomials at the `points` (n, dimension) and `times`, as (count, n)."""
        variables = np.column_stack([points, np.broadcast_to(times, len(points))])
        scaled = np.ascontiguousarray(((variables - self._centre) * self._scales).T)
        values = np.ones((count, len(points)))
        for number in range(1, count):
            factors = self._factors[number]
            np.multiply(values[self._numbers[factors[:-1]]], scaled[factors[-1]], out=values[number])
        return values

    def differentiated(self, coefficients: Floats, axes: Sequence[int]) -> Floats:
        """Return the `coefficients` (monomials, ...) of polynomials after a derivative along each of the `axes`."""
        for axis in axes:
            derivative = np.zeros_like(coefficients)
            for number, factors in enumerate(self._factors[: len(coefficients)]):
                if axis in factors:
                    place = factors.index(axis)
                    lower = self._numbers[factors[:place] + factors[place + 1 :]]
                    derivative[lower] = factors.count(axis) * self._scales[axis] * coefficients[number]
            coefficients = derivative
        return coefficients

    def table(self, polynomials: Sequence[Floats]) -> Floats:
        """Return the table of `evaluate_polynomials` for some `polynomials`, each given by its coefficients.

        It ends at the last monomial that any of them uses.
        """
        coefficients = np.column_stack(polynomials)
        count = max(np.flatnonzero(coefficients.any(axis=1)), default=-1) + 1
        table = np.zeros((len(self._centre) + count, _COEFFICIENTS + len(polynomials)))
        variable_rows, monomial_rows = np.split(table, [len(self._centre)])
        variable_rows[:, _CENTRE] = self._centre
        variable_rows[:, _SCALE] = self._scales
        for number in range(1, count):
            factors = self._factors[number]
            monomial_rows[number, _PARENT] = self._numbers[factors[:-1]]
            monomial_rows[number, _LAST_FACTOR] = factors[-1]
        monomial_rows[:, _COEFFICIENTS:] = coefficients[:count]
        return table


@subroutine
def evaluate_polynomials(table: Floats, dimension: int, state: Floats, x: int, time: Lanes, terms: Floats) -> None:
    """Evaluate the polynomials of a `table` on all lanes, and write their values to `terms`, from VALUES on.

    The coordinates of the points are the `dimension` vectors of the `state` that start at the offset `x`.
    """
    first_row = dimension + 1
    count = len(table) - first_row
    if count > 1:
        for k in range(dimension + 1):
            variable = load(state, x + k * WIDTH) if k < dimension else time
            store(terms, _SCALED + k * WIDTH, (variable - table[k, _CENTRE]) * table[k, _SCALE])

    store(terms, 0, spread(1.0))
    for k in range(1, count):
        parent = int(table[first_row + k, _PARENT])
        factor = int(table[first_row + k, _LAST_FACTOR])
        store(terms, k * WIDTH, load(terms, parent * WIDTH) * load(terms, _SCALED + factor * WIDTH))

    for column in range(_COEFFICIENTS, table.shape[1]):
        total = spread(0.0)
        for k in range(count):
            total = total + table[first_row + k, column] * load(terms, k * WIDTH)
        store(terms, VALUES + (column - _COEFFICIENTS) * WIDTH, total)
