"""One subdomain as its interfaces see it: nodal values go in, and a flux comes out."""

import dataclasses
import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from solvers.arrays import Floats, Integers
from solvers.fem.element import LagrangeTriangle, lagrange
from solvers.fem.estimates import CHECK_ORDERS, OrderDifference
from solvers.fem.functions import FEFunction
from solvers.fem.maps import ElementMaps
from solvers.fem.refinement import SMALLEST_ELEMENT, grade, most_elements, quarter, triangles_at
from solvers.fem.rough_data import QuadratureErrors
from solvers.fem.substructure import Load, Substructure
from solvers.geometry.meshes import SubdomainMesh
from solvers.interfaces.skeleton import Skeleton
from solvers.problems.equation import Equation
from solvers.problems.jumps import Jumps

_LOCAL_SHARE = 0.2  # of the tolerance, above which an element's own error is refined
_LARGEST_SHARE, _MASS_SHARE = 0.003, 0.05  # of the largest error, and of the largest of quadrature, below which none is
_DEEPEST_GRADING = 2.0**-12  # of the size at a singular point, in one refinement
_ROUNDING = 4 * 2.0**-52  # the error in an element's equations, as a share of its stiffness times its values


class DirichletToNeumann:
    """A substructure whose values on the interfaces are the RBF interpolant of nodal values v.

    The flux is tested with the interpolant's cardinal functions psi_m. Its sum over the subdomains is the weak flux
    jump rho_m = g_m - (S v)_m, which vanishes at the solution.
    """

    def __init__(self, substructure: Substructure, skeleton: Skeleton, interfaces: Integers) -> None:
        self.substructure = substructure
        self._trace = skeleton.interpolation(interfaces[substructure.sides], substructure.points)
        self._tests = self._trace.T

    @cached_property
    def schur(self) -> Floats:
        """This subdomain's part of S, as a dense matrix."""
        return np.ascontiguousarray(self._tests @ (self._tests @ self.substructure.schur.T).T)

    def flux(self, load: Load, values: Floats) -> Floats:
        """This subdomain's part of rho, for the nodal `values`."""
        return self._tests @ (load.flux - self.substructure.schur @ (self._trace @ values))

    def solve(self, load: Load, values: Floats) -> Floats:
        """The finite element solution, (elements, nodes), for the nodal `values`."""
        return self.substructure.solve(load, self._trace @ values)


@dataclass(frozen=True)
class ErrorReport:
    """The few numbers from which rank 0 decides, for one subdomain or for many.

    `error` is the largest estimate for the elements, at the point `worst`, whose subdomain may be `full`. `stuck` is
    the largest in an element that cannot be refined. Among those that can, `local` is the largest error that arises
    in one, and `mass` the largest error of quadrature.
    """

    error: float
    worst: Floats
    full: bool
    local: float
    stuck: float
    mass: float
    largest_value: float

    @classmethod
    def of_all(cls, reports: Sequence["ErrorReport"]) -> "ErrorReport":
        largest = {
            name: max(getattr(each, name) for each in reports) for name in ("local", "stuck", "mass", "largest_value")
        }
        return dataclasses.replace(max(reports, key=lambda each: each.error), **largest)


@dataclass(frozen=True)
class Marking:
    """Elements are refined whose own error is over `local`, or whose error of quadrature is over `mass`.

    Toward a singular point the mesh is graded at once, as far as the error there needs to fall to `goal`.
    """

    local: float
    mass: float
    goal: float

    @classmethod
    def of(cls, report: ErrorReport, tolerance: float, quadrature: bool) -> "Marking":
        """The largest errors come first, as an unresolved layer spoils the estimates everywhere else."""
        goal = min(_LOCAL_SHARE * tolerance, 0.5 * report.local) if math.isfinite(tolerance) else math.inf
        return cls(
            max(goal, _LARGEST_SHARE * report.local), _MASS_SHARE * report.mass if quadrature else math.inf, goal
        )


