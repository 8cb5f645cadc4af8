"""The separable operator nearest to a box's own, and its solution by fast diagonalisation (Lynch, Rice and Thomas).

    A = A_x (x) M_y (x) M_z  +  M_x (x) A_y (x) M_z  +  M_x (x) M_y (x) A_z  -  c M_x (x) M_y (x) M_z

Here (x) is the Kronecker product, and A_d and M_d are the operator and the mass matrix on the line along the axis d. In
the eigenvectors of each A_d against M_d, A is diagonal. It is the box's own operator wherever k is constant and
diagonal and b and c are constant, or all are such constants times one *weight* w_x(x) w_y(y) w_z(z). For any other box
it is a *model*, which serves as a preconditioner.

An end of a line is *given* if it lies on an interface or on a Dirichlet wall. All other nodes of the line are *inner*.

- A *box* is one subdomain of a solid: a cell of a grid. Its mesh is the product of three *lines* of 1D elements.
- A *wall* is a part of the domain's boundary.
- The equation is div(a grad u) + b . grad u + c u = f, and k is another name for a. kappa is the Robin coefficient.
"""

import math
from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.linalg import cholesky, solve_triangular
from scipy.linalg.lapack import dgejsv

from solvers.arrays import Floats, Integers, Mask
from solvers.fem.hexahedra.forms import BoxForm
from solvers.fem.hexahedra.lines import Line, along, from_front, others, to_front, transformed


@dataclass(frozen=True)
class SeparablePolicy:
    """When a separable model is trusted. A solve with it loses about the rounding unit times its condition number."""

    # A coefficient is constant if it varies by at most this share of its size, which allows for some 500 roundings.
    constant_within: float = 1e-13
    # Up to this condition number of the eigenvectors, a solve keeps 11 digits and counts as exact.
    exact_condition: float = 1e5
    # Up to this one it keeps 6 digits, which is enough for a preconditioner.
    usable_condition: float = 1e10
    # Beyond that the drift is multiplied by this, again and again. Chosen by trial.
    drift_weakening: float = 0.7


SEPARABLE = SeparablePolicy()


@dataclass(frozen=True)
class Axis:
    """The matrices on a line of this `width`: A_d is `stiffness` + `drift`, and M_d is `mass`.

    The stiffness includes the Robin terms. `diffusion` and `speed` are the means of a and of b along the axis. `ends`
    says whether the low end and the high end are given.
    """

    stiffness: Floats
    mass: Floats
    drift: Floats
    diffusion: float
    speed: float
    width: float
    ends: tuple[bool, bool]

    @cached_property
    def signature(self) -> Hashable:
        """A value that two axes share only if they are the same to the last bit."""
        matrices = (self.stiffness.tobytes(), self.mass.tobytes(), self.drift.tobytes())
        return *matrices, self.diffusion, self.speed, self.width, self.ends

    @property
    def peclet(self) -> float:
        return abs(self.speed) * self.width / self.diffusion

    @property
    def diffusion_rate(self) -> float:
        """The scale of the lowest eigenvalues of the stiffness against the mass."""
        return self.diffusion / self.width**2

    @property
    def inner(self) -> slice:
        """The nodes that are not given."""
        low_is_given, high_is_given = self.ends
        count = len(self.mass)
        return slice(1 if low_is_given else 0, count - 1 if high_is_given else count)


class _Averages:
    """Means over a box by Lobatto's rule. `all_constant` says whether all data given to `constant` so far were so."""

    def __init__(self, lines: Sequence[Line]) -> None:
        self._shares = [line.masses / line.masses.sum() for line in lines]
        self.all_constant = True

    def mean(self, values: Floats, axes: Sequence[int] = (0, 1, 2)) -> Floats:
        """Return the mean of values at the nodes along these axes, each of which is left with size 1."""
        for axis in axes:
            if values.shape[axis] > 1:
                values = along(self._shares[axis][None], values, axis)
        return values

    def constant(self, values: Floats) -> float:
        """Return the constant that stands for these values in the model, which is their mean."""
        if not np.ptp(values) <= SEPARABLE.constant_within * np.abs(values).max():
            self.all_constant = False
        return self.mean(values).item()

    def factors(self, values: Floats) -> list[Floats]:
        """Return one function of each coordinate, with mean 1, whose product fits positive values up to a constant.

        The fit is that of least squares to the logarithm.
        """
        logarithm = np.log(values)
        centred = logarithm - self.mean(logarithm)
        factors = [np.exp(self.mean(centred, others(range(3), axis))) for axis in range(3)]
        return [factor / self.mean(factor) for factor in factors]


