"""What a model must offer to the multilevel estimators, and the randomness that they offer it.

A model has levels l = 0, 1, ... of ever finer resolution. One sample on level l is a *fine* value P_l of each quantity.
If it is *coupled*, it also has a *coarse* value P_(l-1) from the same noise, so that P_l - P_(l-1) varies little.
Work is counted in *steps*, a unit that each model defines for itself. A *stream* is a numbered sequence of samples,
whose randomness is independent of that of every other stream.

A *pilot* is a few first samples, from which variances and costs are estimated. A *kernel* is a function that has to be
compiled before it is called.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from solvers.arrays import Floats, Integers
from solvers.kernels import random, sobol
from solvers.kernels.jit import Kernel

# The estimators number their streams from zero. These offsets keep other uses of randomness clear of those streams.
SETUP_STREAM = 2**62  # the first stream for a model's own pilots
_EXAMPLE_STREAM = SETUP_STREAM + 2**20  # for histograms, beyond the streams of any pilot
_BESIDE_SOBOL = 2**61  # is added to a stream whose own numbers are taken up by scrambling Sobol' points

MOST_DRAWN = 4  # the most quantities, or variables, that one picture shows
FINEST_AT_LEAST = 2  # `LevelSampler.finest` is never lower, because a rate of convergence needs two corrections
_SOBOL_DIMENSIONS = 512  # later coordinates gain little from Sobol' points, and are pseudo-random; chosen by trial
_STEADY_GROWTH = 25  # the largest mean factor from one size to the next in a tail that is merely long; chosen by trial


def generator_states(seed: int, stream: int, first: int, count: int) -> Integers:
    """Return the kernels' random states for `count` samples of a stream from the sample `first` on, as columns."""
    return random.states(seed, np.array([stream]), np.array([first]), np.array([count]))


@dataclass(frozen=True)
class Noise:
    """The randomness of the samples `first` to `first + count` of a stream, in whichever form suits the model.

    If `replicates` is positive, the samples are those Sobol' points under that many independent scramblings: all
    `count` points of the first scrambling, then all of the second, and so on.
    """

    seed: int
    stream: int
    first: int
    count: int
    replicates: int = 0

    @property
    def size(self) -> int:
        """The number of samples, over all replicates."""
        return self.count * max(self.replicates, 1)

    def states(self) -> Integers:
        """Return a pseudo-random state for each of the `size` samples, for a compiled kernel to draw from."""
        if self.replicates:
            return generator_states(self.seed, self.stream + _BESIDE_SOBOL, self.first * self.replicates, self.size)
        return generator_states(self.seed, self.stream, self.first, self.size)

    def generator(self) -> np.random.Generator:
        """Return a new NumPy generator, whose numbers depend only on the seed, the stream and the first sample."""
        words = (*divmod(self.stream, 2**32), *divmod(self.first, 2**32))  # two of 32 bits for each
        return np.random.default_rng(np.random.SeedSequence(self.seed, spawn_key=words))

    def normals(self, dimension: int) -> Floats:
        """Return standard normals of shape (dimension, size).

        Sobol' points are most even in their first coordinates, so use the first rows for what matters most.
        """
        if not self.replicates or not dimension:
            return self.generator().standard_normal((dimension, self.size))
        quasi_dimension = min(dimension, _SOBOL_DIMENSIONS)
        pseudo_random = self.generator().standard_normal((dimension - quasi_dimension, self.size))
        return np.concatenate([self._sobol_normals(quasi_dimension), pseudo_random])

    def _sobol_normals(self, dimension: int) -> Floats:
        from scipy.special import ndtri

        # Each coordinate of each replicate is scrambled by a key of its own: two words of a generator's state.
        key_count = dimension * self.replicates
        words = generator_states(self.seed, self.stream, 0, key_count)[:2, :key_count]
        keys = np.ascontiguousarray(words.T).reshape(dimension, self.replicates, 2)
        points = sobol.scrambled_points(sobol.directions(_SOBOL_DIMENSIONS), keys, self.first, self.count)
        return ndtri(points).reshape(dimension, -1)


