"""What the two kinds of walk share: how they start, and what they score."""

from abc import ABC, abstractmethod
from typing import Any

import numpy as np

from solvers.arrays import Floats, Integers
from solvers.errors import InputError
from solvers.kernels import random
from solvers.kernels.jit import Kernel
from solvers.models.points.control import Operator, PolynomialControl
from solvers.models.points.equation import PointEquation
from solvers.models.points.survey import DomainSurvey
from solvers.models.points.walks.state import CUTOFF, ENDING, INTEGRAL, POSITION, WEIGHT
from solvers.models.points.walks.walls import Walls
from solvers.models.sampler import Noise

PROBE_STREAMS, ENDING_STREAMS, _CUTOFF_STREAMS = 2**40, 2**36, 2**37  # apart
LONGEST = 3e8  # steps of one walk among reflecting walls, beyond which it is given up
_FADED = 1e-12  # the weight at which any walk is dropped


class Scheme(ABC):
    """Its levels are finer by the `refinement`, and cost more by the `growth`. Its orders are as in LevelSampler.

    `least` is the weight below which it plays Russian roulette, and `taken` counts its steps. A step costs about as
    much as `free_terms` monomials of a control variate.
    """

    name: str
    kernel: Kernel
    weak_order: float
    least_order: float
    finest: int
    growth: float
    least: float
    free_terms: float
    signature: tuple[float, ...]
    independent = False
    counted_levels = 4  # whose cost is found by sampling

    def __init__(self, equation: PointEquation, operator: Operator, probes: Floats, refinement: int) -> None:
        self.equation, self.refinement, self.walls, self.taken = equation, refinement, Walls.of(equation.domain), 0.0

    def prepare(self, survey: DomainSurvey) -> None:
        self.survey = survey

    @abstractmethod
    def sample(self, number: int, level: int, noise: Noise, coupled: bool, control: PolynomialControl) -> Floats:
        """Of u less the control variate at one probe: (paths, count)."""

    @abstractmethod
    def source_gains(self, low: Floats, high: Floats) -> Floats:
        """For each probe, what a rare walk may gain from f within a box. A source that walks seldom meet is small, so
        one that does meet it stays for a step or two."""

    @abstractmethod
    def wall_steps(self) -> Floats | float:
        """The length of a step of level 0 at each of the boundary's cells."""

    def wall_step(self) -> float:
        """The longest that follows the domain's shape."""
        return min(np.ptp(self.equation.domain.bounds, axis=0).max() / 6, self.survey.thickness / 2)

    def started(self, number: int, noise: Noise, paths: int) -> Floats:
        """The walks from one probe: (count, paths, rows)."""
        walks = np.zeros((noise.count, paths, POSITION + len(self.equation.variables)))
        walks[..., WEIGHT], walks[..., CUTOFF], walks[..., POSITION:] = 1, _FADED, self.survey.starts[number]
        if self.least:
            words = states(
                noise.seed, noise.stream + number * PROBE_STREAMS + _CUTOFF_STREAMS, noise.first, noise.count
            )
            walks[..., CUTOFF] += self.least * 2.0**-32 * words[0, : noise.count, None]
        return walks

    def scores(self, walks: Floats, times: Floats, on_wall: Any, control: PolynomialControl) -> Floats:
        """Of walks (count, rows) that ended `on_wall` at these `times`, or else at time 0."""
        equation, points, data = self.equation, walks[:, POSITION:], np.zeros(len(walks))
        alive = (walks[:, WEIGHT] > walks[:, CUTOFF]) & np.isfinite(walks).all(axis=1)
        if (chosen := alive & on_wall).any():
            values, there = equation.boundary_values(points[chosen], times[chosen], walks[chosen, ENDING].astype(int))
            data[chosen] = values - control(there, times[chosen])
        if (chosen := alive & ~chosen).any():
            data[chosen] = equation.evaluate(equation.initial, points[chosen], 0.0) - control(points[chosen], 0.0)
        return walks[:, INTEGRAL] + np.maximum(walks[:, WEIGHT], self.least) * data + 0 * points.sum(axis=1)

    def trapped(self) -> InputError:
        if not self.equation.reflects:
            return InputError(
                "equation.b", "the walks do not reach the boundary, as the drift holds them in; weaken it"
            )
        return InputError(
            "boundary",
            f"a walk took {LONGEST:.0e} steps, as the domain is all but insulated, or a drift holds it in. Enlarge the "
            'Dirichlet or Robin parts, or use kind = "elliptic"',
        )


def states(seed: int, stream: int, firsts: Any, count: int) -> Integers:
    """The generators of `count` samples from each of the `firsts`."""
    firsts = np.atleast_1d(firsts)
    return random.states(seed, np.full(len(firsts), stream), firsts, np.full(len(firsts), count))
