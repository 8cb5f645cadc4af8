"""One level: from standard normals to the inputs on its mesh, and on to the quantities."""

from collections.abc import Iterator
from functools import cached_property

import numpy as np

from solvers.arrays import Floats, Integers
from solvers.errors import InputError
from solvers.fem.batched.readings import FieldSums, Readings
from solvers.fem.batched.space import Draws
from solvers.fem.batched.system import BatchedSystem
from solvers.kernels.lanes import QUAD
from solvers.models.random_elliptic.meshes import Meshes
from solvers.models.random_elliptic.series import SpectralSeries
from solvers.problems.random.equation import RandomEquation

_AT_ONCE = 2**13  # elements times samples, whose matrices stay in the processor's cache


class Inputs:
    """A level's `series`, and the order of its normals: the parameters', then those of the largest waves first."""

    def __init__(self, random: RandomEquation, cells: Integers) -> None:
        inputs, extent = random.inputs, np.ptp(random.typical.frame.bounds, axis=0)
        self.series = {name: SpectralSeries(each, extent, cells) for name, each in inputs.fields.items()}
        amplitudes = [each.amplitudes for each in self.series.values()]
        sizes = np.concatenate([np.empty(0), *(each.ravel() for each in amplitudes)])
        places = len(inputs.parameters) + np.argsort(np.argsort(-sizes, kind="stable"))
        parts = np.split(places, np.cumsum([each.size for each in amplitudes]))
        self.places = {
            name: part.reshape(each.amplitudes.shape)
            for (name, each), part in zip(self.series.items(), parts, strict=False)
        }
        self.dimension = len(inputs.parameters) + len(sizes)


class MeshLevel:
    """Its solutions are read at the local `probes`, and summed at the points that are `drawn`."""

    def __init__(
        self, random: RandomEquation, meshes: Meshes, number: int, inputs: Inputs, probes: Floats, drawn: Floats
    ) -> None:
        self._random, self._series, self._drawn, self._amplifies = random, inputs.series, drawn, meshes.amplifies
        self.system = BatchedSystem(random, meshes[number], meshes.floats)
        self._readings = Readings(random, self.system, probes)
        nodes = self.system.space.nodes * random.typical.frame.scale
        self._to_nodes = {name: each.interpolation(nodes) for name, each in self._series.items()}
        self._at_once = max(_AT_ONCE // len(meshes[number]) // QUAD, 1) * QUAD

    @cached_property
    def _sums(self) -> FieldSums:
        return FieldSums(self.system.space, self._drawn)

    def draws(self, normals: Floats, order: Inputs) -> Iterator[tuple[Draws, int]]:
        """From `normals` (dimension, samples) in the `order` of this level or of a finer one, some at a time. Each lot
        is filled up with copies, and comes with its number of true samples."""
        inputs, total = self._random.inputs, normals.shape[1]
        for start in range(0, total, self._at_once):
            count = min(self._at_once, total - start)
            lot = normals[:, start : start + count]
            lot = np.pad(lot, ((0, 0), (0, -count % QUAD)), mode="edge") if count % QUAD else lot
            fields = {}
            for name, series in self._series.items():
                rows, columns = series.amplitudes.shape
                fields[name] = self._to_nodes[name] @ series.on_grid(lot[order.places[name][:rows, :columns]])
            yield Draws(lot.shape[1], inputs.values(lot[: len(inputs.parameters)]), fields), count

    def sample(self, normals: Floats, order: Inputs) -> tuple[Floats, Floats]:
        """The quantities, (quantities, samples); and the sums of u and of its square, less the offset, (2, drawn)."""
        found, gathered, passed = [], np.zeros(()), set()
        for draws, count in self.draws(normals, order):
            solved = self.system.solve(draws)
            found.append(self._readings(draws, solved)[:, :count])
            gathered = gathered + self._sums.gathered(solved.values[:, :count])
            passed |= set(solved.negative.tolist() if self._amplifies else ())
        if len(passed) > 1:
            reason = "passes an eigenvalue as the inputs vary, and there u is infinite, so it has no mean"
            raise InputError("equation.c", f"{reason}; narrow the inputs, or move c away")
        return np.hstack(found), self._sums.at_points(gathered)
