"""The series of `random-poisson` as the random fields of an elliptic problem, on the mesh of one level."""

import math

import numpy as np

from solvers.arrays import Floats
from solvers.fem.batched import system
from solvers.fem.batched.space import Draws
from solvers.geometry.domains import Box
from solvers.geometry.edges import nearest_edges
from solvers.geometry.meshing.mesher import Mesher
from solvers.geometry.partition import Partition
from solvers.kernels.lanes import QUAD
from solvers.problems.elliptic import Dirichlet, Elliptic
from solvers.problems.layout import Layout
from solvers.problems.random.equation import RandomElliptic, RandomEquation
from solvers.problems.random.inputs import GaussianField

KERNELS = (nearest_edges, *system.KERNELS)


class SeriesOnMesh:
    """For series of `modes` terms each way, on 2 `modes` cells. If it is `permeable`, log a is such a series too."""

    def __init__(self, modes: int, points: Floats, permeable: bool) -> None:
        problem = Elliptic(
            Box((0, 0), (math.pi, math.pi)), k="exp(g)" if permeable else 1, f="s", boundary=Dirichlet(0)
        )
        # These only declare the names, as `solve` gives the values.
        random = RandomEquation(RandomElliptic(problem, dict.fromkeys("gs", GaussianField("gaussian", length=1))))
        equation = random.typical
        mesher = Mesher(
            Partition(equation.domain, (1, 1), []), np.full(2, 2 * modes), Layout(equation, 1, 1, []).curves
        )
        self._system = system.BatchedSystem(random, mesher.mesh(0))
        space = self._system.space
        self._probes = space.located(equation.frame.local(points))
        self._places = tuple(np.rint(equation.frame.physical(space.nodes).T / math.pi * 4 * modes).astype(int))
        phases = np.outer(np.linspace(0, math.pi, 4 * modes + 1), np.arange(1, modes + 1))
        self._waves = {"s": np.sin(phases), "g": np.cos(phases)}

    def solve(self, source: Floats, log_a: Floats | None) -> Floats:
        """u at the points, (points, samples), from the coefficients (modes, modes, samples) of f and of log a."""
        count, fields = source.shape[2], {}
        for name, series in (("s", source), ("g", log_a)):
            if series is not None:
                waves, filled = self._waves[name], np.pad(series, ((0, 0), (0, 0), (0, -count % QUAD)))
                fields[name] = (waves @ np.tensordot(waves, filled, 1))[self._places]
        return self._probes.values(self._system.solve(Draws(count + -count % QUAD, {}, fields)).values)[:, :count]