class Sample(NamedTuple):
    """The values that `LevelSampler.sample` returns, and any further `sums` over the same samples."""

    fine: Floats
    coarse: Floats | None
    sums: Floats


@dataclass(frozen=True)
class Report:
    """A model's part of the result.

    Attributes:
        names: The name of each quantity in the estimate.
        details: Further entries for the summary.
        arrays: Further arrays for result.h5.
        warnings: Sentences for the user.
    """

    names: Sequence[str]
    details: dict[str, Any] = field(default_factory=dict)
    arrays: dict[str, Floats] = field(default_factory=dict)
    warnings: Sequence[str] = ()


@dataclass(frozen=True)
class Extremes:
    """What a model knows of the rare values of its quantities, before any sample has shown them.

    Attributes:
        chances: The rough probability of each of a few kinds of rare event.
        sizes: In event k, quantity q may lie `sizes[k, q]` from its usual values.
        ranges: The furthest that each quantity can ever lie from them. It is infinite if nothing is known.
        jumps: The amount by which each quantity's fine and coarse values may now and then differ on any level,
            however fine, as those of an indicator do. None means that this is not known.
    """

    chances: Floats
    sizes: Floats
    ranges: Floats
    jumps: Floats | None

    @classmethod
    def within(cls, ranges: Floats, jumps: Floats | None = None) -> "Extremes":
        """Describe quantities of which only the ranges are known: any value in a finite range may be a likely one."""
        sizes = np.where(np.isfinite(ranges), ranges, 0)
        return cls(chances=np.ones(1), sizes=sizes[None], ranges=ranges, jumps=jumps)

    def tempered(self) -> "Extremes":
        """Return less cautious extremes for the quantities whose sizes grow steadily, as a lognormal's do.

        The rows of `sizes` from row 1 on must come from ever more amplified noise, each with the chance of the next
        lower amplification, in case its size sets in all at once. Where the sizes grow steadily there is no such
        risk, and each chance gets the size of the row before, to which it belongs.
        """
        first_amplified = self.sizes[1:2]
        later = self.sizes[2:]
        amplifications = np.arange(1.0, len(self.sizes) - 1)[:, None]
        steady = (later <= first_amplified * _STEADY_GROWTH**amplifications).all(axis=0)
        sizes = self.sizes.copy()
        sizes[2:, steady] = np.minimum(later, self.sizes[1:-1])[:, steady]
        return replace(self, sizes=sizes)