@dataclass(frozen=True)
class Separable:
    """A separable model of a box. It is `exact` if it is the box's own operator.

    `c`, the diffusion matrix `a` (3, 3), and `robin` (3, 2), which has kappa on each face, are the means of the box's
    coefficients divided by the weight.
    """

    axes: list[Axis]
    c: float
    a: Floats
    robin: Floats
    exact: bool

    @classmethod
    def of(cls, form: BoxForm) -> "Separable":
        """Return the model of a form. Its weight is fitted to the trace of the diffusion."""
        lines = [line.at_origin for line in form.lines]
        averages = _Averages(lines)
        factors = averages.factors(form.a[0][0] + form.a[1][1] + form.a[2][2])
        weight = factors[0] * factors[1] * factors[2]

        a = np.empty((3, 3))
        for i, j in np.ndindex(3, 3):
            a[i, j] = averages.constant(form.a[i][j] / weight)
        speeds = [averages.constant(component / weight) for component in form.b]
        c = averages.constant(form.c / weight)
        robin = np.zeros((3, 2))
        for (axis, end), kappa in form.robin.items():
            robin[axis, end] = averages.constant(kappa / math.prod(others(factors, axis)))

        given = _given_faces(form)
        axes = []
        for axis, line in enumerate(lines):
            line_weight = np.broadcast_to(factors[axis].ravel(), len(line))
            stiffness = a[axis, axis] * (line.site_tests * line_weight[line.sites]) @ line.site_slopes
            stiffness[[0, -1], [0, -1]] += np.maximum(robin[axis], 0)  # a negative kappa could make it indefinite
            mass = np.diag(line.masses * line_weight)
            axes.append(
                Axis(
                    stiffness=stiffness,
                    mass=mass,
                    drift=-speeds[axis] * mass @ line.node_slopes,
                    diffusion=a[axis, axis],
                    speed=speeds[axis],
                    width=line.high - line.low,
                    ends=(bool(given[axis, 0]), bool(given[axis, 1])),
                )
            )
        is_diagonal = not (a - np.diag(np.diag(a))).any()
        return cls(axes, c, a, robin, exact=averages.all_constant and is_diagonal and bool(robin.min() >= 0))

    @cached_property
    def signature(self) -> Hashable:
        """A value that two models share only if they are the same to the last bit."""
        return *(axis.signature for axis in self.axes), self.c, self.a.tobytes(), self.robin.tobytes()

    def projected(self, bases: Sequence[Floats]) -> Floats:
        """Return the dense matrix of the model on the products of a few functions along each axis.

        The functions are the columns of `bases[axis]` (nodes, n). Polynomials with n terms resolve a layer of about
        1 / n^2 of the line. If the drift makes a thinner one, diffusion is added, or their solution would oscillate.
        """
        masses = []
        operators = []
        for basis, axis in zip(bases, self.axes, strict=True):
            more_diffusion = max(axis.peclet / basis.shape[1] ** 2 * 2, 1)
            masses.append(basis.T @ axis.mass @ basis)
            operators.append(basis.T @ (axis.stiffness * more_diffusion + axis.drift) @ basis)
        mass_yz = np.kron(masses[1], masses[2])
        operator_yz = np.kron(operators[1], masses[2]) + np.kron(masses[1], operators[2] - self.c * masses[2])
        return np.kron(operators[0], mass_yz) + np.kron(masses[0], operator_yz)


def constant_signature(form: BoxForm) -> Hashable | None:
    """Return a value that two boxes share only if they have the same model, or None if a coefficient varies."""
    coefficients = [*(entry for row in form.a for entry in row), *form.b, form.c, *form.robin.values()]
    if any(values.size > 1 for values in coefficients):
        return None
    constants = tuple(values.item() for values in coefficients)
    return constants, tuple(form.robin), _given_faces(form).tobytes(), *(line.at_origin for line in form.lines)


