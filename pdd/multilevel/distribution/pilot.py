"""A first look at the quantities' distributions, by samples that are kept whole and then thrown away.

It finds the first level that is worth sampling, and a first centre for each quantity: its mean if the variance is
wanted, and otherwise its quantile. The tail is the share of the samples on the rarer side of that quantile.

A *level* is one resolution of the model, except in `_look_at`, where it is the quantile's probability. A level is
*stable* if none of its samples is NaN. Costs and budgets are counted in steps.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from pdd.multilevel.errors.rates import SIGNIFICANT
from pdd.multilevel.levels import Role
from pdd.multilevel.settings import FEWEST_LEVELS, FEWEST_SAMPLES, MultilevelMethod
from pdd.multilevel.worker import LevelTask, LevelWorker, changed_quantities
from pdd.sampling.batches import stream_number
from pdd.sampling.pool import WorkerPool
from solvers.arrays import Floats
from solvers.errors import InputError, SampleError
from solvers.models.sampler import LevelSampler, Noise
from solvers.models.statistics.sampler import Statistic
from solvers.models.tolerance import Tolerance

# The quartiles of a normal distribution are 2 x 0.6745 standard deviations apart.
_QUARTILES_APART = 1.349


@dataclass(frozen=True)
class _Looking:
    """How the pilot samples, and what it concludes. The values were chosen by trial.

    `moved_share` may not change: a stored checkpoint resumes by repeating its run's decisions, and would lose its
    samples if those differed.
    """

    # Its samples are cut into so many batches, for the ranks to share.
    batches: int = 16
    # So many pairs of fine and coarse samples show how far a level moves a distribution.
    pairs: int = 16
    # A level is of no use if the next moves the distribution by over this share of its deviation...
    moved_share: float = 0.5
    # ...and by over this share of its size, which could be rounding. Without that, a model that changes only by
    # rounding stated 8 times the error for its budget.
    rounding: float = 1e-9
    # The search for the first level may take this share of a budget. Without it, the search left too little of a small
    # budget for any estimate.
    budget_share: float = 1 / 50
    # The slope of the quantile function is taken over this share of the tail, to each side of the quantile.
    slope_span: float = 0.4


_LOOKING = _Looking()


class FirstLook(NamedTuple):
    """Each quantity's centre, the deviation of one sample's influence on that centre, and its statistic."""

    centres: Floats
    scales: Floats
    values: Floats


class Pilot:
    """Samples the model itself on the workers of `pool`. `steps` is the cost of all that it has drawn."""

    def __init__(
        self, pool: WorkerPool[LevelWorker], statistic: Statistic, method: MultilevelMethod, seed: int
    ) -> None:
        self._pool = pool
        self._statistic = statistic
        self._method = method
        self._seed = seed
        self._sampler: LevelSampler = pool.own(lambda worker: worker.sampler)
        self._quantities: int | None = None
        self.steps = 0.0

    def first_level(self, tolerance: Tolerance) -> int:
        """Return the coarsest level whose distribution overlaps that of the next.

        Between two levels that lie apart, an indicator changes in every sample, so the coarser is of no use.
        """
        if self._method.counts_levels:
            return 0
        level = 0
        while level + FEWEST_LEVELS <= self._sampler.finest and self._can_afford_pairs(level + 1):
            if not self._moves_the_distribution(level + 1, tolerance):
                break
            level += 1
        return level

    def _can_afford_pairs(self, level: int) -> bool:
        budget = self._method.budget
        if not budget:
            return True
        return self.steps + _LOOKING.pairs * self._sampler.cost(level, True) <= _LOOKING.budget_share * budget

    def _moves_the_distribution(self, level: int, tolerance: Tolerance) -> bool:
        """Return whether any quantity on this level is clearly shifted from the level below, by enough to matter."""
        fine, coarse = self._draw(level, Role.CORRECTION, _LOOKING.pairs)
        with np.errstate(all="ignore"):
            median, deviation = _median_and_deviation(fine)
            shift, scatter = _median_and_deviation(fine - coarse)
            allowed = tolerance.of(np.abs(median), self._sampler.times)
            if self._statistic.name == "variance":
                allowed = np.sqrt(tolerance.of(deviation**2, self._sampler.times))
            limits = [
                _LOOKING.moved_share * deviation,
                allowed,
                SIGNIFICANT * scatter / np.sqrt(_LOOKING.pairs),
                _LOOKING.rounding * np.abs(median),
            ]
            return bool((np.abs(shift) > np.max(limits, axis=0)).any())

    def look(self, level: int) -> FirstLook:
        """Estimate the statistic on the first stable level from this one. Raise InputError if it is infinite."""
        values = self._stable_values(level)
        least_finite_share = self._statistic.probability if self._statistic.name == "quantile" else 0
        for quantity, samples in enumerate(values):
            if (samples < np.inf).mean() < least_finite_share or not np.isfinite(samples).any():
                reason = f"quantity {quantity} is infinite in {np.isinf(samples).mean():.0%} of the samples"
                advice = self._sampler.advice()
                raise InputError("quantity.statistic", f"has no finite value, as {reason}. {advice}".strip())
        return FirstLook(*np.transpose([_look_at(self._statistic, samples) for samples in values]))

    def _stable_values(self, level: int) -> Floats:
        """Return samples, (quantities, count), of the first stable level. They may be infinite, but not NaN."""
        sampler = self._sampler
        drop_failed = self._method.drop_failed
        while True:
            (values,) = self._draw(level, Role.ALONE, self._statistic.pilot(sampler))
            failed = np.isnan(values).any(axis=0)
            if not failed.any() or drop_failed or level >= sampler.unstable_levels:
                break
            level += 1
        if failed.all() or (failed.any() and not drop_failed):
            advice = sampler.advice() or "Mend the model"
            raise SampleError(f"level {level}, sample {failed.argmax()}: a value is not finite. {advice}")
        return values[:, ~failed]

    def _draw(self, level: int, role: Role, count: int) -> Floats:
        """Return samples of the shape (1 or 2, quantities, count): the fine ones, and for a correction the coarse."""
        sampler = self._sampler
        coupled = role == Role.CORRECTION
        stream = stream_number(Role.PILOT, level)
        cost = sampler.cost(level, coupled)
        _, dearest_call = sampler.batch_cost
        size = max(int(min(count / _LOOKING.batches, sampler.batch_samples, dearest_call / cost)), sampler.lanes)
        tasks = [
            LevelTask(level, role, Noise(self._seed, stream, first=first, count=min(size, count - first)))
            for first in range(0, count, size)
        ]
        quantities = self._count_quantities(stream)
        values = np.zeros((2 if coupled else 1, quantities, count))

        def keep(task: LevelTask, batch: Floats) -> None:
            if batch.shape[1] != quantities and not np.isnan(batch).all():
                raise changed_quantities(batch.shape[1], quantities, level)
            values[..., task.noise.first : task.noise.first + size] = batch

        self._pool.fold([values], [level, size], LevelWorker.values, tasks, keep)
        self.steps += count * cost
        return values

    def _count_quantities(self, stream: int) -> int:
        """Return the number of quantities. The first call finds it by a trial on level 0."""
        if not self._quantities:
            trial = LevelTask(0, Role.ALONE, Noise(self._seed, stream, first=0, count=FEWEST_SAMPLES))
            self._quantities = self._pool.own(lambda worker: worker.values(trial)).shape[1]
        return self._quantities


def _median_and_deviation(values: Floats) -> tuple[Floats, Floats]:
    """Return each row's median and standard deviation. The latter is from the quartiles, to withstand wild values."""
    low, median, high = np.quantile(values, [0.25, 0.5, 0.75], axis=1)
    return median, (high - low) / _QUARTILES_APART


def _look_at(statistic: Statistic, samples: Floats) -> tuple[float, float, float]:
    """Return one quantity's centre, the deviation of one sample's influence on that centre, and its statistic.

    One sample moves the quantile q at the level p with the deviation q'(p) sqrt(p (1 - p)).
    """
    finite = samples[np.isfinite(samples)]
    if statistic.name == "variance":
        return float(finite.mean()), float(finite.std()), float(finite.var())
    level = statistic.probability
    span = _LOOKING.slope_span * statistic.tail
    clipped = np.clip(samples, finite.min(), finite.max())
    low, centre, high = np.quantile(clipped, [level - span, level, level + span], method="inverted_cdf").tolist()
    scale = (high - low) / (2 * span) * (level * (1 - level)) ** 0.5
    value = centre
    if statistic.name == "cvar":
        value += float(np.maximum(finite - centre, 0).mean()) / (1 - level)
    return centre, scale, value
