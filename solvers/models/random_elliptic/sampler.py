"""The level sampler of an elliptic problem with uncertain inputs.

Each level has a mesh of quadratic elements with half the edges of the last, and random fields with shorter waves. A
coupled sample solves on two successive levels with the same normals.

A *probe* is a point at which u is wanted. An *output* is a flux, an integral or an average of u. The *drawn* nodes are
those at which the mean and the deviation of u are given. u *floats* if it is fixed only up to a constant. The *typical*
equation has usual values in place of the random inputs.
"""

import math
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from statistics import NormalDist
from typing import Any

import numpy as np

from solvers.arrays import Floats, Mask
from solvers.errors import InputError
from solvers.expressions.expression import substitute, variable
from solvers.fem.batched.space import Space
from solvers.fem.batched.system import KERNELS
from solvers.geometry.edge_search import nearest_edges
from solvers.geometry.meshing.arrangement import SEAM
from solvers.kernels.jit import Kernel
from solvers.kernels.lanes import QUAD
from solvers.models.random_elliptic.level import Inputs, MeshLevel
from solvers.models.random_elliptic.meshes import Meshes
from solvers.models.random_elliptic.refusals import refuse_imbalance, refuse_infinite
from solvers.models.sampler import MOST_DRAWN, SETUP_STREAM, Extremes, LevelSampler, Noise, Report, Sample
from solvers.problems.checking.locations import read_probes
from solvers.problems.checking.plane import PlaneWalls
from solvers.problems.random.equation import RandomElliptic, RandomEquation

_QUARTERS = [[0, 3, 5], [3, 1, 4], [5, 4, 2], [3, 4, 5]]  # the four triangles between a quadratic element's nodes
_UNKNOWNS_PER_ELEMENT = 2  # a large mesh has half a vertex and one and a half edges for each triangle

# Streams of random numbers for the work that is no part of the estimate.
_BALANCE_STREAM = SETUP_STREAM
_EXTREMES_STREAM = SETUP_STREAM + 1
_EXAMPLES_STREAM = SETUP_STREAM + 2**20


@dataclass(frozen=True)
class SamplerPolicy:
    """The tuning of the sampler, all chosen by trial. A step is the work for one unknown of a small mesh."""

    # Factoring n elements costs about n^1.5, and all else about n. They cost the same where sqrt(n) is this.
    factoring_root: float = 200.0
    # The least and the most steps in one batch of samples.
    batch_steps: tuple[float, float] = (5e4, 4e5)
    # The mean and the deviation of u are given at the nodes of the first mesh that has so many elements.
    drawn_elements: int = 500
    # The search for rare values multiplies the parameters' normals by each of these gains. For each it takes as many
    # samples as fit in so many steps, but at most so many.
    gains: tuple[float, ...] = (1, 1.5, 2, 3)
    trial_steps: float = 5e4
    most_trials: int = 128
    # A quantity that varies by less than this share of its size shows only the rounding of the solves.
    rounding: float = 1e-11


SAMPLING = SamplerPolicy()


