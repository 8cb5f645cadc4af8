"""Integrals and fluxes of a solution on one subdomain's triangles, in the user's units, and their errors.

The *check* is the same solution at a lower order. An element's *doubts* are parts of an output's error that are added
whatever their signs, as they must not cancel.

- An *output* is a flux, an integral or an average of u that the user has asked for.
- *Local* coordinates and units are those in which the domain is scaled into the unit square.
- A *wall* is a part of the domain's boundary.
- The *offset* is a constant, a typical value of u. The subdomains solve for u less that.
- A *part* of the boundary is a mask over the domain's edges. An output that has one is the flux through it.
- The *slack* is the error from mesh edges that follow their curves inexactly.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from solvers.arrays import Floats, Integers, Mask
from solvers.expressions.calculus import differentiate
from solvers.fem.adaptivity.marking import ElementErrors
from solvers.fem.assembly import WallEdges
from solvers.fem.element import LagrangeTriangle
from solvers.fem.functions import FEFunction
from solvers.fem.maps import ElementMaps, determinants
from solvers.fem.residuals import TriangleForm
from solvers.fem.spaces import integrand_values
from solvers.fem.substructure import Substructure
from solvers.geometry.meshing.meshes import LOCAL_EDGES
from solvers.problems.fields import Field
from solvers.problems.outputs import Functional
from solvers.problems.plane.equation import PlaneEquation

_TINY = np.finfo(float).tiny
_ROUNDING = 1e-14  # of an element's integral, as a share of it: a unit of roundoff for each of some 50 points
_QUADRATURE_SAFETY = 2  # the error of the quadrature, over its difference from the check's rule; chosen by trial
_OFF_WALL = 1e-9  # in local lengths: how far inside the domain a coefficient is taken, as it may jump at the wall


@dataclass(frozen=True)
class Solved:
    """The solution, `function`, of a weak `form` whose factors are the `substructure`."""

    form: TriangleForm
    substructure: Substructure
    function: FEFunction

    @cached_property
    def residuals(self) -> Floats:
        """What each element's equations leave over at its outer nodes, (elements, outer nodes)."""
        return self.substructure.on_edges(self.form.residual(self.function.values))


class ElementContribution(NamedTuple):
    """A subdomain's part in an output.

    Attributes:
        value: Its part in the output of the solution.
        change: What the check adds to that.
        doubts: Each element's doubts.
        sensitivity: How far the value moves when u does by one.
    """

    value: float
    change: float
    doubts: Floats
    sensitivity: float


def local_integrals(equation: PlaneEquation, maps: ElementMaps, rule: LagrangeTriangle, values: Floats) -> Floats:
    """Return the integral over each element, in local units, of `values` at the quadrature points of a `rule`."""
    reference = rule.quadrature_points
    density = values * np.abs(determinants(maps.jacobians(reference))) * equation.weight(maps.points(reference))
    return (density * rule.quadrature_weights).sum(axis=1)


def element_integrals(
    equation: PlaneEquation, function: FEFunction, integrand: Field, rule: LagrangeTriangle | None = None
) -> Floats:
    """Return the integral over each element of an `integrand`, in which u is the `function` plus the offset.

    It is by the quadrature of the function's own element, or of the element `rule`.
    """
    rule = rule or function.element
    points, variables = _variables(equation, function, integrand, rule)
    values = integrand_values(integrand, variables, lambda index: equation.frame.describe(points.reshape(-1, 2)[index]))
    return local_integrals(equation, function.maps, rule, values) * equation.volume_unit


def _variables(
    equation: PlaneEquation, function: FEFunction, integrand: Field, rule: LagrangeTriangle
) -> tuple[Floats, dict[str, Floats]]:
    """Return the local points of a `rule` in each element, and there the variables that an `integrand` needs."""
    points, values = function.sample(rule.quadrature_points)
    variables = equation.frame.variables(points) | {"u": values + equation.offset}
    if integrand.expression.variables & {"ux", "uy"}:
        slopes = function.gradients(rule.quadrature_points) / equation.frame.scale
        variables |= {"ux": slopes[..., 0], "uy": slopes[..., 1]}
    return points, variables


