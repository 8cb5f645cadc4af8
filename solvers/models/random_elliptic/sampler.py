"""The level sampler of an elliptic problem with uncertain inputs."""

import math
from collections.abc import Sequence
from contextlib import suppress
from functools import cached_property
from itertools import pairwise
from statistics import NormalDist
from typing import Any

import numpy as np

from solvers import checks
from solvers.arrays import Floats
from solvers.errors import InputError
from solvers.expressions.expression import substitute, variable
from solvers.fem.batched.space import Space
from solvers.fem.batched.system import KERNELS
from solvers.geometry.edges import nearest_edges
from solvers.geometry.meshing.arrangement import SEAM
from solvers.kernels.jit import Kernel
from solvers.kernels.lanes import QUAD
from solvers.models.random_elliptic.level import Inputs, MeshLevel
from solvers.models.random_elliptic.meshes import Meshes
from solvers.models.random_elliptic.refusals import refuse_imbalance, refuse_infinite
from solvers.models.sampler import MOST_DRAWN, SETUP_STREAM, Extremes, LevelSampler, Noise, Report, Sample
from solvers.problems.random.equation import RandomElliptic, RandomEquation

_DRAWN_ELEMENTS = 500  # the least in the mesh at whose nodes the mean and the deviation are given
_QUARTERS = [[0, 3, 5], [3, 1, 4], [5, 4, 2], [3, 4, 5]]  # of a quadratic triangle, by its nodes
_FACTORING = 200  # the root of the elements at which factoring takes as long as all else
_GAINS, _TRIALS, _TRIAL_COST = (1, 1.5, 2, 3), (QUAD, 128), 5e4  # of the parameters' normals; and the samples for each
_ROUNDING = 1e-11


