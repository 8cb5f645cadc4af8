"""Fluxes and integrals of a solution on one subdomain, in the user's units, with what their errors are made of."""

import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from solvers.arrays import Floats, Integers, Mask
from solvers.errors import InputError
from solvers.expressions.calculus import differentiate
from solvers.expressions.expression import Expression
from solvers.fem.adaptivity.marking import ElementErrors
from solvers.fem.assembly import WallEdges
from solvers.fem.functions import FEFunction
from solvers.fem.maps import determinants
from solvers.fem.substructure import Load, Substructure
from solvers.geometry.meshing.meshes import LOCAL_EDGES
from solvers.problems.equation import Equation
from solvers.problems.outputs import SOLUTION, Functional


@dataclass(frozen=True)
class Solved:
    """The solution, `function`, of one `substructure` for one `load`."""

    substructure: Substructure
    load: Load
    function: FEFunction

    def plus(self, change: Floats | float) -> "Solved":
        return dataclasses.replace(self, function=FEFunction(self.function.maps, self.function.values + change))


@dataclass(frozen=True)
class Contribution:
    """A subdomain's part of an output: its `value`, and the `change` that the lower order makes.

    `doubts` are for each element, and add to the error whatever their signs. `sensitivity` is how far the value moves
    when u does by one.
    """

    value: float
    change: float
    doubts: Floats
    sensitivity: float


def integrals(equation: Equation, function: FEFunction, values: Floats, order: FEFunction | None = None) -> Floats:
    """Over each element, in local units, of `values` at the quadrature points of `function`, or of `order`."""
    (reference, weights), maps = (order or function).element.quadrature, function.maps
    density = values * np.abs(determinants(maps.jacobians(reference))) * equation.weight(maps.points(reference))
    return (density * weights).sum(axis=1)


def contribution(
    equation: Equation, output: Functional, solved: Sequence[Solved], errors: ElementErrors
) -> Contribution:
    """From the solution and its check."""
    main, check = solved
    if output.part is not None:
        return _flux_contribution(equation, output.part, main, check, errors)
    assert output.integrand is not None
    function, lower = main.function, check.function

    def integrated(integrand: Expression, of: FEFunction, rule: FEFunction, size: bool = False) -> Floats:
        points, values = of.sample(reference := rule.element.quadrature[0])
        slopes = of.gradients(reference) / equation.frame.scale
        given = dict(zip(SOLUTION, (values + equation.offset, slopes[..., 0], slopes[..., 1]), strict=True))
        found = np.broadcast_to(integrand.evaluate(equation.frame.variables(points) | given), values.shape)
        if integrand is output.integrand and np.isfinite(values).all() and not np.isfinite(found).all():
            raise InputError(output.key, f"is not finite at {equation.frame.describe(points[~np.isfinite(found)][0])}")
        return (
            integrals(equation, of, np.nan_to_num(np.abs(found), posinf=0) if size else found, rule)
            * equation.volume_unit
        )

    values = integrated(output.integrand, function, function)
    changes = integrated(output.integrand, lower, function) - values
    quadrature = np.abs(integrated(output.integrand, function, lower) - values)
    # A wall or a seam that is off by d changes its element's integral by about d over its height.
    moved = np.abs(values) * errors.slack.sum(axis=0) / (np.ptp(function.values, axis=1) + np.finfo(float).tiny)
    # The quadrature does not reach into a stretched corner, where most of the square of the gradient may be.
    moved += np.abs(values) * (function.maps.stretches.max(axis=1) - 1) * output.takes_gradient
    slopes = (differentiate(output.integrand, name) for name in SOLUTION)
    sensitivities = [integrated(each, function, function, size=True).sum() for each in slopes]
    return Contribution(
        values.sum(),
        changes.sum(),
        np.minimum(errors.difference.factors, 1) * np.abs(changes) + 2 * quadrature + moved + 1e-14 * np.abs(values),
        sensitivities[0] + sum(sensitivities[1:]) / equation.frame.scale,
    )


def _flux_contribution(
    equation: Equation, part: Mask, main: Solved, check: Solved, errors: ElementErrors
) -> Contribution:
    """Out through the edges of the domain in `part`.

    On a Dirichlet wall it is the residual of the weak form, tested with a function that is 1 there. So the fluxes
    through all parts add up to the source. A vertex between two Dirichlet parts gives each half of its residual, and
    the gradient only says how the two halves differ.
    """
    boundary, mesh, walls, unit = equation.boundary, errors.mesh, main.substructure, equation.flux_unit
    dirichlet, outline = boundary.dirichlet[boundary.of_edges], np.unique(mesh.edges[mesh.edge_sides >= 0])
    at, shares = boundary.edges_at(mesh.vertices[outline]), np.zeros(len(mesh.vertices))
    shares[outline] = np.append(dirichlet & part, 0)[at].sum(axis=0) / np.append(dirichlet, 0)[at].sum(axis=0).clip(1)
    given, inside, (elements, local) = dirichlet[walls.wall_edges], part[walls.wall_edges], walls.walls.T
    halves = (shares[mesh.triangles[elements[:, None], LOCAL_EDGES[local]]] == 0.5) & given[:, None]

    def splits(function: FEFunction) -> Floats:
        """What the gradient adds in each element."""
        if not len(rows := np.flatnonzero(halves.any(axis=1))):
            return np.zeros(len(mesh))
        tested = _tested_flux(equation, function, walls.walls[rows], walls.wall_edges[rows])
        return np.bincount(elements[rows], (tested * halves[rows]).sum(axis=1) * (inside[rows] - 0.5), len(mesh))

    def flux(solved: Solved) -> float:
        function, element, total = solved.function, solved.function.element, 0.0
        if robin := solved.substructure.robin:
            outer = function.values[robin.elements, : element.outer, None]
            total = (robin.loads(equation) - (robin.matrices(equation) @ outer)[..., 0])[inside[~given]].sum()
        tests = np.pad(shares[mesh.triangles], ((0, 0), (0, element.outer - 3)))
        tests[elements[given & inside, None], element.edge_nodes[local[given & inside], 1:-1]] = 1
        residuals = solved.substructure.residuals(solved.load, function.values)
        return total - (tests * residuals).sum() + splits(function).sum()

    lifted = check.function.values @ check.function.element.values(main.function.element.nodes)
    unsure = np.abs(splits(FEFunction(main.function.maps, main.function.values - lifted)))
    value, doubts = flux(main), np.minimum(errors.difference.factors, 1) * unsure + errors.flux_masses
    return Contribution(unit * value, unit * (flux(check) - value), unit * doubts, unit * walls.conductance(part))


def _tested_flux(equation: Equation, function: FEFunction, places: Integers, edges: Integers) -> Floats:
    """The integrals of n . (a grad u) on some walls against the basis functions of their two ends, (n, 2)."""
    walls, element = (
        WallEdges(function.maps, function.element, places, equation.boundary.of_edges[edges]),
        function.element,
    )
    near = equation.domain.nearest(walls.points)
    inward = equation.domain.edges.normals(near.edges, near.points)
    (nx, ny), data = -np.moveaxis(inward, -1, 0), equation.coefficients(walls.points + 1e-9 * inward, weak=True)
    ux, uy = np.moveaxis(walls.gradients(function), -1, 0)
    flux = nx * (data.a11 * ux + data.a12 * uy) + ny * (data.a12 * ux + data.a22 * uy)
    ends = np.take_along_axis(walls.basis, element.edge_nodes[places[:, 1]][:, [0, -1], None], axis=1)
    return np.einsum("ebq,eq->eb", ends, flux * walls.lengths)
