"""What is read off each sample's solution: u at the probes, the outputs, and sums for its mean and its variance."""

import numpy as np

from solvers.arrays import Floats, Mask
from solvers.expressions.expression import substitute, variable
from solvers.fem.batched.space import Draws, Formulas, Space
from solvers.fem.batched.system import BatchedSystem, Solutions
from solvers.problems.random.equation import RandomEquation


class Readings:
    """At local `probes` (n, 2), and of the equation's outputs, in the user's units."""

    def __init__(self, random: RandomEquation, system: BatchedSystem, probes: Floats) -> None:
        self._equation, self._system, self._outputs = random.typical, system, random.outputs
        self._probes = system.space.located(probes)
        solution = {"u": variable("u") + self._equation.offset, "ux": variable("u:x"), "uy": variable("u:y")}
        integrands = [substitute(each.integrand, solution) for each in self._outputs if each.integrand]
        self._integrands = Formulas(system.space.interior, integrands)
        self._fluxes = {each.name: self._flux_weights(each.part) for each in self._outputs if each.part is not None}

    def _flux_weights(self, part: Mask) -> tuple[Floats, Floats]:
        """Of the residuals and of the Robin edges' fluxes.

        A vertex between two Dirichlet parts has the residuals of both. An edge's flux goes a sixth to each end and two
        thirds to its middle, so the two middles say how that differs from an even split.
        """
        system, space = self._system, self._system.space
        inside, dofs = part[space.wall_edges], space.same[space.wall_dofs[system.dirichlet]]
        ours, ends, size = inside[system.dirichlet], dofs[:, ::2], len(space.nodes)
        weights = np.bincount(ends.ravel(), np.repeat(ours, 2), size) / np.bincount(ends.ravel(), minlength=size).clip(
            1
        )
        weights[dofs[:, 1]] = ours + (weights[ends] == 0.5).sum(axis=1) * (ours - 0.5) / 4
        return weights[system.given], inside[~system.dirichlet].astype(float)

    def __call__(self, draws: Draws, solved: Solutions) -> Floats:
        """(probes + outputs, samples)."""
        equation, volumes = self._equation, self._system.space.volumes
        rows = [self._probes.values(solved.values) + equation.offset]
        integrands = iter(
            self._integrands(Draws(draws.samples, draws.parameters, {**draws.fields, "u": solved.values}))
        )
        for output in self._outputs:
            if output.integrand:
                unit = 1 / volumes.sum() if output.mean else equation.volume_unit
                rows.append(unit * np.tensordot(volumes, next(integrands), 2)[None])
            else:
                on_nodes, on_edges = self._fluxes[output.name]
                rows.append(equation.flux_unit * (on_nodes @ solved.residuals + on_edges @ solved.wall_fluxes)[None])
        return np.concatenate(rows)


class FieldSums:
    """Sums over samples of u and of its square, at many local `points`.

    They are gathered for each element, as its nodal values and their products, which on a coarse mesh is far less work.
    """

    def __init__(self, space: Space, points: Floats) -> None:
        sites = space.located(points)
        elements, self._which = np.unique(sites.elements, return_inverse=True)
        self._dofs, self._basis = space.dofs[elements], sites.basis

    def gathered(self, values: Floats) -> Floats:
        """From nodal `values` (nodes, samples). The results of several calls may be added."""
        own = values[self._dofs]
        return np.concatenate([own @ own.transpose(0, 2, 1), own.sum(axis=2, keepdims=True)], axis=2)

    def at_points(self, gathered: Floats) -> Floats:
        """(2, points)."""
        halfway = np.einsum("pi,pij->pj", self._basis, gathered[self._which])
        return np.array([halfway[:, -1], np.einsum("pj,pj->p", halfway[:, :-1], self._basis)])
