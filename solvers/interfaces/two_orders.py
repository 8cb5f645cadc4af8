"""A subdomain of triangles at two orders: that of the solution, and the lower one of its check. They give its errors.

The *masses* of an element bound the integral of a source that would make the same error as its quadrature does, or as
its rounding does. By the maximum principle, the solution for that source then bounds what they do to u.

- The *check* is the solution on the same mesh at a lower order. Their difference shows the error.
- A *panel* is a stretch of an interface with one interpolant through its nodes. A *skeleton* is a set of panels.
- A *wall* is a part of the domain's boundary.
- A *seam* is a curve along which the data change their formula.
- The *exclusions* are the surroundings of point sources and of jumps in Dirichlet data, which the error leaves out.
- A *stretched* element has a basis that is warped toward a corner at which u is singular.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from solvers.arrays import Floats, Integers
from solvers.fem.adaptivity.estimates import CHECK_ORDERS, OrderDifference
from solvers.fem.adaptivity.marking import ElementErrors
from solvers.fem.adaptivity.rough_data import QuadratureErrors
from solvers.fem.adaptivity.slack import Slack
from solvers.fem.element import lagrange
from solvers.fem.functions import FEFunction
from solvers.fem.maps import ElementMaps
from solvers.fem.numbering import NodeNumbering
from solvers.geometry.meshing.meshes import SubdomainMesh
from solvers.interfaces.skeleton import Skeleton
from solvers.interfaces.subdomain import TriangleOperator, TriangleSpace
from solvers.problems.plane.equation import PlaneEquation
from solvers.problems.plane.exclusions import Exclusions

# The rounding in an element's equations, as a share of its stiffness times its values: a few units of roundoff.
_ROUNDING = 4 * np.finfo(float).eps
# The higher terms of a stretched element are no polynomials, so they say nothing of how fast its error falls. It is
# taken to be this many times that of the worst ordinary element at a singular point. Chosen by trial.
_STRETCHED_CAUTION = 2


class Factored(NamedTuple):
    """A subdomain's space at one order, and its factored operator."""

    space: TriangleSpace
    operator: TriangleOperator

    def solve_alone(self, nodal_values: Floats) -> Floats:
        """Return the solution in this subdomain, as if these values at its skeleton's nodes were exact."""
        guess = self.space.from_nodal_values(nodal_values)
        condensed = self.operator.condense(self.space.residual(self.space.equation.form, guess))
        return guess + self.operator.extend(condensed, np.zeros_like(nodal_values))


class Masses(NamedTuple):
    """Each element's masses: of `quadrature` as u feels it, of the same as a `flux` does, and of `rounding`."""

    quadrature: Floats
    flux: Floats
    rounding: Floats


@dataclass(frozen=True)
class Subdomain:
    """A `mesh` and the `skeleton` round it, factored at the order of the solution (`main`) and of its `check`.

    Attributes:
        fixed: The skeleton's nodes that lie on a Dirichlet wall.
        fixed_values: The data there.
        slack: Finds the errors of edges that follow their curves inexactly.
        quadrature_errors: Finds the masses of the quadrature.
    """

    mesh: SubdomainMesh
    skeleton: Skeleton
    main: Factored
    check: Factored
    fixed: Integers
    fixed_values: Floats
    slack: Slack
    quadrature_errors: QuadratureErrors

    @classmethod
    def factor(
        cls,
        equation: PlaneEquation,
        mesh: SubdomainMesh,
        order: int,
        skeleton: Skeleton,
        interfaces: Integers,
        earlier: "Subdomain | None" = None,
        anchored: bool = False,
    ) -> "Subdomain":
        """Factor the `equation` at this `order`, and at the check's. See `TriangleSpace` for the other arguments.

        Elements that an `earlier` subdomain had are not factored again.
        """
        maps = ElementMaps.of(mesh, lagrange(order))

        def at_order(order: int, before: Factored | None) -> Factored:
            nodes = NodeNumbering(equation.boundary, mesh, maps, lagrange(order))
            space = TriangleSpace(equation, nodes, skeleton, interfaces, anchored)
            return Factored(space, space.factor(equation.form.jacobian(), before.operator if before else None))

        main = at_order(order, earlier.main if earlier else None)
        check = at_order(order - CHECK_ORDERS, earlier.check if earlier else None)
        fixed, fixed_values = skeleton.fixed_nodes(equation)
        slack = Slack(equation.boundary, mesh, lagrange(order))
        quadrature_errors = QuadratureErrors(equation, mesh, maps, main.space.nodes.robin)
        return cls(mesh, skeleton, main, check, fixed, fixed_values, slack, quadrature_errors)

    @property
    def stiffness(self) -> Floats:
        """The largest diagonal entry of each element's condensed matrix, at the order of the solution."""
        return self.main.operator.substructure.stiffness

    def with_data(self, nodal_values: Floats) -> Floats:
        """Return values at the skeleton's nodes, with the Dirichlet data in place at those that have any."""
        values = nodal_values.copy()
        values[self.fixed] = self.fixed_values
        return values

    def masses(self, solution: FEFunction, last_polish: float | None = None) -> Masses:
        """Return the masses for a `solution`.

        Rounding acts on its values. After iterative refinement, whose last correction had the size `last_polish`, it
        acts only on that correction and on the differences within each element.
        """
        equation = self.main.space.equation
        quadrature, flux = self.quadrature_errors(solution.values) + self.slack.masses(equation, solution)
        if last_polish is None:
            rounded = np.abs(solution.values).max(axis=1)
        else:
            rounded = np.ptp(solution.values, axis=1) + last_polish
        return Masses(quadrature, flux, rounding=_ROUNDING * self.stiffness * rounded)

    def compare(
        self, solution: FEFunction, check: FEFunction, masses: Masses, exclusions: Exclusions, seam_slack: float
    ) -> ElementErrors:
        """Return the errors of a `solution` in each element, from its `check` and its `masses`.

        Only what shows outside the `exclusions` counts. The seams of the data may be off by the length `seam_slack`.
        """
        maps = solution.maps
        difference = OrderDifference.of(solution.values, check.values)
        # Nothing in a folded element can be trusted.
        difference.own[maps.folded] = np.ptp(solution.values[maps.folded], axis=1)
        difference.factors[maps.folded] = 1
        difference.factors[maps.stretched] = _STRETCHED_CAUTION * difference.singular_factor
        weights = exclusions.weights(self.mesh.corners)
        return ElementErrors(
            self.mesh,
            solution,
            difference.weighted(weights),
            slack=self.slack.errors(solution, seam_slack) * weights,
            masses=np.array([masses.quadrature, masses.flux]),
            stiffness=self.stiffness,
        )


def largest_differences(errors: ElementErrors) -> Floats:
    """Return the largest difference from the check that arises in an element, and the largest that spreads to one."""
    return np.array([errors.difference.own.max(), errors.difference.spread.max()])
