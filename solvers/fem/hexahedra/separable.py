"""The separable operator nearest to a box's own, and its solution by fast diagonalisation (Lynch, Rice and Thomas).

    A = A_x (x) M_y (x) M_z  +  M_x (x) A_y (x) M_z  +  M_x (x) M_y (x) A_z  -  c M_x (x) M_y (x) M_z

In the eigenvectors of each A_d against M_d it is diagonal. It is the box's own operator wherever k is constant and
diagonal and b and c are constant, or all are such constants times one product of functions of x, y and z.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.linalg import cholesky, solve_triangular
from scipy.linalg.lapack import dgejsv

from solvers.arrays import Floats, Integers
from solvers.fem.hexahedra.forms import BoxForm
from solvers.fem.hexahedra.lines import along, from_front, others, to_front, transformed

# The condition numbers of the eigenvectors, up to which they serve at all, and up to which they count as exact.
_USABLE, _ACCURATE = 1e10, 1e5
_SAME = 1e-13


@dataclass(frozen=True)
class Axis:
    """Matrices on a line of this `width`, with A = `stiffness` + `drift`. The stiffness has the Robin terms.

    `diffusion` and `speed` are the means of a and b along it. `ends` says whether values are given at its two ends.
    """

    stiffness: Floats
    mass: Floats
    drift: Floats
    diffusion: float
    speed: float
    width: float
    ends: tuple[bool, bool]

    @property
    def peclet(self) -> float:
        return abs(self.speed) * self.width / self.diffusion

    @property
    def inner(self) -> slice:
        return slice(int(self.ends[0]), len(self.mass) - self.ends[1])


@dataclass(frozen=True)
class Separable:
    """It is `exact` if it is the box's own operator. `a` is the mean of the diffusion matrix, and `robin` (3, 2) that
    of kappa on each face."""

    axes: list[Axis]
    c: float
    a: Floats
    robin: Floats
    exact: bool

    @classmethod
    def of(cls, form: BoxForm) -> "Separable":
        lines, exact = form.lines, True
        shares = [each.masses / each.masses.sum() for each in lines]

        def mean(values: Floats, axes: Sequence[int] = (0, 1, 2)) -> Floats:
            for axis in (each for each in axes if values.shape[each] > 1):
                values = along(shares[axis][None], values, axis)
            return values

        def constant(values: Floats) -> float:
            nonlocal exact
            exact &= bool(np.ptp(values) <= _SAME * np.abs(values).max())
            return mean(values).item()

        logarithm = np.log(form.a[0][0] + form.a[1][1] + form.a[2][2])
        factors = [np.exp(mean(logarithm - mean(logarithm), [k for k in range(3) if k != axis])) for axis in range(3)]
        factors = [each / mean(each) for each in factors]
        weight = factors[0] * factors[1] * factors[2]
        a, robin, axes = np.array([[constant(each / weight) for each in row] for row in form.a]), np.zeros((3, 2)), []
        for (axis, end), kappa in form.robin.items():
            robin[axis, end] = constant(kappa / math.prod(each for k, each in enumerate(factors) if k != axis))
        for axis, line in enumerate(lines):
            own, speed = np.broadcast_to(factors[axis].ravel(), len(line)), constant(form.b[axis] / weight)
            stiffness, mass = (
                a[axis, axis] * (line.site_tests * own[line.sites]) @ line.site_slopes,
                np.diag(line.masses * own),
            )
            stiffness[[0, -1], [0, -1]] += np.maximum(robin[axis], 0)
            given = (form.layout.walls[form.number, axis] < 0) | form.layout.dirichlet[form.number, axis]
            matrices = stiffness, mass, -speed * mass @ line.node_slopes
            axes.append(Axis(*matrices, a[axis, axis], speed, line.high - line.low, (bool(given[0]), bool(given[1]))))
        c = constant(form.c / weight)
        exact &= not (a - np.diag(np.diag(a))).any() and robin.min() >= 0
        return cls(axes, c, a, robin, exact)

    def projected(self, bases: Sequence[Floats]) -> Floats:
        """The dense matrix on the products of a few functions along each axis, which are the columns of `bases`.

        A drift that they cannot resolve gets more diffusion, or their solution would oscillate.
        """
        masses = [basis.T @ each.mass @ basis for basis, each in zip(bases, self.axes, strict=True)]
        own = [
            basis.T @ (each.stiffness * max(each.peclet / len(basis.T) ** 2 * 2, 1) + each.drift) @ basis
            for basis, each in zip(bases, self.axes, strict=True)
        ]
        across = np.kron(own[1], masses[2]) + np.kron(masses[1], own[2] - self.c * masses[2])
        return np.kron(own[0], np.kron(masses[1], masses[2])) + np.kron(masses[0], across)


Eigenpairs = tuple[Floats, Floats, Floats]  # the eigenvalues, and V and W, for which W M V = I and W A V is diagonal


def diagonalised(axes: Sequence[Axis]) -> tuple[list[Eigenpairs], float, float]:
    """On the inner nodes of each axis. Also the share of the drift that they hold, and their condition number.

    A drift makes them complex. Their condition number grows about as exp(Peclet / 2), so a strong drift is weakened.
    """
    plain, share = list(map(_without_drift, axes)), 1.0
    while True:
        found, condition = list(plain), 1.0
        for k, axis in ((k, each) for k, each in enumerate(axes) if each.speed):
            values, right, left = plain[k]
            values, mixing = np.linalg.eig(np.diag(values) + share * left @ axis.drift[axis.inner, axis.inner] @ right)
            found[k], condition = (
                (values, right @ mixing, np.linalg.solve(mixing, left)),
                condition * np.linalg.cond(mixing),
            )
        if condition <= _USABLE:
            return found, share, condition
        share *= 0.7


def _without_drift(axis: Axis) -> Eigenpairs:
    """On a graded mesh the eigenvalues span twenty decades. Jacobi's method keeps the relative accuracy of all."""
    stiffness, mass = axis.stiffness[axis.inner, axis.inner], axis.mass[axis.inner, axis.inner]
    shift, root = axis.diffusion / axis.width**2, cholesky(mass, lower=True, check_finite=False)
    product = solve_triangular(
        root, cholesky(stiffness + shift * mass, lower=True, check_finite=False), lower=True, check_finite=False
    )
    singular, _, vectors, work, *_ = dgejsv(product.T, joba=2)
    values, right = (singular * work[0] / work[1]) ** 2 - shift, solve_triangular(root.T, vectors, check_finite=False)
    return values, right, right.T


