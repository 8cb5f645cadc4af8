"""Euler walks, for any equation, with Giles and Bernal's splitting.

When one path of a pair stops, the other is near the boundary, but may still wander far. That rare event would hold
the level variance at sqrt(h). Averaging the survivor over about 1 / sqrt(h) independent endings brings it down to h,
at no more than a constant factor in cost.
"""

import math

import numpy as np

from solvers.arrays import Floats
from solvers.expressions.intervals import Interval
from solvers.kernels.lanes import WIDTH
from solvers.models.points.control import Operator, PolynomialControl
from solvers.models.points.equation import PointEquation
from solvers.models.points.survey import DomainSurvey
from solvers.models.points.walks.euler_kernel import euler_kernel, is_traced
from solvers.models.points.walks.reflection import FELT
from solvers.models.points.walks.scheme import ENDING_STREAMS, LONGEST, PROBE_STREAMS, Scheme, states
from solvers.models.points.walks.state import HIT, POSITION, STEPS, STOPPED, TIME
from solvers.models.sampler import Noise
from solvers.models.time_grid import steps_between
from solvers.walks.euler import SHIFT

_STEPS = 12  # of a typical walk on level 0
_TRAPPED = 1e4  # times the typical walk
_MOST_BOXES = 10**6  # in space and time, over which the source is bounded
_ROULETTE = 0.1  # the weight from which a walk that only Robin walls would end is thinned out


