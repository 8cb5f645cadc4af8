"""One level of the sampler: from standard normals to the random inputs on its mesh, and on to the quantities.

A random field is a series of *waves*, each with an amplitude and a standard normal of its own. The *quantities* are u
at the *probes*, which are points, and then the user's outputs. *Local* coordinates are those in which the domain has
about unit size. The *offset* is a constant that the solver subtracts from u.
"""

from collections.abc import Iterator
from functools import cached_property
from typing import NamedTuple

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

_ELEMENTS_AT_ONCE = 2**13  # times samples; their matrices then take 2.4 MB, and stay in the processor's cache


class Inputs:
    """How one sample's standard normals are spent on a level whose fields have grids of so many `cells` along x and y.

    The parameters take the first normals. The waves of all fields take the rest, the largest amplitude first, since
    quasi-random points are best in their first coordinates.

    Attributes:
        series: Each field's series of waves, by the field's name.
        places: For each field, the number of the normal that each wave takes, in the shape of its amplitudes.
        dimension: The number of normals in all.
    """

    def __init__(self, random: RandomEquation, cells: Integers) -> None:
        extent = np.ptp(random.typical.frame.bounds, axis=0)
        self.series = {name: SpectralSeries(field, extent, cells) for name, field in random.inputs.fields.items()}
        amplitudes = np.concatenate([np.empty(0), *(series.amplitudes.ravel() for series in self.series.values())])
        ranks = np.argsort(np.argsort(-amplitudes, kind="stable"))
        parameter_count = len(random.inputs.parameters)
        self.dimension = parameter_count + len(amplitudes)
        self.places = {}
        first = 0
        for name, series in self.series.items():
            end = first + series.amplitudes.size
            self.places[name] = parameter_count + ranks[first:end].reshape(series.amplitudes.shape)
            first = end


class Lot(NamedTuple):
    """The samples that are solved at once. Those after the first `true_count` are copies, to fill the lanes."""

    draws: Draws
    true_count: int


class LevelSamples(NamedTuple):
    """The results of some samples on one mesh."""

    quantities: Floats  # (quantities, samples)
    sums: Floats  # (2, drawn points): the sums over the samples of u less the offset, and of the square of that


class MeshLevel:
    """The solver on the mesh of the level with this `number`, whose own series of waves are in `inputs`.

    Each solution is read at the `probes`, and summed at the points where the mean and the deviation of u are `drawn`.
    Both are local points (n, 2).
    """

    def __init__(
        self, random: RandomEquation, meshes: Meshes, number: int, inputs: Inputs, probes: Floats, drawn: Floats
    ) -> None:
        self._random = random
        self._series = inputs.series
        self._drawn = drawn
        self._may_resonate = meshes.may_resonate
        self.system = BatchedSystem(random, meshes[number], meshes.floats)
        self._readings = Readings(random, self.system, probes)
        nodes_from_corner = self.system.space.nodes * random.typical.frame.scale
        self._grid_to_nodes = {name: series.interpolation(nodes_from_corner) for name, series in self._series.items()}
        self._lot_size = max(_ELEMENTS_AT_ONCE // len(meshes[number]) // QUAD, 1) * QUAD

    @cached_property
    def _field_sums(self) -> FieldSums:
        return FieldSums(self.system.space, self._drawn)

    def draws(self, normals: Floats, order: Inputs) -> Iterator[Lot]:
        """Yield the inputs on this level's mesh for the `normals` (dimension, samples), a lot at a time.

        The normals are in the `order` of this level or of a finer one, whose extra waves are left out.
        """
        inputs = self._random.inputs
        for start in range(0, normals.shape[1], self._lot_size):
            lot = normals[:, start : start + self._lot_size]
            true_count = lot.shape[1]
            if true_count % QUAD:
                lot = np.pad(lot, ((0, 0), (0, -true_count % QUAD)), mode="edge")
            fields = {}
            for name, series in self._series.items():
                x_waves, y_waves = series.amplitudes.shape
                wave_normals = lot[order.places[name][:x_waves, :y_waves]]
                fields[name] = self._grid_to_nodes[name] @ series.on_grid(wave_normals)
            parameters = inputs.values(lot[: len(inputs.parameters)])
            yield Lot(Draws(samples=lot.shape[1], parameters=parameters, fields=fields), true_count)

    def check_integrands(self, normals: Floats, order: Inputs) -> None:
        """Refuse an output whose integrand is finite in none of the first lot of samples for these `normals`."""
        draws = next(self.draws(normals, order)).draws
        self._readings.check_integrands(draws, self.system.solve(draws))

    def sample(self, normals: Floats, order: Inputs) -> LevelSamples:
        """Solve for each column of `normals`, which are in the `order` of this level or of a finer one."""
        quantities = []
        gathered = np.zeros(())
        negative_counts: set[float] = set()
        for draws, true_count in self.draws(normals, order):
            solved = self.system.solve(draws)
            quantities.append(self._readings(draws, solved)[:, :true_count])
            gathered = gathered + self._field_sums.gathered(solved.values[:, :true_count])
            if self._may_resonate:
                negative_counts.update(solved.negative.tolist())
        if len(negative_counts) > 1:  # some input between two of these samples makes the operator singular
            reason = "passes an eigenvalue as the inputs vary, and there u is infinite, so it has no mean"
            raise InputError("equation.c", f"{reason}; narrow the inputs, or move c away")
        return LevelSamples(np.hstack(quantities), self._field_sums.at_points(gathered))