def eigenvalue_sums(values: Sequence[Floats], c: float) -> Floats:
    x, y, z = np.ix_(*values)
    return (x - c + y) + z


@dataclass(frozen=True)
class _Basis:
    """Along one axis: the eigenvectors on the `inner` nodes, and for each of the given `ends` a function that is 1
    there and orthogonal to those. They are the columns of `functions`.

    `tests` take a load on the inner nodes to the eigenvectors, and `coupling` gives that of the ends' functions. `mass`
    and `operator` are M and A times the functions.
    """

    inner: slice
    ends: Integers
    functions: Floats
    inverse: Floats
    tests: Floats
    coupling: Floats
    mass: Floats
    operator: Floats

    @classmethod
    def of(cls, axis: Axis, pairs: Eigenpairs, drift_share: float) -> "_Basis":
        (_, right, left), inner, ends = pairs, axis.inner, np.array([0, len(axis.mass) - 1])[list(axis.ends)]
        functions, inverse = (np.eye(len(axis.mass), dtype=right.dtype) for _ in range(2))
        inverse[inner] = left @ axis.mass[inner]
        functions[inner, inner], functions[inner, ends] = right, -right @ inverse[inner, ends]
        operator = (axis.stiffness + drift_share * axis.drift) @ functions
        return cls(
            inner, ends, functions, inverse, left, -left @ operator[inner, ends], axis.mass @ functions, operator
        )


class FastDiagonal:
    """Solves with a separable operator for the `inner` nodes, given the values on the box's other faces, which are at
    the `ends` of each axis. It is `exact` if that solves the box's own problem.

    In its basis each face couples to the inside by a matrix of rank one. So the flux for given values on the faces
    takes only some ten operations for each node.
    """

    def __init__(self, model: Separable) -> None:
        pairs, share, condition = diagonalised(model.axes)
        self.exact = model.exact and share == 1 and condition <= _ACCURATE
        self._bases = bases = [_Basis.of(axis, each, share) for axis, each in zip(model.axes, pairs, strict=True)]
        self.shape, self.inner = tuple(len(each.mass) for each in bases), tuple(each.inner for each in bases)
        self.ends = [each.ends for each in bases]
        self._reciprocals = 1 / eigenvalue_sums([each[0] for each in pairs], model.c)
        self._rows = [
            np.vstack([(each.operator - model.c * each.mass)[each.ends], each.mass[each.ends]]) for each in bases
        ]

    def extended(self, faces: Sequence[Floats]) -> Floats:
        """The coefficients of the solution without a load. `faces[d]` (ends, n, n) are its values across axis d."""
        found, inside = np.zeros(self.shape, self._reciprocals.dtype), np.zeros_like(self._reciprocals)
        for axis, own in ((k, each) for k, each in enumerate(self._bases) if len(each.ends)):
            one, other = others(self._bases, axis)
            to_front(found, axis)[own.ends] = modes = one.inverse @ faces[axis] @ other.inverse.T
            inside += along(own.coupling, from_front(modes[:, one.inner, other.inner], axis), axis)
        np.multiply(inside, self._reciprocals, out=found[self.inner])
        return found

    def solved(self, load: Floats) -> Floats:
        """The coefficients of the solution for a load on the inner nodes, with zero on the faces."""
        found, modes = (
            np.zeros(self.shape, self._reciprocals.dtype),
            transformed([each.tests for each in self._bases], load),
        )
        np.multiply(modes, self._reciprocals, out=found[self.inner])
        return found

    def nodal(self, coefficients: Floats) -> Floats:
        return transformed([each.functions for each in self._bases], coefficients).real

    def fluxes(self, coefficients: Floats) -> list[Floats]:
        """A u at the nodes of the faces, as for `extended`."""
        found = []
        for axis, rows in enumerate(self._rows):
            (one, other), planes = (
                others(self._bases, axis),
                np.ascontiguousarray(to_front(along(rows, coefficients, axis), axis)),
            )
            across, within = planes[: len(rows) // 2], planes[len(rows) // 2 :]
            found.append(
                ((one.mass @ across + one.operator @ within) @ other.mass.T + one.mass @ within @ other.operator.T).real
            )
        return found
