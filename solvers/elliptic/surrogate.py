"""The smooth surrogate: the leaves' polynomials p_k, blended as sum w_k p_k / sum w_k.

Each weight w_k falls from 1 to 0 across its leaf's edge with two continuous derivatives, so the surrogate has them
too, as Ito's formula needs. Its value at a point rests on the nearby leaves alone.
"""

import numpy as np

from solvers.arrays import Floats, Integers
from solvers.elliptic.fit import OVERLAP, TERMS, Polynomials
from solvers.geometry.quadtree import Quadtree
from solvers.kernels.jit import inline, kernel

# The orders of differentiation, in x and in y, of the entries of a jet.
_JET = ((0, 0), (1, 0), (0, 1), (2, 0), (1, 1), (0, 2))


class Surrogate:
    """Evaluates the surrogate on one subdomain, from the polynomials of the subdomains in `sources`."""

    def __init__(self, tree: Quadtree, subdomain: int) -> None:
        self.sources = tree.partition.neighbourhood(subdomain)
        pool = [leaf for source in self.sources for leaf in tree.leaves(source)]
        numbers = {leaf: k for k, leaf in enumerate(pool)}
        groups = [[numbers[each] for each in (leaf, *tree.neighbours(leaf))] for leaf in tree.leaves(subdomain)]
        self._starts = np.cumsum([0, *map(len, groups)])
        self._members = np.concatenate(groups)
        self._supports = np.ascontiguousarray(tree.boxes(pool))

    def update(self, polynomials: list[Polynomials]) -> None:
        """One entry for each of `sources`."""
        self._boxes = np.ascontiguousarray(np.concatenate([each.boxes for each in polynomials]))
        self._coefficients = np.concatenate([each.coefficients for each in polynomials])

    def on_grids(self, leaves: Integers, x: Floats, y: Floats, entries: int = len(_JET)) -> Floats:
        """The first `entries` of the jet (u, u_x, u_y, u_xx, u_xy, u_yy) on the grids of x (n, p) by y (n, q).

        Grid k lies in, or just beside, the subdomain's leaf number `leaves[k]`. The result is (entries, n, p, q).
        """
        jets = np.empty((entries, len(leaves), x.shape[1], y.shape[1]))
        pool = (self._starts, self._members, self._supports, self._boxes, self._coefficients)
        blend(*pool, np.ascontiguousarray(leaves), np.ascontiguousarray(x), np.ascontiguousarray(y), jets)
        return jets

    def at(self, leaves: Integers, points: Floats, entries: int = 1) -> Floats:
        """The same at (n, 2) points: (entries, n)."""
        return self.on_grids(leaves, points[:, :1], points[:, 1:], entries)[:, :, 0, 0]


@inline
def _weighted_basis(x: Floats, support: Floats, box: Floats, basis: Floats) -> tuple[int, int]:
    """basis[d, k, i] = the d-th derivative of w T_k at x[i], for the range of the increasing x where w > 0."""
    reach = OVERLAP * (support[1] - support[0])
    first, last = 0, len(x)
    while first < last and x[first] <= support[0] - reach:
        first += 1
    while first < last and x[last - 1] >= support[1] + reach:
        last -= 1
    rate, stretch = 0.5 / reach, 2 / (box[1] - box[0])
    for i in range(first, last):
        rising, falling = (x[i] - support[0]) * rate + 0.5, (support[1] - x[i]) * rate + 0.5
        s = min(rising, falling, 1.0)
        value = s * s * s * (10 + s * (6 * s - 15))
        slope = 30 * s * s * (1 - s) * (1 - s) * (rate if rising < falling else -rate)
        bend = 60 * s * (1 - s) * (1 - 2 * s) * rate * rate
        t = (x[i] - box[0]) * stretch - 1
        # Chebyshev's recurrence holds for w T_k too. It starts from T_-1 = T_1.
        value_before, slope_before, bend_before = t * value, t * slope + stretch * value, t * bend + 2 * stretch * slope
        for k in range(TERMS):
            basis[0, k, i], basis[1, k, i], basis[2, k, i] = value, slope, bend
            bend, bend_before = 2 * t * bend + 4 * stretch * slope - bend_before, bend
            slope, slope_before = 2 * t * slope + 2 * stretch * value - slope_before, slope
            value, value_before = 2 * t * value - value_before, value
    return first, last


@kernel("void(i8[::1], i8[::1], f8[:,:,::1], f8[:,:,::1], f8[:,:,::1], i8[::1], f8[:,::1], f8[:,::1], f8[:,:,:,::1])")
def blend(
    starts: Integers,
    members: Integers,
    supports: Floats,
    boxes: Floats,
    coefficients: Floats,
    leaves: Integers,
    x: Floats,
    y: Floats,
    jets: Floats,
) -> None:
    entries, grids, rows, columns = jets.shape
    along_x, along_y = np.empty((3, TERMS, rows)), np.empty((3, TERMS, columns))
    total, weight = np.empty((entries, rows, columns)), np.empty((entries, rows, columns))
    partial = np.empty((3, TERMS))
    for grid in range(grids):
        total[:], weight[:] = 0.0, 0.0
        for member in members[starts[leaves[grid]] : starts[leaves[grid] + 1]]:
            top, bottom = _weighted_basis(x[grid], supports[member, :, 0], boxes[member, :, 0], along_x)
            if top == bottom:
                continue
            left, right = _weighted_basis(y[grid], supports[member, :, 1], boxes[member, :, 1], along_y)
            for i in range(top, bottom if left < right else top):
                for d in range(3 if entries > 1 else 1):
                    for k in range(TERMS):
                        term = 0.0
                        for m in range(TERMS):
                            term += along_x[d, m, i] * coefficients[member, m, k]
                        partial[d, k] = term
                for entry in range(entries):
                    dx, dy = _JET[entry]
                    for j in range(np.uint64(left), np.uint64(right)):  # unsigned: no test for negative indices
                        term = 0.0
                        for k in range(TERMS):
                            term += partial[dx, k] * along_y[dy, k, j]
                        total[entry, i, j] += term
                        weight[entry, i, j] += along_x[dx, 0, i] * along_y[dy, 0, j]
        for i in range(rows):
            for j in range(columns):
                n, w = total[:, i, j], weight[:, i, j]
                inverse = 1 / w[0] if w[0] > 0 else 0.0
                u = jets[0, grid, i, j] = n[0] * inverse
                if entries > 1:  # the quotient rule
                    ux = jets[1, grid, i, j] = (n[1] - u * w[1]) * inverse
                    uy = jets[2, grid, i, j] = (n[2] - u * w[2]) * inverse
                    jets[3, grid, i, j] = (n[3] - 2 * ux * w[1] - u * w[3]) * inverse
                    jets[4, grid, i, j] = (n[4] - ux * w[2] - uy * w[1] - u * w[4]) * inverse
                    jets[5, grid, i, j] = (n[5] - 2 * uy * w[2] - u * w[5]) * inverse
