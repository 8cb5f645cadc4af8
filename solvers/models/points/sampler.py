"""The level sampler of point values, with Giles and Bernal's splitting.

When one path of a pair stops, the other is near the boundary, but may still wander far. That rare event would hold
the level variance at sqrt(h). Averaging the survivor over about 1 / sqrt(h) independent endings brings it down to h,
at no more than a constant factor in cost.
"""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from solvers import checks
from solvers.arrays import Floats
from solvers.errors import InputError
from solvers.geometry.edges import nearest_edges
from solvers.geometry.shapes import Shape
from solvers.kernels import random
from solvers.kernels.jit import Kernel
from solvers.kernels.lanes import WIDTH
from solvers.models.points.problem import PointEquation, Points
from solvers.models.points.walks import INTEGRAL, POSITION, STEPS, STOPPED, TIME, WEIGHT, StoppedWalks
from solvers.models.sampler import SETUP_STREAM, Extremes, LevelSampler, Noise, Report
from solvers.models.time_grid import steps_between
from solvers.walks.euler import SHIFT

_STEPS = 12  # of a typical walk on level 0
_ON_BOUNDARY = 1e-6  # of the domain's size; nearer than this, a probe takes the boundary's value
_TRAPPED = 1e4  # times the typical walk
_MOST_BOXES = 10**6  # in space and time, over which the source is bounded
_FARTHEST = 8  # deviations that a walk can go, or typical lives that it can last
_COUNTED_LEVELS, _COUNTED_SAMPLES = 4, 256  # whose cost is found by sampling
_PROBE_STREAMS, _ENDING_STREAMS = 2**40, 2**36  # apart