class RandomEllipticSampler(LevelSampler):
    """The quantities are u at the probes, and then the outputs. With neither, they are u at the first mesh's vertices.

    `probes` are in the user's coordinates. The cost is counted in steps, each the work for one unknown of a small mesh.
    """

    quasi = True
    lanes = QUAD
    batch_cost = SAMPLING.batch_steps

    def __init__(self, problem: RandomElliptic, probes: Any, refinement: int) -> None:
        if refinement != 2:
            raise InputError(
                "method.refinement", "must be 2 here, as each level halves the edges of the last; remove it"
            )
        random = RandomEquation(problem)
        self._random = random
        equation = random.typical
        self._user_probes = read_probes(probes, equation.form, PlaneWalls(equation.form, equation.boundary))
        self._local_probes = equation.frame.local(self._user_probes)

        self.meshes = Meshes(random, self._local_probes)
        exclusions = self.meshes.exclusions
        refuse_infinite(random, exclusions, self._local_probes)
        if not len(self._local_probes) and not random.outputs:
            vertices = self.meshes[0].vertices
            self._local_probes = vertices[exclusions.distance(vertices) > exclusions.radius]
            self.reported = 0
        self.finest = self.meshes.finest
        self.signature = (len(self.meshes[0]), len(self.meshes[1]))

        kappa, _ = random.robin
        self._factors_each_sample = random.is_random(*random.operator, kappa)
        self._inputs: dict[int, Inputs] = {}
        self._levels: dict[int, MeshLevel] = {}

    @staticmethod
    def set_up_kernels(problem: RandomElliptic) -> Sequence[Kernel]:
        return [nearest_edges]

    def kernels(self) -> Sequence[Kernel]:
        return KERNELS

    def take_true_samples(self) -> None:
        """Refuse a statistic if there is no probe or output for it to be of. The samples need no change."""
        if self.reported == 0:
            raise InputError("quantity.statistic", "is of the probes and the outputs, and there are none; add one")

    def prepare(self) -> float:
        """Size the sums, and check in a few samples that the integrands are finite, and if u floats the data balance.

        Returns the steps of the balance. Those for the integrands, on the first mesh, are too few to count.
        """
        self.summed = 1 + 4 * len(self._drawn_space.nodes)  # as `sample_with_sums` lists them
        if any(output.integrand for output in self._random.outputs):
            coarsest = self.inputs(0)
            self.level(0).check_integrands(Noise(0, _EXTREMES_STREAM, 0, QUAD).normals(coarsest.dimension), coarsest)
        if not self.meshes.floats:
            return 0
        order = self.inputs(2)
        normals = Noise(0, _BALANCE_STREAM, 0, QUAD).normals(order.dimension)

        def imbalance(level: MeshLevel) -> Floats:
            return level.system.imbalance(next(level.draws(normals, order)).draws)

        refuse_imbalance(imbalance(self.level(1)), imbalance(self.level(2)))
        return QUAD * self.cost(2, coupled=True)

    @cached_property
    def _drawn_space(self) -> Space:
        """The elements at whose nodes the mean and the deviation of u are given."""
        levels = range(self.finest + 1)
        level = next(level for level in levels if self.meshes.elements(level) >= SAMPLING.drawn_elements)
        return Space(self._random.typical, self.meshes[level])

    def inputs(self, level: int) -> Inputs:
        """Return the use of the normals on a level. The fields' grid has two cells across each of its squares."""
        if level not in self._inputs:
            self._inputs[level] = Inputs(self._random, self.meshes.divisions * 2 ** (level + 1))
        return self._inputs[level]

    def level(self, number: int) -> MeshLevel:
        """Return the solver of a level, which is made when it is first asked for."""
        if number not in self._levels:
            drawn = self._drawn_space.nodes
            inputs = self.inputs(number)
            self._levels[number] = MeshLevel(self._random, self.meshes, number, inputs, self._local_probes, drawn)
        return self._levels[number]

    def cost(self, level: int, coupled: bool) -> float:
        """Return the steps of one sample, with those of its solve on the level below if `coupled`."""
        elements = self.meshes.elements(level)
        factoring = math.sqrt(elements) / SAMPLING.factoring_root if self._factors_each_sample else 0
        steps = round(_UNKNOWNS_PER_ELEMENT * elements * (1 + factoring))
        if coupled:
            return steps + self.cost(level - 1, coupled=False)
        return steps

    def coordinates(self, level: int) -> float:
        """Return the number of standard normals that one sample takes."""
        return self.inputs(level).dimension

    def sample(self, level: int, noise: Noise, coupled: bool) -> tuple[Floats, Floats | None]:
        """Return the fine quantities, and the coarse ones if `coupled` or else None, each (quantities, noise.size)."""
        sample = self.sample_with_sums(level, noise, coupled)
        return sample.fine, sample.coarse

    def sample_with_sums(self, level: int, noise: Noise, coupled: bool) -> Sample:
        """Return the samples, with sums over them from which the mean and the deviation of u follow.

        The first sum is the number of samples. Four blocks follow, each with an entry for every drawn node: the fine u,
        its square, the coarse u, and its square. In these u is less the equation's offset.
        """
        order = self.inputs(level)
        normals = noise.normals(order.dimension)
        fine, fine_sums = self.level(level).sample(normals, order)
        coarse = None
        coarse_sums = np.zeros_like(fine_sums)
        if coupled:
            coarse, coarse_sums = self.level(level - 1).sample(normals, order)
        return Sample(fine, coarse, np.concatenate([[noise.size], fine_sums.ravel(), coarse_sums.ravel()]))

    def extremes(self, quantities: int) -> Extremes:
        """Look for rare values of the quantities on level 0.

        The parameters' normals are multiplied by ever larger gains, so that a few samples reach what is otherwise rare.
        What one gain finds is given the chance that a normal lies beyond the reach of the gain before.
        """
        order = self.inputs(0)
        count = int(np.clip(SAMPLING.trial_steps / self.cost(0, coupled=False), QUAD, SAMPLING.most_trials))
        normals = Noise(0, _EXTREMES_STREAM, 0, count).normals(order.dimension)
        reach = NormalDist().inv_cdf(1 - 0.5 / count)  # one of so many normals is about this large
        parameter_count = len(self._random.inputs.parameters)
        gains = SAMPLING.gains if parameter_count else ()

        def trial(gain: float) -> Floats:
            amplified = normals.copy()
            amplified[:parameter_count] *= gain
            return self.level(0).sample(amplified, order).quantities

        with np.errstate(all="ignore"):
            values = np.nan_to_num(trial(1), posinf=0, neginf=0)
            usual = np.median(values, axis=1, keepdims=True)
            chances = [1 / count]
            sizes = [np.zeros(len(values))]
            with suppress(InputError):  # as where a normal k turns negative, which true samples may never meet
                for previous_gain, gain in pairwise(gains):
                    sizes.append(np.nan_to_num(np.abs(trial(gain) - usual), posinf=0).max(axis=1))
                    chances.append(2 * NormalDist().cdf(-reach * previous_gain))

        spreads = np.max([np.ptp(values, axis=1), *sizes], axis=0)
        varies = spreads > SAMPLING.rounding * np.abs(values).max(axis=1)
        may_jump = self._may_jump(quantities)
        extremes = Extremes(
            chances=np.array(chances),
            sizes=np.where(varies, sizes, 0),
            ranges=np.where(varies | may_jump, np.inf, 0),
            jumps=None if may_jump.any() else np.zeros(quantities),
        )
        return extremes.tempered()

    def _may_jump(self, quantities: int) -> Mask:
        """Return whether each quantity has a switch that the inputs throw, and so may have rare values of any size."""
        random = self._random
        data = [*random.operator, random.source, random.wall_value, *random.robin, random.strength]
        may_jump = np.full(quantities, any(map(random.switches, data)))
        # The solution is random too, so any one of the inputs can stand for it in an integrand.
        random_solution = dict.fromkeys(("u", "ux", "uy"), variable(min(random.names)))
        first_output = quantities - len(random.outputs)
        for number, output in enumerate(random.outputs, first_output):
            if output.integrand and random.switches(substitute(output.integrand, random_solution)):
                may_jump[number] = True
        return may_jump

    def examples(self, level: int, count: int) -> Floats:
        """Return samples of the first few quantities for a histogram, (quantities, count), solved in batches."""
        _, most_steps = self.batch_cost
        batch_size = max(int(most_steps / self.cost(level, coupled=False)), QUAD)
        batches = []
        for first in range(0, count, batch_size):
            noise = Noise(0, _EXAMPLES_STREAM, first, min(batch_size, count - first))
            values, _ = self.sample(level, noise, coupled=False)
            batches.append(values[: self.reported][:MOST_DRAWN])
        return np.hstack(batches)

    def report(self, estimate: Floats, errors: Floats, coarsest: int) -> Report:
        """Return the names of the quantities, and for the summary each output's value and error."""
        names = [f"E[u({x:.12g}, {y:.12g})]" for x, y in self._user_probes]
        names += [f"E[{output.name}]" for output in self._random.outputs]
        first_output = len(self._user_probes)
        rows = zip(self._random.outputs, estimate[first_output:].tolist(), errors[first_output:].tolist(), strict=False)
        outputs = {output.name: {"value": value, "error": error} for output, value, error in rows}
        details = {
            "probes": self._user_probes.tolist(),
            "outputs": outputs,
            "coarsest_elements": len(self.meshes[coarsest]),
        }
        return Report(names, details, warnings=list(self._random.form.domain.notes))

    def arrays_from_sums(self, sums: Sequence[Floats]) -> dict[str, Floats]:
        """Return the mean and the deviation of u on the drawn mesh, with that mesh, from the sums of each level.

        The variance adds up each level's fine variance less its coarse one. If it came from a multilevel mean of the
        square instead, the error of the mean could swamp it.
        """
        mean = np.zeros(())
        variance = np.zeros(())
        for level_sums in sums:
            count = level_sums[0]
            fine, fine_squares, coarse, coarse_squares = level_sums[1:].reshape(4, -1)
            fine_scatter = fine_squares - fine**2 / count
            coarse_scatter = coarse_squares - coarse**2 / count
            mean = mean + (fine - coarse) / count
            variance = variance + (fine_scatter - coarse_scatter) / max(count - 1, 1)

        equation = self._random.typical
        space = self._drawn_space
        arrays = {
            "points": equation.frame.physical(space.nodes),
            "triangles": space.dofs[:, _QUARTERS].reshape(-1, 3),
            "mean": mean + equation.offset,
            "deviation": np.sqrt(np.maximum(variance, 0)),
            "walls": equation.region.edges.drawn(),
        }
        curves = self.meshes[0].curves.edges
        seams = curves[curves.labels == SEAM]
        if seams:
            arrays["seams"] = equation.frame.physical(seams.drawn())
        return arrays

    def advice(self) -> str:
        return "Guard the outputs' expressions with where(...)"
