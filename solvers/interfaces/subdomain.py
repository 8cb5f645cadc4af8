"""One subdomain as its interfaces see it: nodal values go in, and a flux comes out."""

from functools import cached_property

import numpy as np

from solvers.arrays import Floats, Integers
from solvers.fem.adaptivity.estimates import CHECK_ORDERS, OrderDifference
from solvers.fem.adaptivity.marking import ElementErrors, ErrorReport
from solvers.fem.adaptivity.rough_data import QuadratureErrors
from solvers.fem.adaptivity.slack import Slack
from solvers.fem.element import LagrangeTriangle, lagrange
from solvers.fem.functionals import Solved, integrals
from solvers.fem.functions import FEFunction
from solvers.fem.maps import ElementMaps
from solvers.fem.substructure import Load, Substructure
from solvers.geometry.meshing.meshes import SubdomainMesh
from solvers.interfaces.skeleton import Skeleton
from solvers.problems.equation import Equation
from solvers.problems.exclusions import Exclusions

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


class Subdomain:
    """A mesh and the panels round it, factored at the `order` of the solution (`main`) and at a lower one (`check`).

    `interfaces` are the numbers of those on the four sides. Elements that an `earlier` mesh had are not done again.
    Each `pose` method takes nodal values, and returns a first guess and the flux for it, from which rounds can start.
    The `take` method of the same name is then given the nodal values that they end with.
    """

    errors: ElementErrors

    def __init__(
        self,
        equation: Equation,
        mesh: SubdomainMesh,
        order: int,
        skeleton: Skeleton,
        interfaces: Integers,
        earlier: "Subdomain | None" = None,
        anchored: bool = False,
    ) -> None:
        self.mesh, self.skeleton, self.maps = mesh, skeleton, ElementMaps.of(mesh, lagrange(order))

        def factor(element: LagrangeTriangle, before: DirichletToNeumann | None) -> DirichletToNeumann:
            known = before.substructure if before else None
            substructure = Substructure(equation, mesh, self.maps, element, known, anchored)
            return DirichletToNeumann(substructure, skeleton, interfaces)

        self.main: DirichletToNeumann = factor(lagrange(order), earlier.main if earlier else None)
        self.check: DirichletToNeumann = factor(lagrange(order - CHECK_ORDERS), earlier.check if earlier else None)
        self.slack = Slack(equation.boundary, mesh, lagrange(order))
        self.solved: list[Solved] = []  # at the main order, and then at that of the check
        self.set_data(equation)

    def set_data(self, data: Equation) -> None:
        """Take the source and the boundary data of `data`, an equation with the operator that was factored."""
        self._data = data
        self._load, self._check_load = self.main.substructure.load(data), self.check.substructure.load(data)
        self._quadrature_errors = QuadratureErrors(data, self.mesh, self.maps, self.main.substructure.robin)
        self._fixed, self._fixed_values = self.skeleton.fixed_nodes(data)

    @property
    def solution(self) -> FEFunction:
        return self.solved[0].function

    def _solved(self, operator: DirichletToNeumann, load: Load, values: Floats) -> Solved:
        return Solved(operator.substructure, load, FEFunction(self.maps, operator.solve(load, values)))

    def pose_problem(self, values: Floats) -> tuple[Floats, Floats]:
        guess = values.copy()
        guess[self._fixed] = self._fixed_values
        return guess, self.main.flux(self._load, guess)

    def take_problem(self, values: Floats) -> None:
        self._values, self.solved = values, [self._solved(self.main, self._load, values)]
        self._rounded = np.abs(self.solution.values).max(axis=1)

    def pose_check(self, values: Floats) -> tuple[Floats, Floats]:
        """For the change in the nodal values that the lower order would make."""
        return 0 * values, self.check.flux(self._check_load, self._values)

    def take_check(self, change: Floats) -> None:
        self.solved[1:] = [self._solved(self.check, self._check_load, self._values + change)]

    @property
    def _latest(self) -> DirichletToNeumann:
        return self.main if len(self.solved) == 1 else self.check

    def pose_polish(self, values: Floats) -> tuple[Floats, Floats]:
        """For a step of iterative refinement of the latest solution. A good conductor, or a thin element, would else
        lose to rounding the small flux that sets its level."""
        latest = self.solved[-1]
        self._other_load = latest.substructure.load_of_residuals(latest.load, latest.function.values)
        return 0 * values, self._latest.flux(self._other_load, 0 * values)

    def take_polish(self, change: Floats) -> float:
        """Returns the largest correction."""
        correction = self._latest.solve(self._other_load, change)
        self.solved[-1] = self.solved[-1].plus(correction)
        if len(self.solved) == 1:
            self._values = self._values + change
            self._rounded = np.ptp(self.solution.values, axis=1) + np.abs(correction).max(axis=1)
        return float(np.abs(correction).max())

    def masses(self) -> Floats:
        """Those of the sources that bound the errors of quadrature and of rounding."""
        self._masses = self._quadrature_errors(self.solution.values) + self.slack.masses(self._data, self.solution)
        self._rounding = _ROUNDING * self.main.substructure.stiffness * self._rounded
        return np.array([self._masses[0].sum(), self._rounding.sum()])

    def pose_bound(self, values: Floats) -> tuple[Floats, Floats]:
        """With those masses as the source, and zero on the boundary."""
        self._other_load = self.main.substructure.load_of_masses(self._masses[0] + self._rounding)
        return 0 * values, self.main.flux(self._other_load, 0 * values)

    def take_bound(self, values: Floats) -> float:
        """Returns the largest value."""
        self._response = self.main.solve(self._other_load, values)
        return float(np.abs(self._response).max())

    def pose_power(self, values: Floats, size: float) -> tuple[Floats, Floats]:
        """For a step of inverse iteration, which `take_bound` ends: the source is c times the last response over its
        `size`, or at first, with a size of 0, c times noise."""
        points, response = FEFunction(self.maps, self._response).sample(self.solution.element.quadrature[0])
        response = response / size if size else np.sin(points @ [12_345.678, 98_765.4321] + 5e4 * points.prod(axis=2))
        self._other_load = self.main.substructure.load_of_source(self._data.coefficients(points, True).c * response)
        return 0 * values, self.main.flux(self._other_load, 0 * values)

    def mode_sums(self) -> Floats:
        """With the last response: the integral of |c| times its square, and the two kinds of masses times it."""
        points, response = FEFunction(self.maps, self._response).sample(self.solution.element.quadrature[0])
        c = self._data.coefficients(points, weak=True).c / self._data.weight(points)
        sizes, norm = np.abs(response).max(axis=1), integrals(self._data, self.solution, np.abs(c) * response**2).sum()
        return np.array([norm, sizes @ self._masses[0], sizes @ self._rounding])

    def balance(self) -> Floats:
        """Of the latest solution: its integral, that of 1, and what `anchor_force` gives."""
        latest = self.solved[-1].function
        values = latest.sample(latest.element.quadrature[0])[1]
        sums = [integrals(self._data, latest, each).sum() for each in (values, np.ones(1))]
        return np.append(sums, self._latest.substructure.anchor_force(latest.values))

    def shift(self, constant: float) -> None:
        """Add this to the latest solution."""
        self.solved[-1] = self.solved[-1].plus(constant)

    def compare(self, exclusions: Exclusions, slack: float) -> Floats:
        """The solution with its check, if the seams may be off by `slack`. Returns the largest differences that arise
        here and that spread to here."""
        values = self.solution.values
        found = OrderDifference.of(values, self.solved[1].function.values)
        if len(folded := self.maps.folded):  # nothing in such an element can be trusted
            found.own[folded], found.factors[folded] = np.ptp(values[folded], axis=1), 1
        found.factors[self.maps.stretched] = 2 * found.singular_factor  # their higher terms are not polynomials
        weights = exclusions.weights(self.mesh.corners)
        self.errors = ElementErrors(
            self.mesh,
            self.solution,
            found.weighted(weights),
            self.slack.errors(self.solution, slack) * weights,
            self._masses,
            self.main.substructure.stiffness,
        )
        return np.array([self.errors.difference.own.max(), self.errors.difference.spread.max()])

    def solve_alone(self, values: Floats, exclusions: Exclusions) -> ErrorReport:
        """Solve, and estimate the error as if these nodal values were exact."""
        self.take_problem(self.pose_problem(values)[0])
        self.take_check(0 * values)
        self.masses()
        differences = self.compare(exclusions, 0)
        return self.errors.report(differences)
