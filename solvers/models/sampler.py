"""What a model must offer to the multilevel estimators, and the randomness that they offer it."""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from solvers.arrays import Floats, Integers
from solvers.kernels import random, sobol
from solvers.kernels.jit import Kernel

SETUP_STREAM = 2**62
_QUASI_DIMENSIONS = 512  # later coordinates gain nothing from Sobol' points, and are plain random
_BESIDE_SOBOL = 2**61  # added to a stream whose own numbers scramble the points
_STEADY = 25  # the most that sizes grow with each amplification, on average, in a tail that is merely long
MOST_DRAWN = 4  # quantities, or variables, in a picture


@dataclass(frozen=True)
class Noise:
    """The randomness of the samples `first` to `first + count` of a stream, in whichever form suits the model.

    With `replicates`, they are that many independent scramblings of those Sobol' points, one after the other.
    """

    seed: int
    stream: int
    first: int
    count: int
    replicates: int = 0

    @property
    def size(self) -> int:
        return self.count * max(self.replicates, 1)

    def states(self) -> Integers:
        """A generator's state for each of the `size` samples."""
        run = self.stream + _BESIDE_SOBOL * bool(self.replicates), self.first * max(self.replicates, 1), self.size
        return random.states(self.seed, *(np.array([each]) for each in run))

    def generator(self) -> np.random.Generator:
        return np.random.default_rng(
            np.random.SeedSequence(self.seed, spawn_key=(*divmod(self.stream, 2**32), *divmod(self.first, 2**32)))
        )

    def normals(self, dimension: int) -> Floats:
        """(dimension, size). Put the coordinates that matter most first."""
        quasi = min(dimension, _QUASI_DIMENSIONS) if self.replicates else 0
        plain = self.generator().standard_normal((dimension - quasi, self.size))
        if not quasi:
            return plain
        from scipy.special import ndtri

        keys = random.states(self.seed, np.array([self.stream]), np.array([0]), np.array([quasi * self.replicates]))
        keys = np.ascontiguousarray(keys[:2, : quasi * self.replicates].T).reshape(quasi, self.replicates, 2)
        points = sobol.scrambled_points(sobol.directions(_QUASI_DIMENSIONS), keys, self.first, self.count)
        return np.concatenate([ndtri(points).reshape(quasi, -1), plain])


class Sample(NamedTuple):
    """What `LevelSampler.sample` gives, and the `sums` over those samples that a sampler has added up beside them."""

    fine: Floats
    coarse: Floats | None
    sums: Floats


@dataclass(frozen=True)
class Report:
    """The names of the quantities in the `estimate`, and what else the summary and result.h5 should hold."""

    names: Sequence[str]
    details: dict[str, Any] = field(default_factory=dict)
    arrays: dict[str, Floats] = field(default_factory=dict)
    warnings: Sequence[str] = ()


@dataclass(frozen=True)
class Extremes:
    """What a model knows of the rare values of its quantities, before any sample has shown them.

    With about the probability `chances[k]`, quantity q may lie `sizes[k, q]` from its usual values. It never lies
    further than `ranges[q]`, which is infinite if nothing is known. `jumps[q]` is the size by which its fine and
    coarse values may now and then differ on any level, however fine; None if that is not known.
    """

    chances: Floats
    sizes: Floats
    ranges: Floats
    jumps: Floats | None

    @classmethod
    def within(cls, ranges: Floats, jumps: Floats | None = None) -> "Extremes":
        """For quantities of which nothing else is known."""
        return cls(np.ones(1), np.where(np.isfinite(ranges), ranges, 0)[None], ranges, jumps)

    def tempered(self) -> "Extremes":
        """For rows from the second on that come from ever more amplified noise. Each has the chance of the one before,
        in case its size sets in all at once. Sizes that grow steadily, as a lognormal's do, keep their own."""
        sizes = self.sizes.copy()
        steady = (self.sizes[2:] <= self.sizes[1:2] * _STEADY ** np.arange(1.0, len(sizes) - 1)[:, None]).all(axis=0)
        sizes[2:, steady] = np.minimum(self.sizes[2:], self.sizes[1:-1])[:, steady]
        return replace(self, sizes=sizes)