class Subdomain:
    """A mesh and the panels round it, factored at the `order` of the solution (`main`) and at a lower one (`check`).

    `interfaces` are the numbers of those on the four sides. Elements that an `earlier` mesh had are not done again.
    The `pose` methods take nodal values, and return a first guess and the flux for it, from which rounds can start.
    """

    solution: FEFunction

    def __init__(
        self,
        equation: Equation,
        mesh: SubdomainMesh,
        order: int,
        skeleton: Skeleton,
        interfaces: Integers,
        earlier: "Subdomain | None" = None,
    ) -> None:
        self.mesh, self.skeleton, self.maps = mesh, skeleton, ElementMaps.of(mesh, lagrange(order))
        self._limit = most_elements(order)

        def factor(element: LagrangeTriangle, before: DirichletToNeumann | None) -> DirichletToNeumann:
            substructure = Substructure(equation, mesh, self.maps, element, before.substructure if before else None)
            return DirichletToNeumann(substructure, skeleton, interfaces)

        self.main: DirichletToNeumann = factor(lagrange(order), earlier.main if earlier else None)
        self.check: DirichletToNeumann = factor(lagrange(order - CHECK_ORDERS), earlier.check if earlier else None)
        self.set_data(equation)

    def set_data(self, data: Equation) -> None:
        """Take the source and the boundary data of `data`, an equation with the operator that was factored."""
        self._load, self._check_load = self.main.substructure.load(data), self.check.substructure.load(data)
        self._quadrature_errors = QuadratureErrors(data, self.maps, self.main.substructure.robin)
        self._fixed, self._fixed_values = self.skeleton.fixed_nodes(data)

    def pose_problem(self, values: Floats) -> tuple[Floats, Floats]:
        guess = values.copy()
        guess[self._fixed] = self._fixed_values
        return guess, self.main.flux(self._load, guess)

    def take_solution(self, values: Floats) -> Floats:
        """Solve with these nodal values. Returns the masses of the errors of quadrature and of rounding."""
        self._values, self.solution = values, FEFunction(self.maps, self.main.solve(self._load, values))
        self._masses = self._quadrature_errors(self.solution.values)
        self._rounding = _ROUNDING * self.main.substructure.stiffness * np.abs(self.solution.values).max(axis=1)
        return np.array([self._masses.sum(), self._rounding.sum()])

    def pose_bound(self, values: Floats) -> tuple[Floats, Floats]:
        """With those masses as the source, and zero on the boundary."""
        self._bound_load = self.main.substructure.load_of_masses(self._masses + self._rounding)
        return 0 * values, self.main.flux(self._bound_load, 0 * values)

    def largest_bound(self, values: Floats) -> float:
        return float(np.abs(self.main.solve(self._bound_load, values)).max())

    def pose_check(self, values: Floats) -> tuple[Floats, Floats]:
        """For the change in the nodal values that the lower order would make."""
        return 0 * values, self.check.flux(self._check_load, self._values)

    def compare(self, change: Floats, jumps: Jumps) -> Floats:
        """With the solution of the lower order, whose nodal values differ by `change`. Returns the largest differences
        that arise here and that spread to here."""
        found = OrderDifference.of(self.solution.values, self.check.solve(self._check_load, self._values + change))
        if len(folded := self.maps.folded):  # nothing in such an element can be trusted
            found.own[folded], found.factors[folded] = np.ptp(self.solution.values[folded], axis=1), 1
        self._difference = found.weighted(jumps.weights(self.mesh.corners))
        return np.array([self._difference.own.max(), self._difference.spread.max()])

    def report(self, differences: Floats) -> ErrorReport:
        """Given the largest `differences` that `compare` found in any subdomain."""
        mesh, full = self.mesh, len(self.mesh) >= self._limit
        self._open = (mesh.diameters > SMALLEST_ELEMENT) & (not full)
        errors = np.nan_to_num(self._difference.errors(*differences), nan=np.inf, posinf=np.inf)
        self._local = self._difference.factors * self._difference.own
        return ErrorReport(
            error=float(errors.max()),
            worst=mesh.corners[errors.argmax()].mean(axis=0),
            full=full,
            local=float(self._local[self._open].max(initial=0)),
            stuck=float(errors[~self._open].max(initial=0)),
            mass=float(self._masses[self._open].max(initial=0)),
            largest_value=float(np.nan_to_num(np.abs(self.solution.values).max(), nan=np.inf, posinf=np.inf)),
        )

    def solve_alone(self, values: Floats, jumps: Jumps) -> ErrorReport:
        """Solve, and estimate the error as if these nodal values were exact."""
        self.take_solution(self.pose_problem(values)[0])
        return self.report(self.compare(0 * values, jumps))

    def refined(self, marking: Marking, singular: tuple[Floats, Floats]) -> SubdomainMesh:
        """The next mesh. u may be `singular` at some points (n, 2), each with a power of the distance."""
        mesh, (points, powers) = self.mesh, singular
        marked = self._open & (self._local > marking.local)
        slow = np.flatnonzero(marked & (self._difference.factors > 1))
        nearest = triangles_at(mesh.corners[slow], points)
        slow, nearest = slow[nearest >= 0], nearest[nearest >= 0]
        sizes = np.full(len(points), np.inf)
        shrinking = np.maximum((marking.goal / self._local[slow]) ** (1 / powers[nearest]), _DEEPEST_GRADING)
        np.minimum.at(sizes, nearest, mesh.diameters[slow] * shrinking)
        mesh = quarter(mesh, marked | (self._open & (self._masses > marking.mass)))
        return grade(mesh, points[np.isfinite(sizes)], sizes[np.isfinite(sizes)], self._limit)
