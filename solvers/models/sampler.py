"""What a model must offer to the multilevel estimators, and the randomness that they offer it."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from solvers.arrays import Floats, Integers
from solvers.kernels import random, sobol
from solvers.kernels.jit import Kernel

SETUP_STREAM = 2**62
_QUASI_DIMENSIONS = 512  # later coordinates gain nothing from Sobol' points, and are plain random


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
        return random.states(self.seed, *(np.array([each]) for each in (self.stream, self.first, self.count)))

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


@dataclass(frozen=True)
class Report:
    """Which quantities are the `estimate`, and what else the summary and result.h5 should hold."""

    shown: Sequence[int]
    names: Sequence[str]
    details: dict[str, Any] = field(default_factory=dict)
    arrays: dict[str, Floats] = field(default_factory=dict)


class LevelSampler(ABC):
    """Level l has the resolution h_0 / `refinement`^l. A bias that no level removes is declared as `fixed_bias`."""

    refinement: int = 2
    weak_order: float | None = None  # alpha, if theory gives it
    finest: int = 20
    quasi: bool = False  # whether it draws through `Noise.normals` when given replicates
    fixed_bias: float = 0.0
    pilot: int = 256  # samples that are enough for a first look at level 0
    batch_cost: tuple[float, float] = (2e5, 2e6)  # the least that hides a task's overhead, and the most
    batch_samples: int = 2**16
    lanes: int = 1  # samples that cost no more together than one alone
    measured: bool = False  # whether to time the levels, in place of asking `cost`

    @abstractmethod
    def cost(self, level: int, coupled: bool) -> float:
        """Of one sample, in counted steps."""

    @abstractmethod
    def sample(self, level: int, noise: Noise, coupled: bool) -> tuple[Floats, Floats | None]:
        """Fine values, and if `coupled` the coarse ones from the same noise, each (quantities, noise.size).

        The coarse values of a level must have the mean of the fine values of the level below.
        """

    def kernels(self) -> Sequence[Kernel]:
        return ()

    def prepare(self) -> float:
        """Run any pilot of its own, on streams from SETUP_STREAM, once its kernels are compiled. Returns the steps."""
        return 0

    def report(self, estimate: Floats, errors: Floats) -> Report:
        count = len(estimate)
        return Report(range(count), [f"E[P{k}]" for k in range(count)] if count > 1 else ["E[P]"])

    def advice(self) -> str:
        """What to try when a sample is not finite."""
        return ""