class LevelSampler(ABC):
    """Level l has the resolution h_0 / `refinement`^l. A bias that no level removes is declared as `fixed_bias`."""

    refinement: int = 2
    weak_order: float | None = None  # the most that alpha can be, if theory says
    least_order: float = 0.0  # the least that it can be, likewise
    independent: bool = False  # whether its fine and coarse samples part by design
    migrates: bool = True  # whether it can still draw the samples that are in a checkpoint of format 1 or 2
    finest: int = 20
    precise_to: float = math.inf  # how many times finer than level 0 it can go before its rounding shows
    unstable_levels: int = 0  # the first levels, which are left out if their samples are not finite
    quasi: bool = False  # whether it draws through `Noise.normals` when given replicates
    fixed_bias: Floats | float = 0.0
    times: int = 1  # at each of which the same quantities are given
    reported: int | None = None  # how many quantities make the `estimate`, if not all
    signature: tuple[float, ...] = ()  # stored samples are of these levels only if they have the same
    pilot: int = 256  # samples that are enough for a first look at level 0
    batch_cost: tuple[float, float] = (2e5, 2e6)  # the least that hides a task's overhead; the most in one call
    batch_samples: int = 2**16  # the most in one call
    lanes: int = 1  # samples that cost no more together than one alone
    black_box: bool = False  # whether a unit of its cost may be a microsecond or an hour
    guessed_cost: bool = False  # whether `cost` is only a default
    measured: bool = False  # whether to time the levels, in place of asking `cost`
    skipped: int = 0  # the number of its level 0, among the levels that the user knows
    summed: int = 0  # how many sums it keeps beside the quantities; no tolerance applies to them

    @abstractmethod
    def cost(self, level: int, coupled: bool) -> float:
        """Of one sample, in counted steps."""

    @abstractmethod
    def sample(self, level: int, noise: Noise, coupled: bool) -> tuple[Floats, Floats | None]:
        """Fine values, and if `coupled` the coarse ones from the same noise, each (quantities, noise.size).

        The coarse values of a level must have the mean of the fine values of the level below.
        """

    def sample_with_sums(self, level: int, noise: Noise, coupled: bool) -> Sample:
        return Sample(*self.sample(level, noise, coupled), np.empty(0))

    def arrays_from_sums(self, sums: Sequence[Floats]) -> dict[str, Floats]:
        """For the result, from the sums of each level that the estimate uses."""
        return {}

    def take_true_samples(self) -> None:
        """From now on each value must have its quantity's whole distribution, and not just its mean. This is called
        before anything else is. Raises InputError if the quantities have no distribution worth asking for."""
        return

    @staticmethod
    def set_up_kernels(problem: Any) -> Sequence[Kernel]:
        """Return the few kernels that the constructor and `check` call for this problem, to be compiled first."""
        return ()

    def check(self) -> None:
        """Raise InputError for bad data, before the user has waited for the other kernels to compile."""
        return

    def kernels(self) -> Sequence[Kernel]:
        return ()

    def prepare(self) -> float:
        """Run any pilot of its own, on streams from SETUP_STREAM, once its kernels are compiled. Returns the steps."""
        return 0

    def coordinates(self, level: int) -> float:
        """About how many normals one sample takes from `Noise.normals`."""
        return self.cost(level, level > 0)

    def extremes(self, quantities: int) -> Extremes:
        return Extremes.within(np.full(quantities, np.inf))

    def examples(self, level: int, count: int) -> Floats:
        """Samples of the first few quantities, (quantities, count), for a histogram."""
        values = self.sample(level, Noise(0, SETUP_STREAM + 2**20, 0, count), False)[0]
        return values[: self.reported][:MOST_DRAWN]

    def report(self, estimate: Floats, errors: Floats, coarsest: int) -> Report:
        """`coarsest` is the first level that the estimate uses."""
        count = len(estimate)
        return Report([f"E[P{k}]" for k in range(count)] if count > 1 else ["E[P]"])

    def advice(self) -> str:
        """What to try when a sample is not finite."""
        return ""
