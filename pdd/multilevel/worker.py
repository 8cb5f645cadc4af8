"""A rank's part in a multilevel estimate: batches of samples, reduced to their moments.

Sobol' points come in replicates, and a draw is one sample from each of them. Plain random samples are one replicate.

A sample gives a *fine* value of each *quantity* on its level, and may give a *coarse* one, from the same noise on
the level below. A *batch* is what a rank is handed at once, and a *chunk* is the part that the sampler makes in one
call. A *step* is the unit of counted work.
"""

import time
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from pdd.multilevel.levels import Role
from pdd.multilevel.settings import FEWEST_SAMPLES
from pdd.sampling.codecache import compile_kernels
from pdd.sampling.moments import KERNELS, Moments
from pdd.sampling.ranks.mail import Mailbox
from solvers.arrays import Floats
from solvers.errors import InputError, SampleError, ServerError
from solvers.kernels import random, sobol
from solvers.models.sampler import LevelSampler, Noise
from solvers.models.statistics.sampler import Centres, InfluenceSampler, Statistic

# A batch that takes this long is timed well enough to give a level's cost. Chosen by trial.
_TIMING_SECONDS = 0.02
# A larger value counts as not finite. The moments add up fourth powers, and (1e70)^4 leaves room below 1e308 for that.
_LARGEST_VALUE = 1e70


@dataclass(frozen=True)
class LevelTask:
    """One batch of samples of a level.

    Attributes:
        noise: Which draws of which random stream the batch takes.
        may_fail: Whether a sample that is not finite drops its whole chunk, in place of raising an error.
        chunk: The draws in one call of the sampler. None is for all at once.
    """

    level: int
    role: Role
    noise: Noise
    may_fail: bool = False
    chunk: int | None = None

    @property
    def coupled(self) -> bool:
        """Whether each sample has a coarse value beside the fine one."""
        return self.level > 0 and self.role != Role.ALONE


@dataclass(frozen=True)
class LevelTally:
    """What a batch gave.

    Attributes:
        differences: The moments, (replicates, quantities), of fine less coarse values; or of the fine values, if there
            are no coarse ones.
        fine: The moments of the fine values.
        dropped: The number of draws that failed. If all did, the moments mean nothing.
        sums: Whatever the sampler adds up beside its quantities.
    """

    differences: Moments
    fine: Moments
    dropped: int
    seconds: float
    sums: Floats | float = 0.0

    @property
    def quantities(self) -> int:
        return int(self.fine.table.shape[2])

    def require(self, quantities: int, level: int) -> None:
        """Raise InputError unless this batch, which is of `level`, has so many quantities."""
        if self.quantities != quantities:
            raise changed_quantities(self.quantities, quantities, level)


def changed_quantities(now: int, at_first: int, level: int) -> InputError:
    """Return the error for a user's sampler that does not always give the same number of quantities."""
    return InputError("model.sampler", f"gave {now} quantities on level {level}, and {at_first} at first")


