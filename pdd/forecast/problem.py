"""A forecast as the user states it, and the hierarchy of samples that follows."""

import math
from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np

from pdd.forecast.inputs.observations import TimeSeries, read_series
from solvers import checks
from solvers.arrays import Floats, Integers
from solvers.errors import InputError
from solvers.models.hierarchy import Hierarchy
from solvers.models.time_grid import steps_between

_MOST_SAMPLES, _MOST_LEVELS = 10**7, 20
_USUAL_LEVELS, _USUAL_FINEST_SAMPLES = 5, 8


@dataclass(frozen=True)
class Forecast:
    """A multilevel ensemble forecast from time 0, scored against observations. It takes no tolerance.

    Args:
        model: An `SDE` or a `Dispersion`, with one quantity.
        observations: A file, a pair (times, values), or a dictionary with the keys of a case's [observations] table.
        coarsest_step: The time step of level 0; by default it follows from the model.
        samples: The count on each level.
        levels: In place of `samples`: the number of levels.
        budget: And the steps that each may take.
        members: The size of the ensemble that is drawn from the levels.
        bins: Of the PIT histogram.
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
    """`times` start from 0, and level 0 takes `steps` between them. `samples` are those of each level."""

    observed: TimeSeries
    times: Floats
    steps: Integers
    samples: list[int]

    @classmethod
    def of(cls, problem: Forecast, hierarchy: Hierarchy) -> "Design":
        observed, step = read_series(problem.observations), problem.coarsest_step
        if observed.times[0] < 0 or observed.times[-1] <= 0:
            raise InputError(
                "observations", f"the forecast starts at time 0, and the first of them is at {observed.times[0]:g}"
            )
        times = np.append(0.0, observed.times)
        given = None if step is None else checks.positive("forecast.coarsest_step", step)
        steps = steps_between(times, hierarchy.coarsest_step(given, times[-1]))
        samples = [checks.whole("forecast.samples", each, 2, _MOST_SAMPLES) for each in _samples(problem, steps.sum())]
        return cls(observed, times, steps, samples)

    @property
    def levels(self) -> list[dict[str, int]]:
        """A table for the user. The cost is that of one sample, its coarse path included."""
        steps = int(self.steps.sum())
        return [
            {"level": k, "samples": count, "cost": steps * 2**k * (3 if k else 2) // 2}
            for k, count in enumerate(self.samples)
        ]

    @property
    def total_steps(self) -> int:
        return sum(row["samples"] * row["cost"] for row in self.levels)


def _samples(problem: Forecast, steps: int) -> Sequence[int]:
    if problem.samples is not None:
        if problem.budget is not None or problem.levels is not None:
            raise InputError("forecast.samples", "give either samples, or levels with a budget")
        if not checks.is_list(problem.samples) or not 0 < len(problem.samples) <= _MOST_LEVELS:
            raise InputError("forecast.samples", "give a count for each level, such as [128, 64, 32]")
        return problem.samples
    levels = (
        _USUAL_LEVELS if problem.levels is None else checks.whole("forecast.levels", problem.levels, 1, _MOST_LEVELS)
    )
    if problem.budget is None:
        return [_USUAL_FINEST_SAMPLES * 2**k for k in reversed(range(levels))]
    most = 2 / 3 * checks.positive("forecast.budget", problem.budget) / steps
    samples = [math.ceil(most / 2**level * (1 - 1e-12)) for level in range(levels)]
    if samples[-1] < 2:
        raise InputError(
            "forecast.budget", f"leaves level {levels - 1} under two samples; raise it, or use fewer levels"
        )
    return samples
