"""A forecast as the user states it, and the time steps and sample counts that follow from it.

The forecast is made from a hierarchy of levels, each with half the time step of the one before. A sample of level 0 is
one path. A sample of a higher level is a fine path and a coarse one, from the same noise.
"""

import math
from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np

from pdd.forecast.inputs.series import TimeSeries, read_series
from solvers import checks
from solvers.arrays import Floats, Integers
from solvers.errors import InputError
from solvers.models.hierarchy import Hierarchy
from solvers.models.time_grid import steps_between


@dataclass(frozen=True)
class _HierarchySizes:
    """The default size of a hierarchy, and the limits on it.

    Attributes:
        default_levels: The number of levels, if the user gives none.
        default_finest_samples: The samples on the finest level, if there is no budget. Each coarser level has twice
            as many, so that the levels cost about the same.
        most_levels: A round limit. The finest level then takes half a million times the steps of level 0.
        most_samples: A round limit on one level's samples, whose states rank 0 must hold.
        rounding_margin: This keeps a count that is whole but for its rounding error from being rounded up.
    """

    default_levels: int = 5
    default_finest_samples: int = 8
    most_levels: int = 20
    most_samples: int = 10**7
    rounding_margin: float = 1e-12


_SIZES = _HierarchySizes()


@dataclass(frozen=True)
class Forecast:
    """A multilevel ensemble forecast from time 0, scored against observations. It takes no tolerance.

    Args:
        model: An `SDE` or a `Dispersion`, with one quantity.
        observations: A file, a pair (times, values), or a dictionary with the keys of a case's [observations] table.
        coarsest_step: The time step of level 0; by default it follows from the model.
        samples: The number of samples on each level.
        levels: The number of levels, if `samples` is not given.
        budget: The number of time steps that each level may take in all, if `samples` is not given.
        members: The size of the ensemble that is drawn from the levels.
        bins: The number of bins in the PIT histogram.
        quantiles: Levels, such as 0.9, whose quantiles are stored for every time.
        thresholds: Values whose chances of being exceeded are stored for every time.

    Example:
        pdd.Forecast(pdd.SDE({"X": 0}, drift={"X": "-X"}, diffusion={"X": 0.5}, quantity="X"), ([1, 2], [0.3, -0.1]))
    """

    model: Any
    observations: Any
    _: KW_ONLY
    coarsest_step: float | None = None
    samples: Sequence[int] | None = None
    levels: int | None = None
    budget: float | None = None
    members: int = 1024
    bins: int = 10
    quantiles: Sequence[float] = ()
    thresholds: Sequence[float] = ()


@dataclass(frozen=True)
class Design:
    """The work that a forecast takes.

    Attributes:
        observed: The observations, in order of time.
        times: Time 0, and then the time of each observation.
        steps: The number of steps that level 0 takes from each of the `times` to the next.
        samples: The number of samples on each level.
    """

    observed: TimeSeries
    times: Floats
    steps: Integers
    samples: list[int]

    @classmethod
    def of(cls, problem: Forecast, hierarchy: Hierarchy) -> "Design":
        """Read the problem's observations, and choose the steps and the samples. `hierarchy` is its model's sampler."""
        observed = read_series(problem.observations)
        if observed.times[0] < 0 or observed.times[-1] <= 0:
            raise InputError(
                "observations", f"the forecast starts at time 0, and the first of them is at {observed.times[0]:g}"
            )
        times = np.append(0.0, observed.times)
        given_step = problem.coarsest_step
        if given_step is not None:
            given_step = checks.positive("forecast.coarsest_step", given_step)
        steps = steps_between(times, hierarchy.coarsest_step(given_step, times[-1]))
        counts = _samples(problem, steps.sum())
        samples = [checks.whole("forecast.samples", count, 2, _SIZES.most_samples) for count in counts]
        return cls(observed, times, steps, samples)

    @property
    def levels(self) -> list[dict[str, int]]:
        """The table of levels for the summary. Its "cost" is the steps of one sample, the coarse path's included."""
        table = []
        for level, count in enumerate(self.samples):
            fine_steps = int(self.steps.sum()) * 2**level
            coarse_steps = fine_steps // 2 if level > 0 else 0
            table.append({"level": level, "samples": count, "cost": fine_steps + coarse_steps})
        return table

    @property
    def total_steps(self) -> int:
        return sum(row["samples"] * row["cost"] for row in self.levels)


def _samples(problem: Forecast, steps: int) -> Sequence[int]:
    """Return the number of samples on each level. `steps` is the number that one path of level 0 takes.

    A sample of level l > 0 costs (3/2) 2^l `steps`. So the budget C buys N_l = ceil((2/3) C / (2^l `steps`)) of them,
    and level 0 follows the same formula.
    """
    if problem.samples is not None:
        if problem.budget is not None or problem.levels is not None:
            raise InputError("forecast.samples", "give either samples, or levels with a budget")
        if not checks.is_list(problem.samples) or not 0 < len(problem.samples) <= _SIZES.most_levels:
            raise InputError("forecast.samples", "give a count for each level, such as [128, 64, 32]")
        return problem.samples

    levels = _SIZES.default_levels
    if problem.levels is not None:
        levels = checks.whole("forecast.levels", problem.levels, 1, _SIZES.most_levels)
    finest = levels - 1
    if problem.budget is None:
        return [_SIZES.default_finest_samples * 2 ** (finest - level) for level in range(levels)]

    coarsest_samples = 2 / 3 * checks.positive("forecast.budget", problem.budget) / steps
    samples = [math.ceil(coarsest_samples / 2**level * (1 - _SIZES.rounding_margin)) for level in range(levels)]
    if samples[finest] < 2:
        raise InputError("forecast.budget", f"leaves level {finest} under two samples; raise it, or use fewer levels")
    return samples
