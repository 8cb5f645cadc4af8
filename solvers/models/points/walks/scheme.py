"""What the two kinds of walk share: how they start, what they score, and what the sampler may ask of them.

A *probe* is a point at which u is wanted. A *score* is the sample of u that one walk gives. The *control* is a
polynomial p near the solution; the walks solve for u - p, which varies less. A walk is kept as a *record*, a row with
the columns in `Column`. Under *Russian roulette* it is dropped when its weight falls to a random cutoff, and until then
counts with at least `least_weight`. A *stream* is an independent sequence of random numbers.
"""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from solvers.arrays import Floats, Integers, Mask
from solvers.errors import InputError
from solvers.kernels import random
from solvers.kernels.jit import Kernel
from solvers.models.points.control import Operator, PolynomialControl
from solvers.models.points.equation import PointEquation
from solvers.models.points.survey import DomainSurvey
from solvers.models.points.walks.state import Column
from solvers.models.points.walks.walls import Walls
from solvers.models.sampler import Noise
from solvers.walks.euler import NEGLIGIBLE_WEIGHT

# Offsets from the stream of a Noise, far enough apart that no two uses of random numbers share a stream.
ENDING_STREAMS = 2**36  # for the endings of a split walk
_CUTOFF_STREAMS = 2**37  # for the cutoffs of Russian roulette
_PROBE_STREAMS = 2**40  # times the number of the probe

LONGEST = 3e8  # the steps after which one walk among reflecting walls is given up; chosen by trial


@dataclass(frozen=True)
class WallTuning:
    """The longest step at a reflecting wall that still follows the domain's shape. Both were chosen by trial.

    `steps_along` and `steps_across` may not change: a stored checkpoint resumes by repeating its run's decisions, and
    would lose its samples if those differed.
    """

    steps_along: int = 6  # the fewest along the domain's longest side
    steps_across: int = 2  # the fewest across its thickness


TUNING = WallTuning()


class Scheme(ABC):
    """One kind of walk from the `probes` of one problem, on levels whose steps shrink by the `refinement`.

    The walks solve for u less a control variate, to which the `operator` is applied. Whatever rests on the survey of
    the domain is found when it is first needed.
    """

    name: str
    kernel: Kernel
    growth: float  # the factor by which each level costs more than the last
    counted_levels: int  # the costs of levels up to this are counted, and those of finer ones follow from the growth
    least_weight: float  # below this weight a walk plays Russian roulette; 0 if it never does
    free_terms: float  # a step costs about as much as so many monomials of a control variate

    # LevelSampler says what these mean.
    weak_order: float
    least_order: float
    finest: int
    independent: bool
    signature: tuple[float, ...]

    def __init__(self, equation: PointEquation, operator: Operator, probes: Floats, refinement: int) -> None:
        self.equation = equation
        self.probes = probes
        self.refinement = refinement
        self.walls = Walls.of(equation.domain)
        self.steps_taken = 0.0  # by all its walks so far

    @cached_property
    def survey(self) -> DomainSurvey:
        return DomainSurvey.of(self.equation, self.probes)

    @abstractmethod
    def sample(self, probe: int, level: int, noise: Noise, coupled: bool, control: PolynomialControl) -> Floats:
        """Return samples of u less the `control` at the probe of this number.

        There is a row of `noise.count` fine ones, and if `coupled` a row of those of the level below.
        """

    @abstractmethod
    def source_gains(self, low: Floats, high: Floats) -> Floats:
        """Return what a rare walk from each probe may gain from f, within that probe's box from `low` to `high`.

        A source that walks seldom meet is small, so one that does meet it stays for a step or two.
        """

    @abstractmethod
    def wall_steps(self) -> Floats | float:
        """Return the length of a step of level 0 at each cell of the boundary, or one length for all."""

    def longest_wall_step(self) -> float:
        longest_side = np.ptp(self.equation.domain.bounds, axis=0).max()
        return min(longest_side / TUNING.steps_along, self.survey.thickness / TUNING.steps_across)

    def finest_level(self, ratio: int) -> int:
        """Return the last level that is at most `ratio` times finer than level 0, but at least level 2."""
        return max(int(math.log(ratio, self.refinement)), 2)

    def new_walks(self, probe: int, noise: Noise, paths: int) -> Floats:
        """Return the records (noise.count, paths, columns) of walks that are at their start."""
        walks = np.zeros((noise.count, paths, Column.POSITION + len(self.equation.variables)))
        walks[..., Column.WEIGHT] = 1
        walks[..., Column.CUTOFF] = NEGLIGIBLE_WEIGHT
        walks[..., Column.POSITION :] = self.survey.starts[probe]
        if self.least_weight:
            words = generators(noise, probe, noise.first, noise.count, _CUTOFF_STREAMS)[0, : noise.count]
            uniforms = 2.0**-32 * words
            walks[..., Column.CUTOFF] += self.least_weight * uniforms[:, None]
        return walks

    def scores(self, walks: Floats, times: Floats, on_wall: Mask, control: PolynomialControl) -> Floats:
        """Return the score of each ended walk in `walks` (count, columns): its integral, plus its weight times u - p.

        A walk that is `on_wall` takes u from the Dirichlet data at its entry of `times`. The others take the initial
        data. One that the roulette has dropped takes nothing.
        """
        equation = self.equation
        points = walks[:, Column.POSITION :]
        weights = walks[:, Column.WEIGHT]
        alive = (weights > walks[:, Column.CUTOFF]) & np.isfinite(walks).all(axis=1)
        final_values = np.zeros(len(walks))

        at_wall = alive & on_wall
        if at_wall.any():
            conditions = walks[at_wall, Column.ENDING].astype(int)
            values, feet = equation.boundary_values(points[at_wall], times[at_wall], conditions)
            final_values[at_wall] = values - control(feet, times[at_wall])
        at_time_zero = alive & ~on_wall
        if at_time_zero.any():
            values = equation.evaluate(equation.initial, points[at_time_zero], 0.0)
            final_values[at_time_zero] = values - control(points[at_time_zero], 0.0)

        spoiled = 0 * points.sum(axis=1)  # NaN if the position is not finite, and otherwise 0
        return walks[:, Column.INTEGRAL] + np.maximum(weights, self.least_weight) * final_values + spoiled

    def trapped(self) -> InputError:
        """Return the error to raise when the walks do not end."""
        if not self.equation.reflects:
            return InputError(
                "equation.b", "the walks do not reach the boundary, as the drift holds them in; weaken it"
            )
        return InputError(
            "boundary",
            f"a walk took {LONGEST:.0e} steps, as the domain is all but insulated, or a drift holds it in. Enlarge the "
            'Dirichlet or Robin parts, or use kind = "elliptic"',
        )


def generators(noise: Noise, probe: int, firsts: Integers | int, count: int, offset: int = 0) -> Integers:
    """Return the random generators of `count` samples from each of the `firsts` on, as `random.states` gives them.

    They are on the stream of this `probe`, moved on by the `offset`.
    """
    stream = noise.stream + probe * _PROBE_STREAMS + offset
    runs = np.atleast_1d(firsts)
    return random.states(noise.seed, np.full(len(runs), stream), runs, np.full(len(runs), count))
