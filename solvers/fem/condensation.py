"""Static condensation: the nodes inside each element are eliminated, which leaves a matrix on its edges.

The index i stands for an element's *inner* nodes, and o for its *outer* ones, on its edges. With the element matrix A
and the load f, the equations that are left are

    (A_oo - A_oi A_ii^-1 A_io) u_o = f_o - A_oi A_ii^-1 f_i,   and then   u_i = A_ii^-1 (f_i - A_io u_o).

Elements that are known to have the same matrix are of one *kind*, and share one set of factors.
"""

import dataclasses
from typing import NamedTuple

import numpy as np

from solvers.arrays import Floats, Integers
from solvers.fem.assembly import assemble
from solvers.fem.element import LagrangeTriangle
from solvers.fem.maps import ElementMaps
from solvers.kernels.products import rows_times_matrices
from solvers.problems.plane.equation import PlaneEquation

# Two elements count as congruent if their shapes agree to so many bits. That leaves 9 of a float's 53 to the rounding
# of their corners, and changes a shape by about 1e-13 of its size at most.
_SHAPE_BITS = 44
# Sizes are often powers of two, give or take rounding. This factor moves them clear of where their exponent changes.
_CLEAR_OF_POWERS = 1.1
_AT_ONCE = 128  # elements are assembled at a time, whose full matrices take 15 MB at order 14


class _Factors(NamedTuple):
    """The factors of some kinds of element. The first axis of each array runs over the kinds."""

    schur: Floats  # A_oo - A_oi A_ii^-1 A_io
    eliminate: Floats  # f_i @ this = -A_oi A_ii^-1 f_i, followed by A_ii^-1 f_i
    extend: Floats  # u_o @ this = -A_ii^-1 A_io u_o

    @classmethod
    def empty(cls, kinds: int, element: LagrangeTriangle) -> "_Factors":
        outer = element.outer
        inner = len(element.nodes) - outer
        return cls(
            schur=np.empty((kinds, outer, outer)),
            eliminate=np.empty((kinds, inner, outer + inner)),
            extend=np.empty((kinds, outer, inner)),
        )


class CondensedElements:
    """The factors of every element of a mesh. Element e has the condensed matrix `schur[kinds[e]]`.

    `earlier` may hold the factors of another mesh at the same order. The kinds that it has are not computed again,
    provided that it was made for the very same `equation`.
    """

    def __init__(
        self, equation: PlaneEquation, maps: ElementMaps, element: LagrangeTriangle, earlier: "CondensedElements | None"
    ) -> None:
        self._equation: PlaneEquation = equation
        self._outer = element.outer

        # Kinds are told apart by geometry alone. That is right only under two conditions.
        # 1. Elements in different places have the same matrix only if the coefficients are the same everywhere.
        #    Otherwise each stays where it is, and so is a kind of its own.
        if equation.constant_coefficients:
            maps = _moved_to_origin(maps)
        # 2. An element has the matrix that it had before only if the operator has not changed since.
        if earlier is not None and earlier._equation is not equation:
            earlier = None

        kinds, kind_of_geometry = _kinds_by_geometry(maps)
        self.kinds: Integers = kinds
        self._kind_of_geometry: dict[bytes, int] = kind_of_geometry
        self._factors: _Factors
        if earlier is not None and earlier._kind_of_geometry == kind_of_geometry:
            # All uncut subdomains of a uniform medium come here, and so hold just one copy between them.
            self._kind_of_geometry = earlier._kind_of_geometry
            self._factors = earlier._factors
        else:
            self._factors = self._factor(maps, element, earlier)

    def _factor(self, maps: ElementMaps, element: LagrangeTriangle, earlier: "CondensedElements | None") -> _Factors:
        """Return the factors of every kind: copied from `earlier` if that has them, and else computed."""
        count = len(self._kind_of_geometry)
        factors = _Factors.empty(count, element)
        is_known = np.zeros(count, dtype=bool)
        if earlier is not None:
            earlier_kinds = np.array([earlier._kind_of_geometry.get(key, -1) for key in self._kind_of_geometry])
            is_known = earlier_kinds >= 0
            for array, earlier_array in zip(factors, earlier._factors, strict=True):
                array[is_known] = earlier_array[earlier_kinds[is_known]]

        _, first_of_kind = np.unique(self.kinds, return_index=True)
        missing = first_of_kind[~is_known]
        is_curved = maps.bulge_rows[missing] >= 0
        # Straight elements are assembled in a quicker way, but only if no curved one is among them.
        for group in (missing[~is_curved], missing[is_curved]):
            for start in range(0, len(group), _AT_ONCE):
                batch = group[start : start + _AT_ONCE]
                matrices, row_sums = assemble(self._equation, maps.select(batch), element)
                for array, computed in zip(factors, _condense(matrices, row_sums, element.outer), strict=True):
                    array[self.kinds[batch]] = computed
        return factors

    @property
    def schur(self) -> Floats:
        """The matrix A_oo - A_oi A_ii^-1 A_io of each kind, (kinds, outer nodes, outer nodes)."""
        return self._factors.schur

    def eliminate(self, loads: Floats) -> Floats:
        """Condense the `loads` f (elements, nodes). Each row returned is f_o - A_oi A_ii^-1 f_i, then A_ii^-1 f_i."""
        condensed = rows_times_matrices(loads[:, self._outer :], self._factors.eliminate, self.kinds)
        condensed[:, : self._outer] += loads[:, : self._outer]
        return condensed

    def extend(self, outer_values: Floats) -> Floats:
        """Return the inner values -A_ii^-1 A_io u_o that go with the `outer_values` u_o where there is no load."""
        return rows_times_matrices(outer_values, self._factors.extend, self.kinds)


