"""What is read off each sample's solution: u at the probes, the outputs, and sums for the mean and variance of u.

- A *probe* is a point at which u is reported.
- An *output* is a flux, an integral or an average of u that the user has asked for.
- *Draws* are the random inputs of some samples.
- *Local* coordinates and units are those in which the domain is scaled into the unit square.
- The *offset* is a constant, a typical value of u. The subdomains solve for u less that.
"""

import dataclasses
from typing import NamedTuple

import numpy as np

from solvers.arrays import Floats, Mask
from solvers.expressions.expression import substitute, variable
from solvers.fem.batched.space import Draws, Formulas, Space
from solvers.fem.batched.system import BatchedSystem, Solutions
from solvers.problems.random.equation import RandomEquation


class _FluxWeights(NamedTuple):
    """The flux through a part of the boundary, as a weighted sum of the `Solutions`' fields of these names."""

    residuals: Floats
    wall_fluxes: Floats


class Readings:
    """The quantities of a sample, in the user's units: u at the local `probes` (n, 2), and the equation's outputs."""

    def __init__(self, random: RandomEquation, system: BatchedSystem, probes: Floats) -> None:
        self._equation = random.typical
        self._outputs = random.outputs
        self._space = system.space
        self._probes = system.space.located(probes)
        # The solution enters the integrands as one more field, named u.
        solution = {"u": variable("u") + self._equation.offset, "ux": variable("u:x"), "uy": variable("u:y")}
        integrands = [substitute(output.integrand, solution) for output in self._outputs if output.integrand]
        self._integrands = Formulas(system.space.interior, integrands)
        self._flux_weights = {
            output.name: _flux_weights(system, output.part) for output in self._outputs if output.part is not None
        }

    def __call__(self, draws: Draws, solved: Solutions) -> Floats:
        """Return the quantities (probes + outputs, samples) of the solutions for these draws."""
        equation = self._equation
        volumes = self._space.volumes
        integrands = iter(self._integrand_values(draws, solved))
        rows = [self._probes.values(solved.values) + equation.offset]
        for output in self._outputs:
            if output.integrand:
                unit = 1 / volumes.sum() if output.mean else equation.volume_unit
                value = unit * np.tensordot(volumes, next(integrands), 2)
            else:
                weights = self._flux_weights[output.name]
                flux = weights.residuals @ solved.residuals + weights.wall_fluxes @ solved.wall_fluxes
                value = equation.flux_unit * flux
            rows.append(value[None])
        return np.concatenate(rows)

    def check_integrands(self, draws: Draws, solved: Solutions) -> None:
        """Refuse an integrand that is not finite somewhere in every one of these samples, though the solutions are.

        One that fails in only some samples is left to the estimator, which the user may ask to drop them.
        """
        if not np.isfinite(solved.values).all():
            return
        sites = self._space.interior
        keys = [output.key for output in self._outputs if output.integrand]
        for key, values in zip(keys, self._integrand_values(draws, solved), strict=True):
            finite_samples = np.isfinite(values).all(axis=(0, 1))
            if not finite_samples.any():
                sites.require_finite(values, key)

    def _integrand_values(self, draws: Draws, solved: Solutions) -> list[Floats]:
        """Return each integrand at the quadrature points, (elements, points, samples)."""
        with_solution = dataclasses.replace(draws, fields={**draws.fields, "u": solved.values})
        return self._integrands(with_solution)


def _flux_weights(system: BatchedSystem, part: Mask) -> _FluxWeights:
    """Return the weights for the flux through a part, which says of each edge of the domain whether it is included.

    A vertex between two Dirichlet walls has one residual for both. If just one of them is in the part, it gets half,
    and a correction. An even flux through a wall goes a sixth to each end and two thirds to its middle. So that wall's
    share of the vertex's residual is half of it, plus an eighth of its own middle's, less an eighth of the other's.
    """
    space = system.space
    node_count = len(space.nodes)
    wall_in_part = part[space.wall_edges]
    in_part = wall_in_part[system.dirichlet]
    nodes = space.same[space.wall_dofs[system.dirichlet]]
    ends = nodes[:, [0, 2]]
    middles = nodes[:, 1]

    walls_at_vertex = np.bincount(ends.ravel(), minlength=node_count)
    part_walls_at_vertex = np.bincount(ends.ravel(), np.repeat(in_part, 2), node_count)
    weights = part_walls_at_vertex / walls_at_vertex.clip(1)
    shared_ends = (weights[ends] == 1 / 2).sum(axis=1)
    weights[middles] = np.where(in_part, 1 + shared_ends / 8, -shared_ends / 8)
    return _FluxWeights(residuals=weights[system.given], wall_fluxes=wall_in_part[~system.dirichlet].astype(float))


class FieldSums:
    """The sums over samples of u and of its square, at many local `points` (n, 2).

    They are first gathered on each element, as sums of its nodal values and of their products. On a coarse mesh, with
    many points in each element, that is far less work than evaluating each sample at each point.
    """

    def __init__(self, space: Space, points: Floats) -> None:
        sites = space.located(points)
        elements, self._element_of_point = np.unique(sites.elements, return_inverse=True)
        self._dofs = space.dofs[elements]
        self._basis = sites.basis

    def gathered(self, values: Floats) -> Floats:
        """Return the sums (elements, 6, 7) over the samples of nodal `values` (nodes, samples).

        The first six columns have the sums of u_i u_j, and the last has those of u_i. Several results may be added.
        """
        by_element = values[self._dofs]
        products = by_element @ by_element.transpose(0, 2, 1)
        return np.concatenate([products, by_element.sum(axis=2, keepdims=True)], axis=2)

    def at_points(self, gathered: Floats) -> Floats:
        """Return the sums of u and of its square, (2, points), from those that were `gathered`."""
        summed_over_i = np.einsum("pi,pij->pj", self._basis, gathered[self._element_of_point])
        sums = summed_over_i[:, -1]
        sums_of_squares = np.einsum("pj,pj->p", summed_over_i[:, :-1], self._basis)
        return np.array([sums, sums_of_squares])