def _given_faces(form: BoxForm) -> Mask:
    """Return whether the values are given on each face of a box, (3, 2): on its interfaces and its Dirichlet walls."""
    is_interface = form.layout.walls[form.number] < 0
    return is_interface | form.layout.dirichlet[form.number]


class Eigenpairs(NamedTuple):
    """The eigenvalues and eigenvectors on a line's inner nodes: left M right = I, and left A right = diag(values)."""

    values: Floats
    right: Floats
    left: Floats


class Diagonalisation(NamedTuple):
    """The eigenpairs of each axis, the share of the drift that they include, and the eigenvectors' condition number."""

    pairs: list[Eigenpairs]
    drift_share: float
    condition: float


def diagonalised(axes: Sequence[Axis]) -> Diagonalisation:
    """Diagonalise the operator of each axis against its mass.

    A drift makes the eigenpairs complex. Their condition number grows about as exp(Peclet / 2), so a strong drift is
    weakened until they are usable.
    """
    symmetric_pairs = [_without_drift(axis) for axis in axes]
    drift_share = 1.0
    while True:
        pairs = list(symmetric_pairs)
        condition = 1.0
        for number, axis in enumerate(axes):
            if not axis.speed:
                continue
            values, right, left = symmetric_pairs[number]
            drift = drift_share * left @ axis.drift[axis.inner, axis.inner] @ right
            values, mixing = np.linalg.eig(np.diag(values) + drift)
            pairs[number] = Eigenpairs(values, right=right @ mixing, left=np.linalg.solve(mixing, left))
            condition *= np.linalg.cond(mixing)
        if condition <= SEPARABLE.usable_condition:
            return Diagonalisation(pairs, drift_share, condition)
        drift_share *= SEPARABLE.drift_weakening


def _without_drift(axis: Axis) -> Eigenpairs:
    """Diagonalise the stiffness K against the mass M.

    On a graded mesh the eigenvalues span twenty decades, and only Jacobi's method keeps the relative accuracy of all.
    With M = L L' and K + shift M = R R', they are the squares of the singular values of L^-1 R, less the shift. The
    shift makes K definite if no end is given.
    """
    stiffness = axis.stiffness[axis.inner, axis.inner]
    mass = axis.mass[axis.inner, axis.inner]
    shift = axis.diffusion_rate
    mass_root = cholesky(mass, lower=True, check_finite=False)
    stiffness_root = cholesky(stiffness + shift * mass, lower=True, check_finite=False)
    quotient = solve_triangular(mass_root, stiffness_root, lower=True, check_finite=False)
    # joba=2 is LAPACK's "F", for badly scaled rows and columns. It returns the singular values scaled by two numbers.
    scaled_values, _, vectors, work, *_ = dgejsv(quotient.T, joba=2)
    singular_values = scaled_values * work[0] / work[1]
    right = solve_triangular(mass_root.T, vectors, check_finite=False)
    return Eigenpairs(values=singular_values**2 - shift, right=right, left=right.T)


def eigenvalue_sums(values: Sequence[Floats], c: float) -> Floats:
    """Return the tensor of the eigenvalues of A, given those along each axis."""
    x, y, z = np.ix_(*values)
    return (x - c + y) + z


@dataclass(frozen=True)
class _Basis:
    """The basis along one axis in which `FastDiagonal` works.

    In the place of the inner nodes it has the eigenvectors. For each given end it has a function that is 1 there, and
    orthogonal to the left eigenvectors in the product M.
    """

    inner: slice
    ends: Integers  # the numbers of the given nodes
    functions: Floats  # the basis functions at the nodes, as columns
    inverse: Floats  # from values at the nodes to coefficients
    tests: Floats  # from a load on the inner nodes to the load on the eigenvectors
    coupling: Floats  # (eigenvectors, ends): the load that each end's function puts on the eigenvectors
    mass: Floats  # M_d times the functions
    operator: Floats  # A_d times the functions

    @classmethod
    def of(cls, axis: Axis, pairs: Eigenpairs, drift_share: float) -> "_Basis":
        count = len(axis.mass)
        inner = axis.inner
        ends = np.array([0, count - 1])[list(axis.ends)]
        inverse = np.eye(count, dtype=pairs.right.dtype)
        inverse[inner] = pairs.left @ axis.mass[inner]
        functions = np.eye(count, dtype=pairs.right.dtype)
        functions[inner, inner] = pairs.right
        functions[inner, ends] = -pairs.right @ inverse[inner, ends]
        operator = (axis.stiffness + drift_share * axis.drift) @ functions
        return cls(
            inner=inner,
            ends=ends,
            functions=functions,
            inverse=inverse,
            tests=pairs.left,
            coupling=-pairs.left @ operator[inner, ends],
            mass=axis.mass @ functions,
            operator=operator,
        )