class LevelWorker:
    """Draws the batches that rank 0 asks for. `sampler` is the model's own, until `sample_influence` wraps that."""

    def __init__(self, sampler: LevelSampler, drop_failed: bool, mailbox: Mailbox) -> None:
        self.sampler = sampler
        self._model = sampler
        self._drop_failed = drop_failed
        self._mailbox = mailbox

    def compile(self, quasi: bool) -> None:
        """Compile all that sampling needs, with the kernels of Sobol' points if `quasi`."""
        kernels = [*self.sampler.kernels(), *KERNELS, random.fill_states]
        if quasi:
            kernels.append(sobol.scrambled_points)
        compile_kernels(kernels, turn=self._mailbox.rank)
        if quasi:
            Noise(seed=0, stream=0, first=0, count=1, replicates=1).normals(1)  # loads the direction numbers

    def prepare(self) -> float:
        """Let the sampler run any pilot of its own, and return the steps that this took."""
        return self.sampler.prepare()

    def sample_influence(self, statistic: Statistic, centres: Centres, spent: float) -> None:
        """Sample the influence function of this statistic from now on. The run has `spent` so many steps.

        That is a function of each quantity, built about its entry of `centres`, from whose mean the statistic
        follows.
        """
        self.sampler = InfluenceSampler(self._model, statistic, centres, spent)

    def values(self, task: LevelTask) -> Floats:
        """Return the model's own samples, (1 or 2, quantities, count): the fine ones, and any coarse ones."""
        with np.errstate(all="ignore"):
            fine, coarse = self._model.sample(task.level, task.noise, task.coupled)
        return np.array([fine] if coarse is None else [fine, coarse])

    def sample(self, task: LevelTask) -> LevelTally:
        """Draw a batch chunk by chunk, and merge the chunks in their order."""
        noise = task.noise
        size = task.chunk or noise.count
        tallies = []
        usable = []
        for done in range(0, noise.count, size):
            count = min(size, noise.count - done)
            tally = self._sample_chunk(
                task, Noise(noise.seed, noise.stream, noise.first + done, count, noise.replicates)
            )
            tallies.append(tally)
            if tally.dropped < count:
                usable.append(tally)

        merged, *others = usable or tallies[:1]
        for tally in others:
            tally.require(merged.quantities, task.level)
            merged.differences.absorb(tally.differences)
            if tally.fine is not tally.differences:
                merged.fine.absorb(tally.fine)
        return LevelTally(
            differences=merged.differences,
            fine=merged.fine,
            dropped=sum(tally.dropped for tally in tallies),
            seconds=sum(tally.seconds for tally in tallies),
            sums=sum(tally.sums for tally in (merged, *others)),
        )

    def _sample_chunk(self, task: LevelTask, noise: Noise) -> LevelTally:
        """Draw the samples of `noise` in one call of the sampler, and return their moments.

        A sample that is not finite drops the whole chunk if the task `may_fail`. Otherwise it is dropped alone if
        the user allows that, or else raises SampleError.
        """
        begun = time.perf_counter()
        try:
            with np.errstate(all="ignore"):
                fine, coarse, sums = self.sampler.sample_with_sums(task.level, noise, task.coupled)
                differences = fine if coarse is None else fine - coarse
        except (SampleError, InputError) as error:
            # A check may ask for a level that the user's model does not have.
            if task.role != Role.CHECK or isinstance(error, ServerError):
                raise
            nothing = Moments.empty(1, 1)
            return LevelTally(nothing, nothing, dropped=noise.count, seconds=time.perf_counter() - begun)

        counts = np.full(max(noise.replicates, 1), noise.count)
        moments = Moments.of(differences, counts)
        dropped = 0
        if not np.isfinite(moments.table).all():
            if task.may_fail:
                return LevelTally(moments, moments, dropped=noise.count, seconds=time.perf_counter() - begun)
            good = (np.abs(differences) < _LARGEST_VALUE).all(axis=0)
            if not self._drop_failed:
                first_bad = int(good.argmin())
                raise self._not_finite(task.level, noise.first + first_bad % noise.count)
            dropped = int(np.count_nonzero(~good))
            counts = np.array([np.count_nonzero(good)])
            fine = fine[:, good]
            moments = Moments.of(differences[:, good], counts)
        fine_moments = moments if coarse is None else Moments.of(fine, counts)
        return LevelTally(moments, fine_moments, dropped=dropped, seconds=time.perf_counter() - begun, sums=sums)

    def _not_finite(self, level: int, sample: int) -> SampleError:
        advice = self.sampler.advice() or "Mend the model"
        return SampleError(
            f"level {level}, sample {sample}: a value is not finite. "
            f"{advice}, or set method.drop_failed = true, which can bias the result"
        )

    def examples(self, level: int, count: int) -> Floats | None:
        """Return samples for a histogram, (quantities, count), or None if they fail: a picture is worth no error."""
        with np.errstate(all="ignore"), suppress(SampleError):
            return self.sampler.examples(level, count)
        return None

    def time_a_sample(self, task: LevelTask) -> float:
        """Return the seconds of one sample, from batches that double until the clock can be trusted."""
        count = FEWEST_SAMPLES
        while True:
            seconds = self.sample(replace(task, noise=replace(task.noise, count=count))).seconds
            if seconds >= _TIMING_SECONDS or count >= self.sampler.batch_samples:
                return seconds / count
            count *= 2