class PointsSampler(LevelSampler):
    """Each probe has walks, and a coarsest step, of its own."""

    weak_order, lanes, finest = 1.0, WIDTH, 16

    def __init__(self, problem: Points, probes: Any, refinement: int) -> None:
        self.refinement, self._equation = refinement, PointEquation(problem)
        self._probes = checks.points("probes", probes, len(self._equation.variables))
        if not 0 < len(self._probes) <= 10**5:
            raise InputError("probes", "give the points at which u is wanted, as probes = [[0, 0]]")
        self._knots = self._equation.resolving_times(
            np.array([self._probes[0], self._equation.domain.bounds.mean(axis=0)])
        )
        self._clocked = len(self._knots) > 2
        self.signature = (len(self._knots),) * self._clocked
        self._walks = StoppedWalks(self._equation, refinement, self._clocked)
        self.finest = max(int(math.log(2**20, refinement)), 2)
        self.batch_samples = max(2**17 // (len(self._equation.variables) + POSITION + len(self._probes)), 4 * WIDTH)
        self._costs: dict[tuple[int, bool], float] = {}
        self._taken = 0.0

    def kernels(self) -> Sequence[Kernel]:
        return [self._walks.kernel, *[nearest_edges] * isinstance(self._equation.domain, Shape)]

    def prepare(self) -> float:
        equation, widths = self._equation, np.ptp(self._equation.domain.bounds, axis=0)
        distances = equation.domain.distance(np.nan_to_num(self._probes, nan=1e300)) / widths.max()
        for number in np.flatnonzero(distances < -1e-8):
            raise InputError(
                f"probes[{number}]", f"{self._probes[number].tolist()} is outside the domain; move or remove it"
            )
        a, drift, c = equation.survey(self._probes)
        diffusion, speeds = np.quantile(np.diagonal(a), 0.9, axis=0), np.quantile(np.abs(drift), 0.9, axis=1)
        self._lifetime = min(1 / (8 * diffusion / widths**2).sum(), equation.end or math.inf)
        # With strong drift, the layer at an outflow wall has the width a / |b|.
        step = 1 / max(_STEPS / self._lifetime, *(speeds**2 / diffusion), 2 * np.quantile(np.abs(c), 0.9))
        # A walk that stopped at once on the coarse levels would make their corrections vanish, and hide the bias.
        steps = np.minimum(step, (distances * widths.max() / (2 * SHIFT)) ** 2 / (2 * diffusion.max()))
        self._steps = np.where(distances > _ON_BOUNDARY, steps, 1e6 * step)
        if equation.end is not None:
            self._steps = equation.end / np.ceil(equation.end / self._steps)
        self._on_boundary = distances <= _ON_BOUNDARY
        self._reach, self._distances = np.full(len(widths), np.inf), distances * widths.max()
        if equation.end is not None:
            self._reach = (
                _FARTHEST * np.sqrt(2 * np.diagonal(a).max(axis=0) * equation.end)
                + np.abs(drift).max(axis=1) * equation.end
            )
        return 0

    def _clock(self, number: int) -> Floats:
        """The readings, which count the steps of level 0 if they are of several sizes, and the times at those."""
        if not self._clocked:
            return np.tile([0.0, self._equation.end or 0], (2, 1))
        return np.array([np.cumsum([0, *steps_between(self._knots, self._steps[number])]), self._knots])

    def extremes(self, quantities: int) -> Extremes:
        """From bounds on the data as far as the walks can go. A source that they seldom meet is small, so one that
        does meet it stays for a step or two."""
        equation, inside = self._equation, ~self._on_boundary
        low, high = (np.clip(self._probes + each, *equation.domain.bounds) for each in (-self._reach, self._reach))
        walls, steps = self._distances < np.linalg.norm(self._reach), self._steps
        data, source = equation.bounds(low, high, walls, (0, equation.end or 0))
        with np.errstate(invalid="ignore"):
            gains = steps * np.ptp(source, axis=0)
            if self._clocked and len(self._knots) * len(steps) < _MOST_BOXES:  # a pulse lasts only for short steps
                lengths = np.diff(self._knots)[:, None]
                spans = self._knots[:-1, None] + 1e-3 * lengths, self._knots[1:, None] - 1e-3 * lengths
                gains = (np.minimum(steps, lengths) * np.ptp(equation.bounds(low, high, walls, spans)[1], axis=0)).max(
                    axis=0
                )
            sizes = np.ptp(data, axis=0) + 2 * gains
            ranges = np.ptp(data, axis=0) + _FARTHEST * self._lifetime * np.abs(source).max(axis=0)
            if equation.c.constant != 0:
                ranges += np.abs(data).max(axis=0)
        known = np.where(np.isfinite(sizes) & inside, sizes, 0)
        return Extremes(
            np.ones(1), known[None], np.where(inside, np.nan_to_num(ranges, nan=np.inf, posinf=np.inf), 0), None
        )

    def cost(self, level: int, coupled: bool) -> float:
        counted = min(level, _COUNTED_LEVELS)
        if (counted, coupled) not in self._costs:
            before = self._taken
            self.sample(counted, Noise(0, SETUP_STREAM + counted, 0, _COUNTED_SAMPLES), coupled)
            self._costs[counted, coupled] = max(round((self._taken - before) / _COUNTED_SAMPLES), 1)
        return self._costs[counted, coupled] * self.refinement ** (level - counted)

    def sample(self, level: int, noise: Noise, coupled: bool) -> tuple[Floats, Floats | None]:
        values = np.array([self._at_probe(number, level, noise, coupled) for number in range(len(self._probes))])
        return values[:, 0], values[:, 1] if coupled else None

    def _at_probe(self, number: int, level: int, noise: Noise, coupled: bool) -> Floats:
        """(paths, count)."""
        clock, first = self._clock(number), 1.0 if self._clocked else self._steps[number]
        step, stream = first / self.refinement**level, noise.stream + number * _PROBE_STREAMS
        walks = np.zeros((noise.count, 1 + coupled, POSITION + self._probes.shape[1]))
        walks[..., TIME], walks[..., WEIGHT], walks[..., POSITION:] = clock[0, -1], 1, self._probes[number]
        walks[..., STOPPED] = self._on_boundary[number]

        def run(walks: Floats, stream: int, firsts: Floats, count: int, step: float, split: int) -> None:
            states = random.states(noise.seed, np.full(len(firsts), stream), firsts, np.full(len(firsts), count))
            self._walks.run(
                walks, states, step, split, max(_TRAPPED * self._lifetime, clock[0, -1]) / step + 100, clock
            )
            self._taken += walks[..., STEPS].sum()
            walks[..., STEPS] = 0

        run(walks, stream, np.array([noise.first]), noise.count, step, self.refinement if coupled else 1)
        values, endings = np.empty((1 + coupled, noise.count)), math.ceil(math.sqrt(self.refinement**level))
        for path, own_step in enumerate([step, step * self.refinement][: len(values)]):
            done = walks[:, path, STOPPED] > 0
            values[path, done] = self._scores(walks[done, path], own_step, clock)
            survivors = np.repeat(walks[~done, path : path + 1], endings, axis=0)
            run(
                survivors,
                stream + _ENDING_STREAMS,
                (noise.first + np.flatnonzero(~done)) * endings,
                endings,
                own_step,
                1,
            )
            values[path, ~done] = self._scores(survivors[:, 0], own_step, clock).reshape(-1, endings).mean(axis=1)
        return values

    def _scores(self, walks: Floats, step: float, clock: Floats) -> Floats:
        """A walk that is stopped by the boundary just as its time runs out takes the initial data, if it is inside."""
        equation, points, times = self._equation, walks[:, POSITION:], np.maximum(walks[:, TIME], 0)
        early = (times > step / 2) | (equation.end is None)
        early[~early] = equation.domain.distance(points[~early]) <= 0
        if self._clocked:  # it left during the step before
            times = np.interp(times + step / 2, *clock)
        data = np.empty(len(walks))
        data[early] = equation.boundary_values(points[early], times[early])
        data[~early] = equation.evaluate(equation.initial, points[~early], 0.0)
        return walks[:, INTEGRAL] + walks[:, WEIGHT] * data

    def report(self, estimate: Floats, errors: Floats, coarsest: int) -> Report:
        equation, details = self._equation, dict[str, Any](probes=self._probes.tolist())
        if equation.exact is not None:
            details["true_error"] = float(
                np.abs(equation.evaluate(equation.exact, self._probes, equation.end or 0.0) - estimate).max()
            )
        names = [
            f"u({', '.join(f'{each:.12g}' for each in probe[:4])}{', ...' * (len(probe) > 4)})"
            for probe in self._probes
        ]
        return Report(names, details)

    def advice(self) -> str:
        return "Guard the coefficients with where(...)"