class FastDiagonal:
    """A solver of a separable model for the box's `inner` nodes, given the values on its other faces.

    `ends[axis]` has the numbers of the given nodes along an axis. The solver is `exact` if it solves the box's own
    problem. Solutions are returned as *coefficients* in the basis of eigenvectors, in a tensor of the box's `shape`.
    They may be added, and `nodal` converts them.

    In that basis each face couples to the inside by a matrix of rank one. So the flux for given values on the faces
    takes only some ten operations for each node.
    """

    def __init__(self, model: Separable) -> None:
        pairs, drift_share, condition = diagonalised(model.axes)
        self.exact = model.exact and drift_share == 1 and condition <= SEPARABLE.exact_condition
        self._bases = [_Basis.of(model.axes[axis], pairs[axis], drift_share) for axis in range(3)]
        self.shape = tuple(len(basis.mass) for basis in self._bases)
        self.inner = tuple(basis.inner for basis in self._bases)
        self.ends = [basis.ends for basis in self._bases]
        self._reciprocals = 1 / eigenvalue_sums([pair.values for pair in pairs], model.c)
        # For each axis, the rows of A_d - c M_d at the given ends, and below them the same rows of M_d.
        self._end_rows = [
            np.vstack([(basis.operator - model.c * basis.mass)[basis.ends], basis.mass[basis.ends]])
            for basis in self._bases
        ]

    def extended(self, faces: Sequence[Floats]) -> Floats:
        """Return the coefficients of the solution with no load, and with these values on the given faces.

        `faces[axis]` (ends, n, m) has the values on the given faces across that axis, at all their nodes.
        """
        coefficients = np.zeros(self.shape, self._reciprocals.dtype)
        inner_load = np.zeros_like(self._reciprocals)
        for axis, basis in enumerate(self._bases):
            if not len(basis.ends):
                continue
            first, second = others(self._bases, axis)
            on_faces = first.inverse @ faces[axis] @ second.inverse.T
            to_front(coefficients, axis)[basis.ends] = on_faces
            inner_load += along(basis.coupling, from_front(on_faces[:, first.inner, second.inner], axis), axis)
        np.multiply(inner_load, self._reciprocals, out=coefficients[self.inner])
        return coefficients

    def solved(self, load: Floats) -> Floats:
        """Return the coefficients of the solution for a load on the inner nodes, with zero on the given faces."""
        coefficients = np.zeros(self.shape, self._reciprocals.dtype)
        inner_load = transformed([basis.tests for basis in self._bases], load)
        np.multiply(inner_load, self._reciprocals, out=coefficients[self.inner])
        return coefficients

    def nodal(self, coefficients: Floats) -> Floats:
        """Convert coefficients to values at the nodes."""
        return transformed([basis.functions for basis in self._bases], coefficients).real

    def fluxes(self, coefficients: Floats) -> list[Floats]:
        """Return A u at the nodes of the given faces, arranged as the argument of `extended` is."""
        fluxes = []
        for axis, rows in enumerate(self._end_rows):
            first, second = others(self._bases, axis)
            planes = np.ascontiguousarray(to_front(along(rows, coefficients, axis), axis))
            end_count = len(rows) // 2
            by_operator = planes[:end_count]
            by_mass = planes[end_count:]
            flux = (first.mass @ by_operator + first.operator @ by_mass) @ second.mass.T
            flux = flux + first.mass @ by_mass @ second.operator.T
            fluxes.append(flux.real)
        return fluxes
