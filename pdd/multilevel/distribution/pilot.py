"""A first look at the quantities' distributions, by samples that are kept whole."""

import numpy as np

from pdd.multilevel.estimators.base import FIRST_LEVELS
from pdd.multilevel.levels import Role
from pdd.multilevel.settings import MultilevelMethod
from pdd.multilevel.worker import LevelTask, LevelWorker
from pdd.sampling.batches import stream_number
from pdd.sampling.pool import WorkerPool
from solvers.arrays import Floats
from solvers.errors import InputError, SampleError
from solvers.models.sampler import LevelSampler, Noise
from solvers.models.statistics.sampler import Statistic
from solvers.models.tolerance import Tolerance

_BATCHES = 16
_PAIRS = 16  # of fine and coarse samples, that show how far a level moves a distribution
_MOVED, _SIGNIFICANT = 0.5, 3  # of its deviation; and in standard errors
_QUARTILES = 1.349  # apart, in deviations of a normal
_SPAN = 0.4  # of the tail, to each side of a quantile, over which the quantile function's slope is taken


class Pilot:
    """`steps` are those that it has taken."""

    def __init__(
        self, pool: WorkerPool[LevelWorker], statistic: Statistic, method: MultilevelMethod, seed: int
    ) -> None:
        self._pool, self._statistic, self._method, self._seed = pool, statistic, method, seed
        self._sampler: LevelSampler = pool.own(lambda worker: worker.sampler)
        self._quantities, self.steps = 0, 0.0

    def first_level(self, tolerance: Tolerance) -> int:
        """The coarsest whose distribution overlaps that of the next. Between two that lie apart an indicator changes in
        every sample, so the coarser is of no use."""
        level, sampler = 0, self._sampler
        while not self._method.counts_levels and level + FIRST_LEVELS <= sampler.finest:
            if self._method.budget and self.steps + _PAIRS * sampler.cost(level + 1, True) > self._method.budget / 50:
                break
            fine, coarse = self._draw(level + 1, Role.CORRECTION, _PAIRS)
            with np.errstate(all="ignore"):
                (middle, spread), (shift, scatter) = _middle_and_spread(fine), _middle_and_spread(fine - coarse)
                allowed = tolerance.of(np.abs(middle), sampler.times)
                if self._statistic.name == "variance":
                    allowed = np.sqrt(tolerance.of(spread**2, sampler.times))
                least = np.max(
                    [_MOVED * spread, allowed, _SIGNIFICANT * scatter / np.sqrt(_PAIRS), 1e-9 * np.abs(middle)], axis=0
                )
            if not (np.abs(shift) > least).any():
                break
            level += 1
        return level

    def look(self, level: int) -> Floats:
        """On the first level from this one that is stable, rows over the quantities: the centre, the deviation of one
        sample's influence on that, and the statistic."""
        sampler, statistic = self._sampler, self._statistic
        while True:
            values = self._draw(level, Role.ALONE, statistic.pilot(sampler))[0]
            failed = np.isnan(values).any(axis=0)
            if not failed.any() or self._method.drop_failed or level >= sampler.unstable_levels:
                break
            level += 1
        if failed.all() or (failed.any() and not self._method.drop_failed):
            advice = sampler.advice() or "Mend the model"
            raise SampleError(f"level {level}, sample {failed.argmax()}: a value is not finite. {advice}")
        values, needed = values[:, ~failed], statistic.probability * (statistic.name == "quantile")
        for number in np.flatnonzero(((values < np.inf).mean(axis=1) < needed) | ~np.isfinite(values).any(axis=1)):
            reason = f"quantity {number} is infinite in {np.isinf(values[number]).mean():.0%} of the samples"
            raise InputError("quantity.statistic", f"has no finite value, as {reason}. {sampler.advice()}".strip())
        return np.transpose([_look(statistic, each) for each in values])

    def _draw(self, level: int, role: Role, count: int) -> Floats:
        """(1 or 2, quantities, count)."""
        sampler, stream = self._sampler, stream_number(Role.PILOT, level)
        cost = sampler.cost(level, role == Role.CORRECTION)
        size = max(int(min(count / _BATCHES, sampler.batch_samples, sampler.batch_cost[1] / cost)), sampler.lanes)
        tasks = [
            LevelTask(level, role, Noise(self._seed, stream, k, min(size, count - k))) for k in range(0, count, size)
        ]
        if not self._quantities:
            trial = LevelTask(0, Role.ALONE, Noise(self._seed, stream, 0, 2))
            self._quantities = self._pool.own(lambda worker: worker.values(trial)).shape[1]
        values = np.zeros((1 + (role == Role.CORRECTION), self._quantities, count))

        def keep(task: LevelTask, found: Floats) -> None:
            if found.shape[1] != self._quantities and not np.isnan(found).all():
                reason = f"gave {found.shape[1]} quantities on level {level}, and {self._quantities} at first"
                raise InputError("model.sampler", reason)
            values[..., task.noise.first : task.noise.first + size] = found

        self._pool.fold([values], [level, size], LevelWorker.values, tasks, keep)
        self.steps += count * cost
        return values


def _middle_and_spread(values: Floats) -> tuple[Floats, Floats]:
    low, middle, high = np.quantile(values, [0.25, 0.5, 0.75], axis=1)
    return middle, (high - low) / _QUARTILES


def _look(statistic: Statistic, values: Floats) -> tuple[float, float, float]:
    finite, level = values[np.isfinite(values)], statistic.probability
    if statistic.name == "variance":
        return float(finite.mean()), float(finite.std()), float(finite.var())
    span, values = _SPAN * statistic.tail, np.clip(values, finite.min(), finite.max())
    low, centre, high = np.quantile(values, level + span * np.arange(-1, 2), method="inverted_cdf").tolist()
    value = centre + (statistic.name == "cvar") * float(np.maximum(finite - centre, 0).mean()) / (1 - level)
    return centre, (high - low) / (2 * span) * (level * (1 - level)) ** 0.5, value
