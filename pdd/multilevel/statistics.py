"""Rank 0's record of every level's samples, and the drawing of more."""

import math
from collections.abc import Iterator, Mapping
from functools import cached_property
from itertools import count, takewhile

import numpy as np

from pdd.multilevel.levels import Level, Role
from pdd.multilevel.settings import MultilevelMethod
from pdd.multilevel.worker import LevelTally, LevelTask, LevelWorker
from pdd.progress import Progress, announce
from pdd.sampling.batches import stream_number
from pdd.sampling.moments import Moments
from pdd.sampling.pool import WorkerPool
from solvers.arrays import Floats
from solvers.errors import SampleError
from solvers.models.sampler import Extremes, LevelSampler, Noise

_FEWEST_BATCHES = 24  # in a request, as far as the sampler's limits on a batch allow
_MOST_CHUNKS = 100  # of the dearest kind in a batch, so that a run still stops promptly
_QUASI_VALUES = 2**20  # normals in a batch
_TIMED = 0.5  # seconds of sampling, from which a wait can be foretold
_SURPRISE = 4  # times the wait that was announced, at which it is announced again


def batch_cost(sampler: LevelSampler, total: float) -> float:
    """Of one batch, in a request of this `total` cost.

    Rank 0's time grows with the number of batches, and the wait for the last of them with their size. So both grow as
    the square root of the total, and a request that is worth a thousand ranks can keep them busy. A black box's unit of
    cost may be a microsecond, so it gets fewer.
    """
    least, most = sampler.batch_cost
    batches = 4 * (total / least) ** (1 / 3 if sampler.black_box else 1 / 2)
    return float(np.clip(total / max(batches, _FEWEST_BATCHES), least, _MOST_CHUNKS * most))