class RandomEllipticSampler(LevelSampler):
    """The quantities are u at the probes, and then the outputs. With neither, they are u at the first mesh's vertices.

    A step is one unknown of a small mesh.
    """

    quasi, lanes, batch_cost = True, QUAD, (5e4, 4e5)

    def __init__(self, problem: RandomElliptic, probes: Any, refinement: int) -> None:
        if refinement != 2:
            raise InputError(
                "method.refinement", "must be 2 here, as each level halves the edges of the last; remove it"
            )
        self._random = random = RandomEquation(problem)
        equation = random.typical
        self._given = checks.points("probes", probes, 2)
        for number in np.flatnonzero(~equation.frame.contains(equation.domain, self._given)):
            raise InputError(
                f"probes[{number}]", f"{self._given[number].tolist()} is outside the domain; move or remove it"
            )
        self._probes = equation.frame.local(self._given)
        self.meshes = meshes = Meshes(random, self._probes)
        refuse_infinite(random, meshes.exclusions, self._probes)
        if not len(self._probes) and not random.outputs:
            vertices, self.reported = meshes[0].vertices, 0
            self._probes = vertices[meshes.exclusions.distance(vertices) > meshes.exclusions.radius]
        self.finest, self.signature = meshes.finest, (len(meshes[0]), len(meshes[1]))
        self._factors = random.is_random(*random.operator, random.robin[0])
        self._inputs: dict[int, Inputs] = {}
        self._levels: dict[int, MeshLevel] = {}

    @staticmethod
    def set_up_kernels(problem: RandomElliptic) -> Sequence[Kernel]:
        return [nearest_edges]

    def kernels(self) -> Sequence[Kernel]:
        return KERNELS

    def take_true_samples(self) -> None:
        if self.reported == 0:
            raise InputError("quantity.statistic", "is of the probes and the outputs, and there are none; add one")

    def prepare(self) -> float:
        self.summed = 1 + 4 * len(self._drawn.nodes)
        if not self.meshes.floats:
            return 0
        normals = Noise(0, SETUP_STREAM, 0, QUAD).normals(self.inputs(2).dimension)
        refuse_imbalance(
            [self.level(k).system.imbalance(next(self.level(k).draws(normals, self.inputs(2)))[0]) for k in (1, 2)]
        )
        return QUAD * self.cost(2, True)

    @cached_property
    def _drawn(self) -> Space:
        level = next(k for k in range(self.finest + 1) if self.meshes.elements(k) >= _DRAWN_ELEMENTS)
        return Space(self._random.typical, self.meshes[level])

    def inputs(self, level: int) -> Inputs:
        if level not in self._inputs:
            self._inputs[level] = Inputs(self._random, self.meshes.divisions * 2 ** (level + 1))
        return self._inputs[level]

    def level(self, number: int) -> MeshLevel:
        if number not in self._levels:
            points = self._probes, self._drawn.nodes
            self._levels[number] = MeshLevel(self._random, self.meshes, number, self.inputs(number), *points)
        return self._levels[number]

    def cost(self, level: int, coupled: bool) -> float:
        elements = self.meshes.elements(level)
        own = round(2 * elements * (1 + self._factors * math.sqrt(elements) / _FACTORING))
        return own + (self.cost(level - 1, False) if coupled else 0)

    def coordinates(self, level: int) -> float:
        return self.inputs(level).dimension

    def sample(self, level: int, noise: Noise, coupled: bool) -> tuple[Floats, Floats | None]:
        return self.sample_with_sums(level, noise, coupled)[:2]

    def sample_with_sums(self, level: int, noise: Noise, coupled: bool) -> Sample:
        """The sums are the count, and then those of u and of its square: fine, and coarse."""
        order = self.inputs(level)
        normals = noise.normals(order.dimension)
        fine, sums = self.level(level).sample(normals, order)
        coarse, coarse_sums = self.level(level - 1).sample(normals, order) if coupled else (None, 0 * sums)
        return Sample(fine, coarse, np.concatenate([[noise.size], sums.ravel(), coarse_sums.ravel()]))

    def extremes(self, quantities: int) -> Extremes:
        """Parameters with amplified normals reach, in a few samples, what is otherwise rare."""
        random, order = self._random, self.inputs(0)
        count = int(np.clip(_TRIAL_COST / self.cost(0, False), *_TRIALS))
        normals, reach = (
            Noise(0, SETUP_STREAM + 1, 0, count).normals(order.dimension),
            NormalDist().inv_cdf(1 - 0.5 / count),
        )
        amplified = np.arange(len(normals))[:, None] < len(random.inputs.parameters)
        with np.errstate(all="ignore"):
            values = np.nan_to_num(self.level(0).sample(normals, order)[0], posinf=0, neginf=0)
            usual = np.median(values, axis=1, keepdims=True)
            chances, sizes = [1 / count], [0 * usual[:, 0]]
            with suppress(InputError):  # as where a normal k turns negative, which true samples may never meet
                for lower, gain in pairwise(_GAINS if amplified.any() else ()):
                    found = self.level(0).sample(np.where(amplified, gain * normals, normals), order)[0]
                    sizes.append(np.nan_to_num(np.abs(found - usual), posinf=0).max(axis=1))
                    chances.append(2 * NormalDist().cdf(-reach * lower))
        varies = np.max([np.ptp(values, axis=1), *sizes], axis=0) > _ROUNDING * np.abs(values).max(axis=1)
        jumps = self._may_jump(quantities)
        ranges = np.where(varies | jumps, np.inf, 0)
        return Extremes(
            np.array(chances), np.array(sizes) * varies, ranges, None if jumps.any() else np.zeros(quantities)
        ).tempered()

    def _may_jump(self, quantities: int) -> Floats:
        """Whether each quantity has a switch that the inputs throw, and so may have rare values of any size."""
        random, some = self._random, variable(min(self._random.names))
        data = [*random.operator, random.source, random.wall_value, *random.robin, random.strength]
        found = np.full(quantities, any(map(random.switches, data)))
        for k, output in enumerate(random.outputs, quantities - len(random.outputs)):
            found[k] |= bool(
                output.integrand
                and random.switches(substitute(output.integrand, dict.fromkeys(("u", "ux", "uy"), some)))
            )
        return found

    def examples(self, level: int, count: int) -> Floats:
        step = max(int(self.batch_cost[1] / self.cost(level, False)), QUAD)
        lots = (Noise(0, SETUP_STREAM + 2**20, first, min(step, count - first)) for first in range(0, count, step))
        return np.hstack([self.sample(level, each, False)[0][: self.reported][:MOST_DRAWN] for each in lots])

    def report(self, estimate: Floats, errors: Floats, coarsest: int) -> Report:
        outputs, notes = self._random.outputs, list(self._random.typical.notes)
        names = [*(f"E[u({x:.12g}, {y:.12g})]" for x, y in self._given), *(f"E[{each.name}]" for each in outputs)]
        own = zip(outputs, estimate[len(self._given) :].tolist(), errors[len(self._given) :].tolist(), strict=False)
        details = {
            "probes": self._given.tolist(),
            "outputs": {each.name: {"value": value, "error": error} for each, value, error in own},
            "coarsest_elements": len(self.meshes[coarsest]),
        }
        return Report(names, details, warnings=notes)

    def arrays_from_sums(self, sums: Sequence[Floats]) -> dict[str, Floats]:
        """The variance adds up each level's fine one less its coarse one, so a difference of means cannot swamp it."""
        equation, space, mean, variance = self._random.typical, self._drawn, np.zeros(()), np.zeros(())
        for each in sums:
            count, (firsts, seconds) = each[0], each[1:].reshape(2, 2, -1).transpose(1, 0, 2)
            mean = mean + [1, -1] @ firsts / count
            variance = variance + [1, -1] @ (seconds - firsts**2 / count) / max(count - 1, 1)
        edges = self.meshes[0].curves.edges
        seams = edges[edges.labels == SEAM]
        return {
            "points": equation.frame.physical(space.nodes),
            "triangles": space.dofs[:, _QUARTERS].reshape(-1, 3),
            "mean": mean + equation.offset,
            "deviation": np.sqrt(np.maximum(variance, 0)),
            "walls": equation.region.edges.drawn(),
            **({"seams": equation.frame.physical(seams.drawn())} if seams else {}),
        }

    def advice(self) -> str:
        return "Guard the outputs' expressions with where(...)"
