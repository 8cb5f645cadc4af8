"""A rank's part in a multilevel estimate: batches of samples, reduced to their moments."""

import dataclasses
import time
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from pdd.multilevel.levels import Role
from pdd.sampling.codecache import compile_kernels
from pdd.sampling.moments import KERNELS, Moments
from pdd.sampling.ranks.mail import Mailbox
from solvers.arrays import Floats
from solvers.errors import InputError, SampleError, ServerError
from solvers.kernels import random, sobol
from solvers.models.sampler import LevelSampler, Noise
from solvers.models.statistics.sampler import Centres, InfluenceSampler, Statistic

_TIMING_SECONDS = 0.02


@dataclass(frozen=True)
class LevelTask:
    """The sampler is asked for `chunk` draws at a time, or else for all. If it `may_fail`, samples that fail are
    counted as dropped, and raise no error."""

    level: int
    role: Role
    noise: Noise
    may_fail: bool = False
    chunk: int | None = None

    @property
    def coupled(self) -> bool:
        return self.level > 0 and self.role != Role.ALONE


@dataclass(frozen=True)
class LevelTally:
    """The moments are (replicates, quantities), of the differences and of the fine values."""

    differences: Moments
    fine: Moments
    dropped: int
    seconds: float
    sums: Floats | float = 0.0

    @property
    def quantities(self) -> int:
        return int(self.fine.table.shape[2])

    def require(self, quantities: int, level: int) -> None:
        if self.quantities != quantities:
            reason = f"gave {self.quantities} quantities on level {level}, and {quantities} at first"
            raise InputError("model.sampler", reason)


class LevelWorker:
    def __init__(self, sampler: LevelSampler, drop_failed: bool, mailbox: Mailbox) -> None:
        self.sampler = self._model = sampler
        self._drop_failed, self._mailbox = drop_failed, mailbox

    def compile(self, quasi: bool) -> None:
        kernels = [*self.sampler.kernels(), *KERNELS, random.fill_states, *[sobol.scrambled_points] * quasi]
        compile_kernels(kernels, turn=self._mailbox.rank)
        if quasi:
            Noise(0, 0, 0, 1, replicates=1).normals(1)  # loads the direction numbers

    def prepare(self) -> float:
        return self.sampler.prepare()

    def expand(self, statistic: Statistic, centres: Centres, spent: float) -> None:
        """From now on, sample the influence function of this statistic."""
        self.sampler = InfluenceSampler(self._model, statistic, centres, spent)

    def values(self, task: LevelTask) -> Floats:
        """The model's own samples: (1 or 2, quantities, count), for the fine and any coarse ones."""
        with np.errstate(all="ignore"):
            return np.array(
                [each for each in self._model.sample(task.level, task.noise, task.coupled) if each is not None]
            )

    def sample(self, task: LevelTask) -> LevelTally:
        noise, chunk = task.noise, task.chunk or task.noise.count
        parts = [
            Noise(noise.seed, noise.stream, noise.first + done, min(chunk, noise.count - done), noise.replicates)
            for done in range(0, noise.count, chunk)
        ]
        tallies = [self._sample_at_once(task, part) for part in parts]
        kept = [each for each, part in zip(tallies, parts, strict=True) if each.dropped < part.count] or tallies[:1]
        for each in kept[1:]:
            each.require(kept[0].quantities, task.level)
            kept[0].differences.absorb(each.differences)
            if each.fine is not each.differences:
                kept[0].fine.absorb(each.fine)
        dropped, seconds = sum(each.dropped for each in tallies), sum(each.seconds for each in tallies)
        return LevelTally(kept[0].differences, kept[0].fine, dropped, seconds, sum(each.sums for each in kept))

    def _sample_at_once(self, task: LevelTask, noise: Noise) -> LevelTally:
        begun = time.perf_counter()
        try:
            with np.errstate(all="ignore"):
                fine, coarse, sums = self.sampler.sample_with_sums(task.level, noise, task.coupled)
                differences = fine if coarse is None else fine - coarse
        except (SampleError, InputError) as error:
            # A check may ask for a level that the user's model does not have.
            if task.role != Role.CHECK or isinstance(error, ServerError):
                raise
            return LevelTally(Moments.empty(1, 1), Moments.empty(1, 1), noise.count, time.perf_counter() - begun)
        counts, dropped = np.full(max(noise.replicates, 1), noise.count), 0
        moments = Moments.of(differences, counts)
        if not np.isfinite(moments.table).all():
            good = (np.abs(differences) < 1e70).all(axis=0)  # beyond that the fourth powers overflow
            if task.may_fail:
                return LevelTally(moments, moments, noise.count, time.perf_counter() - begun)
            if not self._drop_failed:
                index = int(good.argmin())
                raise SampleError(
                    f"level {task.level}, sample {noise.first + index % noise.count}: a value is not finite. "
                    f"{self.sampler.advice() or 'Mend the model'}, "
                    "or set method.drop_failed = true, which can bias the result"
                )
            fine, dropped, counts = fine[:, good], int((~good).sum()), np.array([good.sum()])
            moments = Moments.of(differences[:, good], counts)
        of_fine = moments if coarse is None else Moments.of(fine, counts)
        return LevelTally(moments, of_fine, dropped, time.perf_counter() - begun, sums)

    def examples(self, level: int, count: int) -> Floats | None:
        """None if they fail: a picture is not worth an error."""
        with np.errstate(all="ignore"), suppress(SampleError):
            return self.sampler.examples(level, count)
        return None

    def time_a_sample(self, task: LevelTask) -> float:
        """In seconds, from batches that double until the clock can be trusted."""
        count = 2
        while (
            tally := self.sample(dataclasses.replace(task, noise=dataclasses.replace(task.noise, count=count)))
        ).seconds < _TIMING_SECONDS:
            if count >= self.sampler.batch_samples:
                break
            count *= 2
        return tally.seconds / count