def contribution(output: Functional, main: Solved, check: Solved, errors: ElementErrors) -> ElementContribution:
    """Return a subdomain's part in an `output`, from its solution `main`, that solution's `check`, and its `errors`."""
    if output.part is not None:
        return _flux_contribution(output.part, main, check, errors)
    assert output.integrand is not None
    equation = main.form.equation
    integrand = Field(output.key, output.integrand)
    solution = main.function
    values = element_integrals(equation, solution, integrand)
    changes = element_integrals(equation, check.function, integrand, solution.element) - values
    by_lower_rule = element_integrals(equation, solution, integrand, check.function.element)

    # A wall or a seam that is off by d changes its element's integral by about d over its height. The slack is the
    # error in u from that, which is about the same share of the element's range.
    moved_share = errors.slack.sum(axis=0) / (np.ptp(solution.values, axis=1) + _TINY)
    if output.takes_gradient:
        # The quadrature does not reach into a stretched corner, where most of the square of the gradient may be.
        moved_share += solution.maps.stretches.max(axis=1) - 1
    doubts = (
        np.minimum(errors.difference.factors, 1) * np.abs(changes)
        + _QUADRATURE_SAFETY * np.abs(by_lower_rule - values)
        + (moved_share + _ROUNDING) * np.abs(values)
    )
    return ElementContribution(values.sum(), changes.sum(), doubts, _sensitivity(equation, solution, integrand))


def _sensitivity(equation: PlaneEquation, solution: FEFunction, integrand: Field) -> float:
    """Return how far an integral moves if u does by one, and its gradient by one over the domain's size."""
    _, variables = _variables(equation, solution, integrand, solution.element)
    sensitivity = 0.0
    for name, change in (("u", 1), ("ux", 1 / equation.frame.scale), ("uy", 1 / equation.frame.scale)):
        if name in integrand.expression.variables:
            slopes = np.nan_to_num(np.abs(differentiate(integrand.expression, name).evaluate(variables)), posinf=0)
            slopes = np.broadcast_to(slopes, variables["u"].shape)
            sensitivity += change * local_integrals(equation, solution.maps, solution.element, slopes).sum()
    return sensitivity * equation.volume_unit


def _flux_contribution(part: Mask, main: Solved, check: Solved, errors: ElementErrors) -> ElementContribution:
    """Return a subdomain's part in the flux out through those edges of the domain that are in a `part`."""
    unit = main.form.equation.flux_unit
    flux = _WallFlux(part, main.form)
    if not flux.touches_part:
        return ElementContribution(value=0.0, change=0.0, doubts=unit * errors.flux_masses, sensitivity=0.0)
    solution = main.function
    lifted_check = check.function.values @ check.function.element.values(solution.element.nodes)
    unsure_splits = np.abs(flux.splits(FEFunction(solution.maps, solution.values - lifted_check)))
    doubts = np.minimum(errors.difference.factors, 1) * unsure_splits + errors.flux_masses
    value = flux.of(main)
    return ElementContribution(
        unit * value, unit * (flux.of(check) - value), unit * doubts, unit * flux.conductance(main)
    )