class LevelStatistics:
    """With `replicates`, the levels take scrambled Sobol' points."""

    def __init__(
        self, pool: WorkerPool[LevelWorker], method: MultilevelMethod, seed: int, replicates: int, progress: Progress
    ) -> None:
        self._pool, self._seed, self._progress, self._replicates = pool, seed, progress, replicates
        self._setup_steps = pool.each(LevelWorker.prepare)[0]
        self.sampler: LevelSampler = pool.own(lambda worker: worker.sampler)
        self._unstable = 0 if method.drop_failed or method.counts_levels else self.sampler.unstable_levels
        self._records: dict[tuple[Role, int], Level] = {}
        self._expected, self._announced = math.inf, 0.0  # steps in all, and seconds
        self._finest_used = 2
        self.measured: list[float] = []
        noise = Noise(seed, stream_number(Role.CORRECTION, 0), 0, 2)
        self._first = pool.own(lambda worker: worker.sample(LevelTask(0, Role.CORRECTION, noise, self._unstable > 0)))
        self.quantities = self._first.quantities

    @cached_property
    def extremes(self) -> Extremes:
        return self._pool.own(lambda worker: worker.sampler.extremes(self.quantities))

    @property
    def ranks(self) -> int:
        return self._pool.size

    def examples(self, level: int, count: int) -> Floats | None:
        return self._pool.own(lambda worker: worker.examples(level, count))

    @property
    def records(self) -> list[Level]:
        return [level for level in self._records.values() if level.draws]

    @property
    def levels(self) -> list[Level]:
        """The hierarchy, from level 0."""
        return list(takewhile(lambda level: level.draws, (self.level(number) for number in self._numbers())))

    def _numbers(self) -> Iterator[int]:
        return takewhile(lambda number: (Role.CORRECTION, number) in self._records, count())

    @property
    def lowest(self) -> int:
        """The first level whose paths have all stayed finite."""
        failed = (each for each in self._records.values() if each.dropped and each.number < self._unstable)
        return max((each.number + (not each.coupled) for each in failed if each.role != Role.CHECK), default=0)

    @property
    def steps(self) -> float:
        return self._setup_steps + sum(level.steps for level in self._records.values())

    def seconds(self, steps: float) -> float:
        """On one rank, at the pace so far."""
        if timed := [level for level in self.records if level.role != Role.CHECK]:
            return steps * sum(level.seconds for level in timed) / sum(level.steps for level in timed)
        return steps * self._first.seconds / 2 / self.cost(0)

    def expect(self, steps: float) -> None:
        """Show progress toward this many steps in all, and say how long they will take, once that can be told."""
        self._expected, seconds = steps, self.seconds(steps)
        timed = sum(level.seconds for level in self.records)
        if max(timed, self._first.seconds) > _TIMED and seconds > _SURPRISE * self._announced:
            self._announced = seconds
            advice = "a larger tolerance, or fewer samples, would be quicker"
            announce(self._progress, {"steps": steps, "seconds": seconds}, self._pool.size, advice)

    def cost(self, number: int, role: Role = Role.CORRECTION) -> float:
        """Of one sample. A user's model is taken to go on as on the levels in use, whether its costs are measured or
        listed, so that a list of measured costs repeats a run. Only a check takes a cost that is declared beyond."""
        if not self.sampler.black_box or (role == Role.CHECK and not self.sampler.measured):
            return self.sampler.cost(number, number > 0 and role != Role.ALONE)
        self._measure(last := min(number, self._finest_used))
        costs = [
            self.measured[k] / self.measured[0] if self.measured else self.sampler.cost(k, True)
            for k in (max(last - 1, 0), last)
        ]
        return float(costs[1] * max(costs[1] / costs[0], 1) ** (number - last))

    def _measure(self, number: int) -> None:
        while self.sampler.measured and len(self.measured) <= number:
            level, seconds = len(self.measured), np.zeros(1)
            task = LevelTask(level, Role.TIMING, Noise(self._seed, stream_number(Role.TIMING, level), 0, 0))
            self._pool.fold([seconds], [level], LevelWorker.time_a_sample, [task], lambda _, value: seconds.fill(value))  # noqa: B023
            self.measured.append(float(f"{seconds[0]:.3g}"))

    def find(self, number: int, role: Role) -> Level | None:
        """The record, if it has samples."""
        level = self._records.get((Role.CORRECTION if number == 0 else role, number))
        return level if level and level.samples else None

    def level(self, number: int, role: Role = Role.CORRECTION) -> Level:
        role = role if number else Role.CORRECTION
        if (role, number) not in self._records:
            self._finest_used = max(self._finest_used, number * (role != Role.CHECK))
            shape = (1 if role == Role.CHECK else max(self._replicates, 1), self.quantities)
            moments = Moments.empty(*shape), Moments.empty(*shape)
            self._records[role, number] = Level(
                number, role, self.cost(number, role), *moments, np.zeros(self.sampler.summed)
            )
        return self._records[role, number]

    def terms(self, first: int, last: int) -> list[Level]:
        """The levels whose means add up to that of level `last`, starting from level `first`."""
        return [self.level(first, Role.ALONE), *map(self.level, range(first + 1, last + 1))]

    def to_arrays(self) -> dict[str, Floats]:
        """All that `restore` needs to go on with these samples."""
        kept = [level for level in self.records if level.role != Role.CHECK]
        return {
            "ledger_levels": np.array([(level.number, level.role) for level in kept], dtype=np.int64),
            "ledger_moments": np.array([(level.differences.table, level.fine.table) for level in kept]),
            "ledger_totals": np.array([level.totals for level in kept]),
            "ledger_measured": np.array(self.measured),
            "ledger_signature": np.array(self.sampler.signature, dtype=float),
            **({"ledger_sums": np.array([level.sums for level in kept])} if self.sampler.summed else {}),
        }

    def restore(self, arrays: Mapping[str, Floats]) -> bool:
        """Returns whether the samples are of this sampler's levels. If not, none is taken."""
        if tuple(arrays.get("ledger_signature", ())) != self.sampler.signature:
            return False
        self.measured = arrays["ledger_measured"].tolist()
        rows = zip(*(arrays[f"ledger_{name}"] for name in ("levels", "moments", "totals")), strict=True)
        for k, ((number, role), moments, totals) in enumerate(rows):
            level = self.level(int(number), Role(role))
            level.sums[:] = arrays["ledger_sums"][k] if self.sampler.summed else 0
            level.differences.table[:], level.fine.table[:], level.totals[:] = moments[0], moments[1], totals
        return True

    def drawn_again(self, number: int, role: Role, count: int) -> Moments:
        """The first draws of a level, which are not recorded."""
        task = LevelTask(number, role, Noise(self._seed, stream_number(role, number), 0, count, self._replicates), True)
        return self._pool.own(lambda worker: worker.sample(task)).differences

    def draw(self, draws: Mapping[Level, int]) -> None:
        """Bring these levels up to so many draws."""
        wanted = [(level, level.draws, last) for level, last in draws.items() if last > level.draws]
        total = sum((last - first) * level.replicates * level.cost for level, first, last in wanted)
        budget = batch_cost(self.sampler, total)
        if not self.steps + total <= self._expected < math.inf:
            self.expect(self.steps + total)

        def tasks() -> Iterator[LevelTask]:
            for level, first, last in reversed(wanted):  # the dearest first, so that the ranks finish together
                size, quasi = budget / level.cost, level.replicates > 1
                chunk = min(size, self.sampler.batch_cost[1] / level.cost, self.sampler.batch_samples)
                if quasi or (self.sampler.quasi and self.sampler.black_box):
                    chunk = min(chunk, _QUASI_VALUES / self.sampler.coordinates(level.number))
                chunk = max(int(max(chunk, self.sampler.lanes) / level.replicates), 1)
                size = chunk * max(int(size / level.replicates / chunk), 1)
                stream = stream_number(level.role, level.number)
                for start in range(first, last, size):
                    noise = Noise(self._seed, stream, start, min(size, last - start), level.replicates * quasi)
                    yield LevelTask(level.number, level.role, noise, self._may_fail(level), chunk)

        state = [each for level, _, _ in wanted for each in (level.differences.table, level.fine.table, level.totals)]
        state.append(np.array([(level.number, level.role) for level, _, _ in wanted], dtype=float))  # for migrations
        state += [level.sums for level, _, _ in wanted if self.sampler.summed]
        request = [[level.number, int(level.role), first, last] for level, first, last in wanted]
        self._pool.fold(state, [*request, self.sampler.signature, budget], LevelWorker.sample, tasks(), self._merge)
        for level in (level for level, _, _ in wanted if not self._may_fail(level)):
            if level.dropped > level.samples or level.samples < 2:
                failed = f"{level.dropped:,} of {level.dropped + level.samples:,} samples failed"
                raise SampleError(f"level {level.number}: {failed}; mend the model")

    def _may_fail(self, level: Level) -> bool:
        return level.role == Role.CHECK or level.number < self._unstable

    def _merge(self, task: LevelTask, tally: LevelTally) -> None:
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
        self._progress.advance(min(steps / self._expected, 1), f"{steps:.1e} steps")
