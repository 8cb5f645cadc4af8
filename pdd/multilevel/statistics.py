"""Rank 0's record of every level's samples, and the drawing of more.

There is one record, a `Level`, for each level number and role. The hierarchy is the records of P_0 and of the
corrections P_l - P_(l-1) above it. A draw is one sample from each replicate of Sobol' points, or one plain sample.
Costs are counted in steps. A sampler is a black box if it is a user's own model.

P_l holds the model's *quantities* on level l. A *role* says what samples are for: a correction, the value P_l alone,
or a *check* of the bias on levels beyond the estimate's; see `Role`. A level is *unstable* if it is so coarse that
its samples are not all finite.
"""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from pdd.multilevel.batches import batch_cost, level_tasks
from pdd.multilevel.levels import Level, Role
from pdd.multilevel.settings import FEWEST_LEVELS, FEWEST_SAMPLES, MultilevelMethod
from pdd.multilevel.worker import LevelTally, LevelTask, LevelWorker
from pdd.progress import Progress, announce
from pdd.sampling.batches import stream_number
from pdd.sampling.moments import Moments
from pdd.sampling.pool import WorkerPool
from solvers.arrays import Floats
from solvers.errors import SampleError
from solvers.models.sampler import Extremes, LevelSampler, Noise


@dataclass(frozen=True)
class _Announcing:
    """When the user is told how long a run will take. The values were chosen by trial."""

    # The pace of sampling is believed once it has been timed for so many seconds.
    timed_seconds: float = 0.5
    # A wait is announced again once it proves so many times longer than was said.
    surprise: float = 4


_ANNOUNCING = _Announcing()


class _Request(NamedTuple):
    """The further draws that are wanted of one level, as their places in its random stream."""

    level: Level
    draws: range


