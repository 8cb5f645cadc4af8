"""The last Legendre terms of a solution on each element, which tell a smooth solution from a singular one.

Along one axis of an element of order p, the solution is a sum of terms c_n P_n, with n from 0 to p. Its *tail* is the
four terms from n = p - 3 to p. They are taken in pairs, since a solution that is even or odd lacks every other term.

- If the solution is analytic, the terms fall geometrically.
- If it goes as r^alpha in the distance r from an end, they fall only as (n + 1/2)^-(2 alpha + 1), and all of them
  have one sign at that end.

- A *box* is one subdomain of a solid: a cell of a grid. Its mesh is the product of three *lines* of 1D elements.
- The *exclusions* are the surroundings of point sources and of jumps in Dirichlet data, which the error leaves out.
"""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from solvers.arrays import Floats, Integers
from solvers.fem.hexahedra.functions import BoxFunction
from solvers.fem.hexahedra.lines import Line, along, element
from solvers.geometry.vectors import TINY
from solvers.problems.solid.exclusions import SolidExclusions

LOWEST_ORDER = 4  # the least at which a tail has two terms above the linear one that lie two orders apart

# The linear term says nothing of smoothness, and is left out. At the lowest order that leaves c_2 without a partner.
# The last pair is then |c_4| + |c_3| / 4, and its slowness is divided by 1.6. Both were chosen by trial. With them the
# interpolant of r^(2/3) has a slowness of 1.45 at order 4, beside 1.39 at order 5 and 1.50 at order 6.
_CUBIC_WEIGHT = 0.25
_LOWEST_ORDER_SLOWNESS = 1.6


class Tail(NamedTuple):
    """The sizes of the tail along one axis. All five arrays have one shape, with an entry for each element."""

    last: Floats  # |c_p| + |c_(p-1)|
    before: Floats  # |c_(p-2)| + |c_(p-3)|
    at_low_end: Floats  # the size of the sum of the four terms, at the element's low end
    at_high_end: Floats  # the size of their sum at its high end
    total: Floats  # the sum of their four sizes

    @classmethod
    def largest_of(cls, tails: Iterable["Tail"]) -> "Tail":
        """Return the largest of several tails, entry by entry."""
        return cls(*np.max(list(tails), axis=0))

    def decay(self) -> Floats:
        """Return the ratio by which the terms fall over two orders."""
        return self.last / (self.before + TINY)

    def slowness(self, orders: Integers) -> Floats:
        """Return the decay on elements of these orders, divided by the decay for r log r.

        That function is the mildest singularity with an infinite gradient, and its terms fall as (n + 1/2)^-3. So the
        slowness is about 1 for it, larger for r^alpha with alpha < 1, and near zero for a well resolved function.
        """
        slowness = self.decay() * ((orders + 0.5) / (orders - 1.5)) ** 3
        return slowness / np.where(orders > LOWEST_ORDER, 1, _LOWEST_ORDER_SLOWNESS)


def tail_along(axis: int, solution: BoxFunction, exclusions: SolidExclusions) -> Tail:
    """Return the tail along an axis, as arrays (elements along x, elements along y, elements along z).

    Each entry is the largest over the element's rows of nodes along that axis. Rows within the excluded distance of a
    singular place count for less, as little of their error shows outside it.
    """
    line = solution.lines[axis]
    terms = [along(_term_matrix(line, below_top), solution.values, axis) for below_top in range(4)]
    sizes = np.abs(terms)
    # P_n is 1 at the high end and (-1)^n at the low end, so terms of opposite parity add there and subtract here.
    same_parity = terms[0] + terms[2]
    other_parity = terms[1] + terms[3]
    partner_weights = np.where(np.array(line.orders) > LOWEST_ORDER, 1, _CUBIC_WEIGHT)
    partner_weights = np.expand_dims(partner_weights, [k for k in range(3) if k != axis])
    by_row = Tail(
        last=sizes[0] + sizes[1] * partner_weights,
        before=sizes[2] + sizes[3],
        at_low_end=np.abs(same_parity - other_parity),
        at_high_end=np.abs(same_parity + other_parity),
        total=sizes.sum(axis=0),
    )
    grid = [each.nodes for each in solution.lines]
    grid[axis] = line.break_places
    weights = exclusions.weights(grid, axis)
    return Tail(*(largest_by_element(part * weights, solution.lines, skipped_axis=axis) for part in by_row))


def _term_matrix(line: Line, below_top: int) -> Floats:
    """Return the matrix (elements, nodes) from nodal values to each element's c_n, for n = p - `below_top`.

    The row is zero where that is the linear term.
    """
    rows = []
    for order in line.orders:
        degree = order - below_top
        if degree > 1:
            rows.append(element(order).modes[[degree]])
        else:
            rows.append(np.zeros((1, order + 1)))
    return line.assembled(rows)


def largest_by_element(values: Floats, lines: Sequence[Line], skipped_axis: int | None = None) -> Floats:
    """Reduce values at the nodes of a box to the largest on each element, along every axis but the skipped one."""
    for axis, line in enumerate(lines):
        if axis == skipped_axis:
            continue
        at_last_node = values.take(np.cumsum(line.orders), axis)
        at_other_nodes = np.maximum.reduceat(values, line.firsts, axis)
        values = np.maximum(at_other_nodes, at_last_node)
    return values