class Euler(Scheme):
    """Each probe has a coarsest step of its own. Unless scores may be `averaged`, there is no splitting or roulette."""

    name, weak_order, least_order = "euler", 1.0, 0.0

    def __init__(
        self, equation: PointEquation, operator: Operator, probes: Floats, refinement: int, averaged: bool = True
    ) -> None:
        super().__init__(equation, operator, probes, refinement)
        self._knots = equation.resolving_times(np.array([probes[0], equation.domain.bounds.mean(axis=0)]))
        self._clocked, self._traced = len(self._knots) > 2, is_traced(equation)
        self.signature, self.growth = (1, len(self._knots)), refinement
        self.finest = max(int(math.log(2**20, refinement)), 2)
        self._averaged, self.least = averaged, _ROULETTE * (averaged and equation.reflects and equation.end is None)
        self.free_terms = 10.0 * len(equation.variables) * (1 + 2 * self._traced) / len(operator.names) ** 0.5
        self.kernel, self._constants = euler_kernel(equation, operator, self.walls, self._clocked)

    def prepare(self, survey: DomainSurvey) -> None:
        super().prepare(survey)
        equation, diffusion, speeds = self.equation, survey.diffusion, np.quantile(np.abs(survey.drift), 0.9, axis=1)
        # With strong drift, the layer at an outflow wall has the width a / |b|.
        step = 1 / max(_STEPS / survey.lifetime, *(speeds**2 / diffusion), 2 * np.quantile(np.abs(survey.c), 0.9))
        # A walk that stopped at once on the coarse levels would make their corrections vanish, and hide the bias.
        lengths = survey.clearances / (2 * SHIFT)
        if equation.reflects:  # as would steps that pass over a small patch which absorbs them
            lengths = np.minimum(np.maximum(lengths, 1e-3 * survey.thickness), min(self.wall_step(), self._patch()))
        self._steps = np.where(survey.settled, 1e6 * step, np.minimum(step, lengths**2 / (2 * diffusion.max())))
        if equation.end is not None:
            self._steps = equation.end / np.ceil(equation.end / self._steps)
        self._deviation = math.sqrt(2 * np.linalg.eigvalsh(survey.a.T).max())
        # A step of the time h reaches this times sqrt(h) of the depths a / k, at most, at a Robin wall.
        low, high = equation.domain.bounds[:, None]
        largest = (
            equation.enclose(each.coefficient, low, high, (0, equation.end or 0)).max()
            for each in equation.conditions
            if each.coefficient
        )
        self._stiffness = float(max(largest, default=0) * math.sqrt(2 / np.linalg.eigvalsh(survey.a.T).min()))

    def _patch(self) -> float:
        if (cells := self.survey.cells) is None:
            return math.inf
        absorbs = self.equation.by_condition(lambda each: 1 if each.coefficient is None else each.coefficient, 0)
        k = self.equation.evaluate(absorbs, cells.centres, (self.equation.end or 0) / 2, cells.labels)
        strong = self.equation.fixed[cells.numbers] | (k > self.survey.diffusion.max() / cells.patches)
        return float(cells.patches[strong].min(initial=math.inf))

    def wall_steps(self) -> float:
        return self._deviation * math.sqrt(self._steps[~self.survey.settled].max(initial=0))

    def source_gains(self, low: Floats, high: Floats) -> Floats:
        equation, steps = self.equation, self._steps
        spans: Interval = 0, equation.end or 0
        if self._clocked and len(self._knots) * len(steps) < _MOST_BOXES:  # a pulse lasts only for short steps
            lengths = np.diff(self._knots)[:, None]
            steps = np.minimum(steps, lengths)
            spans = self._knots[:-1, None] + 1e-3 * lengths, self._knots[1:, None] - 1e-3 * lengths
        return 2 * np.atleast_2d(steps * np.ptp(equation.enclose(equation.f, low, high, spans), axis=0)).max(axis=0)

    def _clock(self, number: int) -> Floats:
        """The readings, which count the steps of level 0 if they are of several sizes, and the times at those."""
        if not self._clocked:
            return np.tile([0.0, self.equation.end or 0], (2, 1))
        return np.array([np.cumsum([0, *steps_between(self._knots, self._steps[number])]), self._knots])

    def sample(self, number: int, level: int, noise: Noise, coupled: bool, control: PolynomialControl) -> Floats:
        clock, first = self._clock(number), 1.0 if self._clocked else self._steps[number]
        step, stream = first / self.refinement**level, noise.stream + number * PROBE_STREAMS
        walks = self.started(number, noise, 1 + coupled)
        walks[..., TIME] = clock[0, -1]
        # A wall that is further than a coarse step's deviation stops no walk, so its distance need not be exact.
        root = math.sqrt(self._steps[number] / self.refinement ** (level - coupled))
        stiff = self._stiffness * root * 1.5 * FELT > 1
        exact_within = self._deviation * root * (FELT if stiff else 1)
        tables = self.walls.geometry, control.inside, control.on_walls, clock, self.least, exact_within, stiff

        def run(walks: Floats, stream: int, firsts: Floats | int, count: int, step: float, split: int) -> None:
            most = max(_TRAPPED * self.survey.lifetime, clock[0, -1]) / step + 100
            most = max(most, LONGEST) if self.equation.reflects else most
            limit, generators = (
                int(min(most * (len(walks) / WIDTH + 10), 2**62)),
                states(noise.seed, stream, firsts, count),
            )
            if len(walks) and not self.kernel(self._constants, tables, step, split, limit, generators, walks):
                raise self.trapped()
            self.taken += walks[..., STEPS].sum()
            walks[..., STEPS] = 0

        run(walks, stream, noise.first, noise.count, step, self.refinement if coupled else 1)
        values = np.empty((1 + coupled, noise.count))
        endings = math.ceil(math.sqrt(self.refinement**level)) if self._averaged else 1
        for path, own_step in enumerate([step, step * self.refinement][: len(values)]):
            done = walks[:, path, STOPPED] > 0
            values[path, done] = self._scores(walks[done, path], own_step, clock, control)
            survivors = np.repeat(walks[~done, path : path + 1], endings, axis=0)
            run(
                survivors,
                stream + ENDING_STREAMS,
                (noise.first + np.flatnonzero(~done)) * endings,
                endings,
                own_step,
                1,
            )
            scores = self._scores(survivors[:, 0], own_step, clock, control)
            values[path, ~done] = scores.reshape(-1, endings).mean(axis=1)
        return values

    def _scores(self, walks: Floats, step: float, clock: Floats, control: PolynomialControl) -> Floats:
        """A walk that is stopped by the boundary just as its time runs out takes the initial data, if it is inside."""
        times = np.maximum(walks[:, TIME], 0)
        on_wall = (times > step / 2) | (self.equation.end is None) | (walks[:, STOPPED] == HIT)
        if not self._traced:
            on_wall[~on_wall] = self.equation.domain.distance(walks[~on_wall, POSITION:]) <= 0
        if self._clocked:  # it left during the step before
            times = np.interp(times + step / 2, *clock)
        return self.scores(walks, times, on_wall, control)