class _WallFlux:
    """The flux, in local units, out of one subdomain through those edges of the domain that are in a `part`.

    On a Dirichlet wall it is the residual of the weak form, tested with a function that is 1 there. So the fluxes
    through all parts add up to the source. A vertex between two Dirichlet parts gives each half of its residual, and
    the gradient only says how the two halves differ.
    """

    def __init__(self, part: Mask, form: TriangleForm) -> None:
        self._equation = form.equation
        self._nodes = nodes = form.nodes
        mesh = nodes.mesh
        boundary = form.equation.boundary
        self._in_part = part[nodes.wall_edges]

        # The test function at each vertex: the share of the Dirichlet edges there that are in the part.
        is_dirichlet = boundary.dirichlet[boundary.of_edges]
        outline = np.unique(mesh.edges[mesh.edge_sides >= 0])
        edges_there = boundary.edges_at(mesh.vertices[outline])  # -1 for none, which reads the appended False
        in_part_there = np.count_nonzero(np.append(is_dirichlet & part, False)[edges_there], axis=0)
        all_there = np.count_nonzero(np.append(is_dirichlet, False)[edges_there], axis=0)
        self._vertex_tests = np.zeros(len(mesh.vertices))
        self._vertex_tests[outline] = in_part_there / np.maximum(all_there, 1)

        elements, local_edges = nodes.walls.T
        wall_ends = mesh.triangles[elements[:, None], LOCAL_EDGES[local_edges]]
        self._is_shared_end = (self._vertex_tests[wall_ends] == 1 / 2) & nodes.is_dirichlet[:, None]

    @property
    def touches_part(self) -> bool:
        return bool(self._in_part.any() or self._vertex_tests.any())

    def of(self, solved: Solved) -> float:
        """Return the flux of a solution on this mesh, at any order."""
        nodes = solved.form.nodes
        element = nodes.element
        flux = 0.0
        if nodes.robin:
            outer = solved.function.values[nodes.robin.elements, : element.outer, None]
            by_wall = nodes.robin.loads(self._equation) - (nodes.robin.matrices(self._equation) @ outer)[..., 0]
            flux += by_wall[self._in_part[~nodes.is_dirichlet]].sum()
        if self._vertex_tests.any():
            tests = np.zeros((len(nodes.mesh), element.outer))
            tests[:, :3] = self._vertex_tests[nodes.mesh.triangles]
            elements, local_edges = nodes.walls[nodes.is_dirichlet & self._in_part].T
            tests[elements[:, None], element.edge_nodes[local_edges, 1:-1]] = 1
            flux -= (tests * solved.residuals).sum()
        return flux + self.splits(solved.function).sum()

    def splits(self, function: FEFunction) -> Floats:
        """Return what the gradient of a `function` adds in each element, at vertices between two Dirichlet parts."""
        nodes = self._nodes
        walls = np.flatnonzero(self._is_shared_end.any(axis=1))
        if not len(walls):
            return np.zeros(len(nodes.mesh))
        tested = _tested_flux(self._equation, function, nodes.walls[walls], nodes.wall_edges[walls])
        halves = np.where(self._in_part[walls], 1 / 2, -1 / 2)
        by_wall = np.where(self._is_shared_end[walls], tested, 0).sum(axis=1) * halves
        return np.bincount(nodes.walls[walls, 0], by_wall, len(nodes.mesh))

    def conductance(self, solved: Solved) -> float:
        """Return about how much the flux changes, if u beside the part does by one."""
        nodes = self._nodes
        conductance = solved.substructure.stiffness[nodes.walls[self._in_part & nodes.is_dirichlet, 0]].sum()
        if nodes.robin:
            conductance += nodes.robin.matrices(self._equation)[self._in_part[~nodes.is_dirichlet]].sum()
        return float(conductance)


def _tested_flux(equation: PlaneEquation, function: FEFunction, places: Integers, edges: Integers) -> Floats:
    """Return the integrals of n . (a grad u) along some walls against the basis functions of their two ends, (n, 2).

    Each row of `places` names a wall by its element and its local edge. It lies on one of the domain's `edges`.
    """
    element = function.element
    walls = WallEdges(function.maps, element, places, equation.boundary.of_edges[edges])
    nearest = equation.domain.nearest(walls.points)
    inward = equation.domain.edges.normals(nearest.edges, nearest.points)
    nx, ny = -np.moveaxis(inward, -1, 0)
    ux, uy = np.moveaxis(walls.gradients(function), -1, 0)
    data = equation.coefficients(walls.points + _OFF_WALL * inward, weak=True)
    flux = nx * (data.a11 * ux + data.a12 * uy) + ny * (data.a12 * ux + data.a22 * uy)
    end_nodes = element.edge_nodes[places[:, 1]][:, [0, -1], None]
    return np.einsum("ebq,eq->eb", np.take_along_axis(walls.basis, end_nodes, axis=1), flux * walls.lengths)
