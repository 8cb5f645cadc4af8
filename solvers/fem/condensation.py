"""Static condensation: the nodes inside each element are eliminated, which leaves a matrix on its edges."""

import dataclasses

import numpy as np

from solvers.arrays import Floats
from solvers.fem.assembly import assemble
from solvers.fem.element import LagrangeTriangle
from solvers.fem.maps import ElementMaps
from solvers.kernels.products import rows_times_matrices
from solvers.problems.equation import Equation

_SHAPE_BITS = 44  # to which two elements must agree to count as congruent
_AT_ONCE = 128  # elements, which bounds the memory for their full matrices


class CondensedElements:
    """The factors of every element of a mesh, with i for an element's inner nodes and o for its outer ones.

    Element e has the matrix `schur[kinds[e]]` = A_oo - A_oi A_ii^-1 A_io, whose rows add up to `sums`. With constant
    coefficients, congruent straight elements are of one kind. The kinds that an `earlier` mesh had are not done again.
    """

    schur: Floats
    sums: Floats
    _eliminate: Floats
    _extend: Floats

    def __init__(
        self, equation: Equation, maps: ElementMaps, element: LagrangeTriangle, earlier: "CondensedElements | None"
    ) -> None:
        self._outer, size = element.outer, len(element.nodes)
        maps = _at_origin(maps) if equation.constant_coefficients else maps
        keys = np.concatenate([maps.corners, maps.stretches[..., None]], axis=2)
        self._rows: dict[bytes, int] = {}
        self.kinds = np.array([self._rows.setdefault(each.tobytes(), len(self._rows)) for each in keys])
        if earlier and earlier._rows == self._rows:  # as in all the uncut subdomains of a uniform medium
            self._rows, (self.schur, self.sums, self._eliminate, self._extend) = earlier._rows, earlier._factors
            return
        count, inner = len(self._rows), size - self._outer
        self.schur = np.empty((count, self._outer, self._outer))
        self.sums = np.empty((count, self._outer))
        self._eliminate = np.empty((count, inner, size))  # f_i @ this = (-A_oi A_ii^-1 f_i, A_ii^-1 f_i)
        self._extend = np.empty((count, self._outer, inner))  # u_o @ this = -A_ii^-1 A_io u_o
        known = np.array([earlier._rows.get(key, -1) if earlier else -1 for key in self._rows])
        if earlier:
            for ours, theirs in zip(self._factors, earlier._factors, strict=True):
                ours[known >= 0] = theirs[known[known >= 0]]
        firsts = np.unique(self.kinds, return_index=True)[1]
        for curved in (False, True):  # apart, as straight elements take a shorter way
            missing = firsts[(known < 0) & ((maps.bulge_rows[firsts] >= 0) == curved)]
            for part in (missing[start : start + _AT_ONCE] for start in range(0, len(missing), _AT_ONCE)):
                found = _condense(*assemble(equation, maps.select(part), element), element.outer)
                for ours, theirs in zip(self._factors, found, strict=True):
                    ours[self.kinds[part]] = theirs

    @property
    def _factors(self) -> tuple[Floats, ...]:
        return self.schur, self.sums, self._eliminate, self._extend

    def eliminate(self, loads: Floats) -> Floats:
        """From `loads` (elements, nodes): the condensed loads of the outer nodes, then A_ii^-1 f_i."""
        result = rows_times_matrices(loads[:, self._outer :], self._eliminate, self.kinds)
        result[:, : self._outer] += loads[:, : self._outer]
        return result

    def times(self, outer_values: Floats) -> Floats:
        """Each element's matrix times its own (elements, outer nodes). Rounding acts only on their differences."""
        level = outer_values[:, :1]
        return (
            rows_times_matrices(outer_values - level, self.schur.transpose(0, 2, 1).copy(), self.kinds)
            + level * self.sums[self.kinds]
        )

    def extend(self, outer_values: Floats) -> Floats:
        """The inner values that go with these (elements, outer nodes), where there is no load."""
        return rows_times_matrices(outer_values, self._extend, self.kinds)


def _at_origin(maps: ElementMaps) -> ElementMaps:
    """With the straight elements moved to the origin, and rounded so that congruent ones are equal."""
    corners = maps.corners - maps.corners[:, :1]
    smallest = np.abs(corners[:, [1, 2, 0]] - corners).max(axis=2).min(axis=1)
    unit = np.ldexp(1.0, np.frexp(1.1 * smallest)[1] - _SHAPE_BITS)[:, None, None]
    corners = np.rint(corners / unit) * unit + 0.0
    corners[maps.curved] = maps.corners[maps.curved]
    return dataclasses.replace(maps, corners=corners)


def _condense(matrices: Floats, sums: Floats, outer: int) -> tuple[Floats, ...]:
    inverse = np.linalg.inv(matrices[:, outer:, outer:])
    passing = -matrices[:, :outer, outer:] @ inverse
    schur = matrices[:, :outer, :outer] + passing @ matrices[:, outer:, :outer]
    # Rounding in a row's sum acts as absorption, which would swamp that of a nearly insulated body.
    exact = sums[:, :outer] + (passing @ sums[:, outer:, None])[..., 0]
    schur[:, range(outer), range(outer)] += exact - schur.sum(axis=2)
    extend = -inverse @ matrices[:, outer:, :outer]
    return schur, exact, np.concatenate([passing, inverse], axis=1).transpose(0, 2, 1), extend.transpose(0, 2, 1)
