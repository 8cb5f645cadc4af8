"""The levels of Euler walks, for any equation, with Giles and Bernal's splitting.

The two paths of a pair share their noise. When one stops, the other is near the boundary, but may still wander far.
That rare event would hold the level variance at sqrt(h). Averaging the survivor over about 1 / sqrt(h) independent
endings brings it down to h, at no more than a constant factor in cost.

If the data change quickly in time, the steps must follow them, and are of several sizes. The walks are then clocked:
they step evenly in the readings of a Clock, which count the steps of level 0.

This file chooses the steps and splits the walks; `euler_formulas` has the mathematics of a step.

A *probe* is a point at which u is wanted. A *score* is the sample of u that one walk gives. The *control* is a
polynomial p near the solution; the walks solve for u - p, which varies less. A *pair* is a fine path with the time step
h, and a coarse one. A walk is kept as a *record*, a row with the columns in `Column`. A step is *traced* if it is
followed from wall to wall, as it is except in a box or a ball with only Dirichlet walls. *Roulette* drops walks of
small weight at random, and raises the weight of the rest. A *patch* is all of the boundary on which one condition
applies.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from solvers.arrays import Floats, Integers
from solvers.expressions.intervals import Interval
from solvers.kernels.lanes import WIDTH
from solvers.models.points.conditions import robin_coefficient
from solvers.models.points.control import Operator, PolynomialControl
from solvers.models.points.equation import PointEquation
from solvers.models.points.walks.euler_formulas import is_traced
from solvers.models.points.walks.euler_kernel import Clock, EulerTables, euler_kernel
from solvers.models.points.walks.reflection import FELT
from solvers.models.points.walks.scheme import ENDING_STREAMS, LONGEST, Scheme, generators
from solvers.models.points.walks.state import HIT, Column
from solvers.models.sampler import Noise
from solvers.models.time_grid import steps_between
from solvers.walks.endings import SHIFT
from solvers.walks.euler import turn_limit

_KIND = 1  # in a signature, it tells stored samples of these walks from those of walks on spheres


@dataclass(frozen=True)
class EulerTuning:
    """The steps of level 0, the limits on a walk, and what a step costs. All were chosen by trial.

    `decay` and `large` may not change: a stored checkpoint resumes by repeating its run's decisions, and would lose its
    samples if those differed.

    `roulette`: without it, a rod with a Robin wall took 1.9 times the steps.
    `spare_steps`: without them, walks up to t = 1e-6 with a source that switches on were given up.
    """

    steps: int = 12  # in the lifetime of a typical walk
    decay: float = 0.5  # the most that |c| times a step may be
    large: float = 0.9  # the quantile of |b| and of |c| that the steps follow, so that a peak is ignored
    shortest: float = 1e-3  # among reflecting walls, no clearance cuts a step below this share of the thickness
    stiff_margin: float = 1.5  # a safety factor on whether a step can feel a Robin wall ahead
    finest: int = 2**20  # no level is more than so many times finer than level 0
    roulette: float = 0.1  # in a steady problem with reflecting walls, the weight below which walks are thinned out

    trapped: float = 1e4  # walks that last so many lifetimes on average are given up
    spare_steps: int = 100  # that each may take beyond those

    free_terms: float = 10.0  # a step costs about as much as so many monomials of a control variate, in each dimension
    traced_cost: int = 3  # a traced step costs about so many times more
    counted_levels: int = 4  # the costs of levels up to this are counted

    most_boxes: int = 10**6  # in space and time, over which the source is bounded
    inset: float = 1e-3  # an interval of time is shrunk by this share, so that a switch at its end is not within it


TUNING = EulerTuning()


class Euler(Scheme):
    """Euler walks, in which each probe has its own step on level 0.

    Unless scores may be `averaged`, there is no splitting or roulette, and so each has a true path's distribution.
    """

    name = "euler"
    weak_order = 1.0
    least_order = 0.0
    independent = False

    def __init__(
        self, equation: PointEquation, operator: Operator, probes: Floats, refinement: int, averaged: bool = True
    ) -> None:
        super().__init__(equation, operator, probes, refinement)
        middle = equation.domain.bounds.mean(axis=0)
        self._knots = equation.resolving_times(np.array([probes[0], middle]))  # times that no step may pass over
        self._clocked = len(self._knots) > 2
        self._traced = is_traced(equation)
        self._averaged = averaged

        self.signature = (_KIND, len(self._knots))
        self.finest = self.finest_level(TUNING.finest)
        self.growth = refinement
        self.counted_levels = TUNING.counted_levels
        plays_roulette = averaged and equation.reflects and equation.end is None
        self.least_weight = TUNING.roulette if plays_roulette else 0.0
        step_cost = TUNING.free_terms * len(equation.variables)
        if self._traced:
            step_cost *= TUNING.traced_cost
        self.free_terms = step_cost / len(operator.names) ** 0.5  # each coefficient that varies makes a monomial dearer
        self.kernel, self._constants = euler_kernel(equation, operator, self.walls, self._clocked)

    @cached_property
    def _first_steps(self) -> Floats:
        """The time step of level 0 for each probe."""
        equation = self.equation
        survey = self.survey
        diffusion = survey.diffusion
        speeds = np.quantile(np.abs(survey.drift), TUNING.large, axis=1)
        rates = [
            TUNING.steps / survey.lifetime,
            *(speeds**2 / diffusion),  # with strong drift, the layer at an outflow wall has the width a / |b|
            np.quantile(np.abs(survey.c), TUNING.large) / TUNING.decay,
        ]
        longest = 1 / max(rates)

        # A walk that stopped at once on the coarse levels would make their corrections vanish, and hide the bias. So
        # the shifted boundary may come only half way to the probe. Nor may a step pass over a patch that absorbs it.
        deviations = survey.clearances / (2 * SHIFT)
        if equation.reflects:
            deviations = np.maximum(deviations, TUNING.shortest * survey.thickness)
            deviations = np.minimum(deviations, min(self.longest_wall_step(), self._smallest_absorbing_patch()))
        steps = np.where(survey.settled, longest, np.minimum(longest, deviations**2 / (2 * diffusion.max())))
        if equation.end is not None:
            steps = equation.end / np.ceil(equation.end / steps)
        return steps

    def _smallest_absorbing_patch(self) -> float:
        """Return the size of the smallest patch that is Dirichlet, or whose Robin coefficient exceeds a / its size.

        It is infinite if there is none, or if the boundary has not been cut into cells.
        """
        equation = self.equation
        cells = self.survey.cells
        if cells is None:
            return math.inf
        k = equation.evaluate(robin_coefficient(equation), cells.centres, (equation.end or 0) / 2, cells.labels)
        absorbs = equation.fixed[cells.numbers] | (k > self.survey.diffusion.max() / cells.patches)
        return float(cells.patches[absorbs].min(initial=math.inf))

    @cached_property
    def _spread(self) -> float:
        """The largest deviation of a step of the time h in any direction, over sqrt(h)."""
        return math.sqrt(2 * np.linalg.eigvalsh(self.survey.a.T).max())

    @cached_property
    def _stiffness(self) -> float:
        """The most that a step's deviation sqrt(2 a h) can be, in units of a Robin wall's depth a / k, over sqrt(h)."""
        equation = self.equation
        low, high = equation.domain.bounds[:, None]
        times = (0, equation.end or 0)
        coefficients = [condition.coefficient for condition in equation.conditions if condition.coefficient]
        largest = max((equation.enclose(k, low, high, times).max() for k in coefficients), default=0)
        return float(largest * math.sqrt(2 / np.linalg.eigvalsh(self.survey.a.T).min()))

    def sample(self, probe: int, level: int, noise: Noise, coupled: bool, control: PolynomialControl) -> Floats:
        """Return samples of u less the `control` at the probe of this number, (paths, noise.count).

        Row 0 has the fine ones. If `coupled`, row 1 has those of the level below, on the same noise.
        """
        tables = self._tables(probe, level - 1 if coupled else level, control)
        first_step = 1.0 if self._clocked else self._first_steps[probe]
        fine_step = first_step / self.refinement**level
        path_steps = [fine_step, fine_step * self.refinement] if coupled else [fine_step]

        walks = self.new_walks(probe, noise, paths=len(path_steps))
        walks[..., Column.TIME] = tables.clock.readings[-1]
        self._run(walks, generators(noise, probe, noise.first, noise.count), fine_step, tables)

        # A path that outlived its partner goes on alone, as several copies with independent noise.
        endings = math.ceil(math.sqrt(self.refinement**level)) if self._averaged else 1
        values = np.empty((len(path_steps), noise.count))
        for path, step in enumerate(path_steps):
            stopped = walks[:, path, Column.STOPPED] > 0
            values[path, stopped] = self._scores(walks[stopped, path], step, tables.clock, control)
            if stopped.all():
                continue
            copies = np.repeat(walks[~stopped, path : path + 1], endings, axis=0)
            firsts = (noise.first + np.flatnonzero(~stopped)) * endings
            self._run(copies, generators(noise, probe, firsts, endings, ENDING_STREAMS), step, tables)
            scores = self._scores(copies[:, 0], step, tables.clock, control)
            values[path, ~stopped] = scores.reshape(-1, endings).mean(axis=1)
        return values

    def _tables(self, probe: int, coarsest_level: int, control: PolynomialControl) -> EulerTables:
        """Return what the kernel reads, for paths from this probe whose steps are no longer than `coarsest_level`'s."""
        root_step = math.sqrt(self._first_steps[probe] / self.refinement**coarsest_level)
        stiff = self._stiffness * root_step * TUNING.stiff_margin * FELT > 1
        # A wall that is further than a step's deviation stops no walk, but a stiff one is felt from further away.
        exact_within = self._spread * root_step
        if stiff:
            exact_within *= FELT
        return EulerTables(
            geometry=self.walls.geometry,
            inside=control.inside,
            on_walls=control.on_walls,
            clock=self._clock(probe),
            least_weight=self.least_weight,
            exact_within=exact_within,
            stiff=stiff,
        )

    def _clock(self, probe: int) -> Clock:
        """Return the clock of a probe. If the walks are not clocked, it reads the time itself."""
        if not self._clocked:
            times = np.array([0.0, self.equation.end or 0.0])
            return Clock(readings=times, times=times)
        counts = steps_between(self._knots, self._first_steps[probe])
        return Clock(readings=np.cumsum([0.0, *counts]), times=np.array(self._knots, dtype=float))

    def _run(self, walks: Floats, states: Integers, step: float, tables: EulerTables) -> None:
        """Move the records `walks` on until a path of each has stopped. `step` is that of their first path."""
        count, paths, _ = walks.shape
        longest_life = max(TUNING.trapped * self.survey.lifetime, tables.clock.readings[-1])
        most_steps = longest_life / step + TUNING.spare_steps
        if self.equation.reflects:
            most_steps = max(most_steps, LONGEST)
        limit = turn_limit(most_steps, count, WIDTH)
        fine_steps = self.refinement if paths == 2 else 1
        if not self.kernel(self._constants, tables, step, fine_steps, limit, states, walks):
            raise self.trapped()
        self.steps_taken += walks[..., Column.STEPS].sum()
        walks[..., Column.STEPS] = 0

    def _scores(self, walks: Floats, step: float, clock: Clock, control: PolynomialControl) -> Floats:
        """Return the scores of ended `walks` (count, columns), which took steps of this size.

        A walk that is stopped by the boundary just as its time runs out takes the initial data, if it is inside.
        """
        times = np.maximum(walks[:, Column.TIME], 0)
        if self.equation.end is None:
            on_wall = np.ones(len(walks), dtype=bool)
        else:
            on_wall = (times > step / 2) | (walks[:, Column.STOPPED] == HIT)
        if not self._traced:
            on_wall[~on_wall] = self.equation.domain.distance(walks[~on_wall, Column.POSITION :]) <= 0
        if self._clocked:  # it left during the step before, whose data are those of its middle
            times = np.interp(times + step / 2, clock.readings, clock.times)
        return self.scores(walks, times, on_wall, control)

    def wall_steps(self) -> float:
        """Return the largest deviation of a step of level 0, as a length, over all the probes that need walks."""
        return self._spread * math.sqrt(self._first_steps[~self.survey.settled].max(initial=0))

    def source_gains(self, low: Floats, high: Floats) -> Floats:
        """Return what a rare walk from each probe may gain from f: the range of f times the time of two steps.

        `low` and `high`, (probes, dimension), are the corners of the boxes in which the walks stay.
        """
        equation = self.equation
        steps = self._first_steps
        times: Interval = (0, equation.end or 0)
        if self._clocked and len(self._knots) * len(steps) < TUNING.most_boxes:
            # A pulse lasts only for short steps, so f is bounded between each two knots apart: (intervals, probes).
            durations = np.diff(self._knots)[:, None]
            steps = np.minimum(steps, durations)
            insets = TUNING.inset * durations
            times = (self._knots[:-1, None] + insets, self._knots[1:, None] - insets)
        source_ranges = np.ptp(equation.enclose(equation.f, low, high, times), axis=0)
        return 2 * np.atleast_2d(steps * source_ranges).max(axis=0)