class LevelStatistics:
    """The records of all levels, for the sampler that the workers of `pool` hold now.

    If `replicates` is not zero, the levels take that many scramblings of Sobol' points.

    Attributes:
        sampler: Rank 0's copy of the sampler.
        quantities: The number of values in one sample.
        measured: The seconds of one sample on each level so far, if the sampler's costs are to be measured.
    """

    def __init__(
        self, pool: WorkerPool[LevelWorker], method: MultilevelMethod, seed: int, replicates: int, progress: Progress
    ) -> None:
        self._pool = pool
        self._seed = seed
        self._replicates = replicates
        self._progress = progress
        self._setup_steps = pool.each(LevelWorker.prepare)[0]
        self.sampler: LevelSampler = pool.own(lambda worker: worker.sampler)
        self.measured: list[float] = []
        self._records: dict[tuple[Role, int], Level] = {}
        self._finest_used = FEWEST_LEVELS - 1
        self._expected_steps = math.inf
        self._announced_seconds = 0.0

        # So many of the first levels are left out of the estimate if any of their samples is not finite.
        self._unstable_levels = self.sampler.unstable_levels
        if method.drop_failed or method.counts_levels:
            self._unstable_levels = 0

        # A trial on level 0, which is not recorded, tells the number of quantities and a first pace.
        noise = Noise(seed, stream_number(Role.CORRECTION, 0), first=0, count=FEWEST_SAMPLES)
        task = LevelTask(0, Role.CORRECTION, noise, may_fail=self._unstable_levels > 0)
        trial = pool.own(lambda worker: worker.sample(task))
        self._trial_seconds = trial.seconds
        self.quantities = trial.quantities

    @cached_property
    def extremes(self) -> Extremes:
        """What the model knows of the rare values of its quantities."""
        return self._pool.own(lambda worker: worker.sampler.extremes(self.quantities))

    @property
    def ranks(self) -> int:
        return self._pool.size

    def examples(self, level: int, count: int) -> Floats | None:
        """Return `count` samples of the first few quantities for a histogram, or None if they fail."""
        return self._pool.own(lambda worker: worker.examples(level, count))

    @property
    def records(self) -> list[Level]:
        """The records that have been drawn on, in every role."""
        return [level for level in self._records.values() if level.draws]

    @property
    def levels(self) -> list[Level]:
        """The hierarchy, from level 0 up to the first level that has not been drawn on."""
        hierarchy: list[Level] = []
        while True:
            level = self._records.get((Role.CORRECTION, len(hierarchy)))
            if level is None or not level.draws:
                return hierarchy
            hierarchy.append(level)

    @property
    def lowest(self) -> int:
        """The number of the first stable level. On it and on all finer ones, every path has stayed finite."""
        lowest = 0
        for level in self._records.values():
            if level.number < self._unstable_levels and level.dropped and level.role != Role.CHECK:
                # A correction that fails is put down to its coarse path, which is of the level below.
                lowest = max(lowest, level.number if level.coupled else level.number + 1)
        return lowest

    @property
    def stable_corrections(self) -> list[Level]:
        """The corrections of the hierarchy whose fine and coarse paths are both on stable levels."""
        return self.levels[self.lowest + 1 :]

    @property
    def steps(self) -> float:
        """The cost of the run so far."""
        return self._setup_steps + sum(level.steps for level in self._records.values())

    def seconds(self, steps: float) -> float:
        """Return the time that so many steps would take on one rank, at the pace so far."""
        timed = [level for level in self.records if level.role != Role.CHECK]
        if not timed:
            return steps * self._trial_seconds / FEWEST_SAMPLES / self.cost(0)
        return steps * sum(level.seconds for level in timed) / sum(level.steps for level in timed)

    def expect(self, steps: float) -> None:
        """Show progress toward this many steps in all, and say how long they will take, once that can be told."""
        self._expected_steps = steps
        seconds = self.seconds(steps)
        timed = max(sum(level.seconds for level in self.records), self._trial_seconds)
        if timed > _ANNOUNCING.timed_seconds and seconds > _ANNOUNCING.surprise * self._announced_seconds:
            self._announced_seconds = seconds
            advice = "a larger tolerance, or fewer samples, would be quicker"
            announce(self._progress, {"steps": steps, "seconds": seconds}, self._pool.size, advice)

    def cost(self, number: int, role: Role = Role.CORRECTION) -> float:
        """Return the steps of one sample of a level.

        Beyond the levels in use, a black box's cost is taken to grow as it did between the last two of them. That holds
        whether its costs are measured or listed, so that a list of measured costs repeats a run. Only a check takes a
        cost that is declared for such a level.
        """
        sampler = self.sampler
        if not sampler.black_box or (role == Role.CHECK and not sampler.measured):
            return sampler.cost(number, number > 0 and role != Role.ALONE)
        last = min(number, self._finest_used)
        if sampler.measured:
            self._measure_up_to(last)
        cost_before = self._black_box_cost(max(last - 1, 0))
        last_cost = self._black_box_cost(last)
        growth = max(last_cost / cost_before, 1)
        return float(last_cost * growth ** (number - last))

    def _black_box_cost(self, number: int) -> float:
        """Return the cost of a correction: its time over that of level 0 if measured, or else the declared cost."""
        if self.measured:
            return self.measured[number] / self.measured[0]
        return self.sampler.cost(number, True)

    def _measure_up_to(self, last: int) -> None:
        for number in range(len(self.measured), last + 1):
            self.measured.append(self._time_a_sample(number))

    def _time_a_sample(self, number: int) -> float:
        """Return the seconds of one sample, to three digits. They go in the journal, so a resumed run has the same."""
        seconds = np.zeros(1)
        noise = Noise(self._seed, stream_number(Role.TIMING, number), first=0, count=0)
        task = LevelTask(number, Role.TIMING, noise)
        self._pool.fold([seconds], [number], LevelWorker.time_a_sample, [task], lambda _, value: seconds.fill(value))
        return float(f"{seconds[0]:.3g}")

    def find(self, number: int, role: Role) -> Level | None:
        """Return the record of this level and role if it has samples, and otherwise None."""
        if number == 0:
            role = Role.CORRECTION
        level = self._records.get((role, number))
        return level if level and level.samples else None

    def level(self, number: int, role: Role = Role.CORRECTION) -> Level:
        """Return the record of this level and role, which is made if need be. Level 0 has one record for all roles."""
        if number == 0:
            role = Role.CORRECTION
        if (role, number) not in self._records:
            if role == Role.CHECK:
                replicates = 1
            else:
                replicates = max(self._replicates, 1)
                self._finest_used = max(self._finest_used, number)
            self._records[role, number] = Level(
                number=number,
                role=role,
                cost=self.cost(number, role),
                differences=Moments.empty(replicates, self.quantities),
                fine=Moments.empty(replicates, self.quantities),
                sums=np.zeros(self.sampler.summed),
            )
        return self._records[role, number]

    def terms(self, first: int, last: int) -> list[Level]:
        """Return the records whose means add up to E[P_last]: P_first alone, and the corrections above it."""
        return [self.level(first, Role.ALONE), *map(self.level, range(first + 1, last + 1))]

    def to_arrays(self) -> dict[str, Floats]:
        """Return all that `restore` needs to go on with these samples."""
        kept = [level for level in self.records if level.role != Role.CHECK]
        arrays = {
            "ledger_levels": np.array([(level.number, level.role) for level in kept], dtype=np.int64),
            "ledger_moments": np.array([(level.differences.table, level.fine.table) for level in kept]),
            "ledger_totals": np.array([level.totals for level in kept]),
            "ledger_measured": np.array(self.measured),
            "ledger_signature": np.array(self.sampler.signature, dtype=float),
        }
        if self.sampler.summed:
            arrays["ledger_sums"] = np.array([level.sums for level in kept])
        return arrays

    def restore(self, arrays: Mapping[str, Floats]) -> bool:
        """Take over the samples that `to_arrays` gave. Return False, and take none, if they are of other levels."""
        if tuple(arrays.get("ledger_signature", ())) != self.sampler.signature:
            return False
        self.measured = arrays["ledger_measured"].tolist()
        for row, (number, role) in enumerate(arrays["ledger_levels"]):
            level = self.level(int(number), Role(role))
            level.differences.table[:], level.fine.table[:] = arrays["ledger_moments"][row]
            level.totals[:] = arrays["ledger_totals"][row]
            if self.sampler.summed:
                level.sums[:] = arrays["ledger_sums"][row]
        return True

    def drawn_again(self, number: int, role: Role, count: int) -> Moments:
        """Return the moments of the first `count` draws of a level, made afresh on rank 0 and not recorded."""
        noise = Noise(self._seed, stream_number(role, number), first=0, count=count, replicates=self._replicates)
        task = LevelTask(number, role, noise, may_fail=True)
        return self._pool.own(lambda worker: worker.sample(task)).differences

    def draw(self, draws: Mapping[Level, int]) -> None:
        """Bring each of these levels up to so many draws, on all ranks. Raise SampleError if most of a level's fail."""
        requests = [_Request(level, range(level.draws, last)) for level, last in draws.items() if last > level.draws]
        steps = sum((further.stop - further.start) * level.replicates * level.cost for level, further in requests)
        batch_steps = batch_cost(self.sampler, steps)
        if not self.steps + steps <= self._expected_steps < math.inf:
            self.expect(self.steps + steps)

        # The journal knows a loop by what it was asked, and by the shapes of the arrays that it fills.
        asked = [[level.number, int(level.role), further.start, further.stop] for level, further in requests]
        self._pool.fold(
            self._journalled_arrays([request.level for request in requests]),
            [*asked, self.sampler.signature, batch_steps],
            LevelWorker.sample,
            self._tasks(requests, batch_steps),
            self._merge,
        )

        for level, _ in requests:
            if not self._may_fail(level) and (level.dropped > level.samples or level.samples < FEWEST_SAMPLES):
                failed = f"{level.dropped:,} of {level.dropped + level.samples:,} samples failed"
                raise SampleError(f"level {level.number}: {failed}; mend the model")

    def _journalled_arrays(self, levels: list[Level]) -> list[Floats]:
        """Return the arrays that a checkpoint holds for a loop that samples these levels."""
        arrays = []
        for level in levels:
            arrays += [level.differences.table, level.fine.table, level.totals]
        # This names the levels, so that a later release can tell whose samples these are.
        arrays.append(np.array([(level.number, level.role) for level in levels], dtype=float))
        if self.sampler.summed:
            arrays += [level.sums for level in levels]
        return arrays

    def _tasks(self, requests: list[_Request], batch_steps: float) -> Iterator[LevelTask]:
        """Yield the batches of the finest level first. They are the dearest, so the ranks then finish together."""
        for level, draws in reversed(requests):
            may_fail = self._may_fail(level)
            yield from level_tasks(
                self.sampler, level, draws, seed=self._seed, batch_steps=batch_steps, may_fail=may_fail
            )

    def _may_fail(self, level: Level) -> bool:
        """Return whether the run can do without this level, so that a failed sample on it is no error."""
        return level.role == Role.CHECK or level.number < self._unstable_levels

    def _merge(self, task: LevelTask, tally: LevelTally) -> None:
        """Add one batch to the record of its level."""
        level = self._records[task.role, task.level]
        if tally.dropped < task.noise.count:
            tally.require(self.quantities, task.level)
            level.differences.absorb(tally.differences)
            level.sums[:] += tally.sums
            if level.coupled:
                level.fine.absorb(tally.fine)
            else:
                level.fine.table[:] = level.differences.table
        level.totals[:] += task.noise.count, tally.dropped, tally.seconds
        steps = self.steps
        self._progress.advance(min(steps / self._expected_steps, 1), f"{steps:.1e} steps")