class LevelSampler(ABC):
    """A model that can be sampled on each level. A subclass needs only `cost` and `sample`.

    Every rank of a job sets up its own sampler, in this order:

    1. It compiles the `set_up_kernels`, and calls the constructor.
    2. It calls `take_true_samples`, if a statistic other than the mean is wanted, and then `check`.
    3. It compiles the `kernels`, and calls `prepare`.

    The attributes below may change until then. They tell the estimators about the model.
    """

    # How the levels converge. The bias falls as h^alpha, where level l has the resolution h = h_0 / refinement^l.
    refinement: int = 2
    weak_order: float | None = None  # the most that alpha can be, if theory says
    least_order: float = 0.0  # the least that alpha can be
    fixed_bias: Floats | float = 0.0  # a bound on each quantity's bias that no level removes
    independent: bool = False  # whether the fine and coarse values are, by design, not close to each other

    # Which levels there are.
    finest: int = 20  # the number of the last level
    precise_to: float = math.inf  # how many times finer than level 0 a level can be before its rounding errors show
    unstable_levels: int = 0  # so many of the first levels may be left out, if their samples are not finite
    skipped: int = 0  # the number that the user knows level 0 by

    # What a sample holds.
    quasi: bool = False  # whether it can use Sobol' points, by drawing through `Noise.normals`
    times: int = 1  # the number of times, at each of which the same quantities are given
    reported: int | None = None  # so many of the first quantities make the estimate; None means all
    summed: int = 0  # the length of `Sample.sums`, to which no tolerance applies

    # What samples cost, and how to batch them. The defaults were chosen by trial, for steps of a compiled kernel.
    pilot: int = 256  # the number of samples that is enough for a first look at level 0
    batch_cost: tuple[float, float] = (2e5, 2e6)  # the steps that hide a task's overhead, and the most in one call
    batch_samples: int = 2**16  # the most samples in one call
    lanes: int = 1  # so many samples cost no more together than one alone
    black_box: bool = False  # whether a step may take any time, from a microsecond to an hour
    guessed_cost: bool = False  # whether `cost` is only a default
    measured: bool = False  # whether to time the levels, in place of asking `cost`

    # Which stored samples a run may go on from.
    signature: tuple[float, ...] = ()  # a checkpoint's samples are of these levels only if it has the same signature
    migrates: bool = True  # whether it still draws the samples that a checkpoint of format 1 or 2 holds

    @staticmethod
    def set_up_kernels(problem: Any) -> Sequence[Kernel]:
        """Return the few kernels that the constructor and `check` call for this problem, to be compiled first."""
        return ()

    def take_true_samples(self) -> None:
        """Make every value from now on have its quantity's whole distribution, and not just the right mean.

        Raise InputError if the quantities have no distribution worth asking for.
        """
        return

    def check(self) -> None:
        """Raise InputError for bad data, before the user has waited for the `kernels` to compile."""
        return

    def kernels(self) -> Sequence[Kernel]:
        """Return the kernels that `prepare` and `sample` call."""
        return ()

    def prepare(self) -> float:
        """Run any pilot that the model needs, on streams from SETUP_STREAM on. Return the steps to count for it."""
        return 0

    @abstractmethod
    def cost(self, level: int, coupled: bool) -> float:
        """Return the steps that one sample takes."""

    @abstractmethod
    def sample(self, level: int, noise: Noise, coupled: bool) -> tuple[Floats, Floats | None]:
        """Return the fine values, and the coarse ones if `coupled` or else None, each (quantities, noise.size).

        The coarse values of a level must have the mean of the fine values of the level below.
        """

    def sample_with_sums(self, level: int, noise: Noise, coupled: bool) -> Sample:
        """Return what `sample` does, together with the `summed` sums that the model adds up over these samples."""
        fine, coarse = self.sample(level, noise, coupled)
        return Sample(fine, coarse, sums=np.empty(0))

    def arrays_from_sums(self, sums: Sequence[Floats]) -> dict[str, Floats]:
        """Return arrays for the result, given the total of `Sample.sums` on each level that the estimate uses."""
        return {}

    def coordinates(self, level: int) -> float:
        """Return about how many normals one sample takes from `Noise.normals`."""
        return self.cost(level, coupled=level > 0)

    def extremes(self, quantities: int) -> Extremes:
        """Return what is known of the rare values of the quantities, given their number."""
        return Extremes.within(np.full(quantities, np.inf))

    def examples(self, level: int, count: int) -> Floats:
        """Return `count` samples of the first few quantities, (quantities, count), for a histogram."""
        noise = Noise(seed=0, stream=_EXAMPLE_STREAM, first=0, count=count)
        values, _ = self.sample(level, noise, False)
        return values[: self.reported][:MOST_DRAWN]

    def report(self, estimate: Floats, errors: Floats, coarsest: int) -> Report:
        """Return the model's part of the result, for an estimate whose first level is `coarsest`."""
        if len(estimate) > 1:
            return Report([f"E[P{k}]" for k in range(len(estimate))])
        return Report(["E[P]"])

    def advice(self) -> str:
        """Return what the user could try when a sample is not finite, with no full stop at the end."""
        return ""