def _kinds_by_geometry(maps: ElementMaps) -> tuple[Integers, dict[bytes, int]]:
    """Give elements with the same corners and stretches one kind, numbered in the order of first appearance.

    Return the kind of each element, and the kind that goes with the bytes of each geometry.
    """
    geometries = np.concatenate([maps.corners, maps.stretches[..., None]], axis=2)
    kind_of_geometry: dict[bytes, int] = {}
    kinds = [kind_of_geometry.setdefault(geometry.tobytes(), len(kind_of_geometry)) for geometry in geometries]
    return np.array(kinds), kind_of_geometry


def _moved_to_origin(maps: ElementMaps) -> ElementMaps:
    """Move the first corner of each straight element to the origin, and round so that congruent ones become equal."""
    corners = maps.corners - maps.corners[:, :1]
    sides = corners[:, [1, 2, 0]] - corners
    shortest_side = np.abs(sides).max(axis=2).min(axis=1)
    _, exponents = np.frexp(_CLEAR_OF_POWERS * shortest_side)
    unit = np.ldexp(1.0, exponents - _SHAPE_BITS)[:, None, None]
    corners = np.rint(corners / unit) * unit + 0.0  # adding zero turns -0.0, whose bytes differ, into 0.0
    corners[maps.curved] = maps.corners[maps.curved]
    return dataclasses.replace(maps, corners=corners)


def _condense(matrices: Floats, row_sums: Floats, outer: int) -> _Factors:
    """Factor the element `matrices` (n, nodes, nodes), whose rows have these exact sums. Outer nodes come first."""
    a_oo = matrices[:, :outer, :outer]
    a_oi = matrices[:, :outer, outer:]
    a_io = matrices[:, outer:, :outer]
    inverse = np.linalg.inv(matrices[:, outer:, outer:])
    to_outer = -a_oi @ inverse
    schur = a_oo + to_outer @ a_io

    # Rounding in a row's sum acts as absorption, which would swamp that of a nearly insulated body. So the diagonal
    # is corrected to give the exact sum.
    schur_sums = row_sums[:, :outer] + (to_outer @ row_sums[:, outer:, None])[..., 0]
    diagonal = np.arange(outer)
    schur[:, diagonal, diagonal] += schur_sums - schur.sum(axis=2)
    return _Factors(
        schur=schur,
        eliminate=np.concatenate([to_outer, inverse], axis=1).transpose(0, 2, 1),
        extend=(-inverse @ a_io).transpose(0, 2, 1),
    )
