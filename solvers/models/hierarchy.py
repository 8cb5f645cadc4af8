"""What a forecast needs of a model: coupled paths that can be carried from one time to the next.

A *coupled* sample has a fine path, and a coarse one that takes longer steps on the same noise.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol

from solvers.arrays import Floats, Integers
from solvers.kernels.jit import Kernel
from solvers.models.sampler import Noise


@dataclass(frozen=True)
class Carried:
    """All that `count` samples need to go on. Both arrays have a column for each, and are padded to whole vectors.

    Attributes:
        states: The states of their random generators.
        positions: Their variables, (paths, variables, columns). Path 0 is the fine one, and path 1 any coarse one.
        count: The number of samples, without the padding.
    """

    states: Integers
    positions: Floats
    count: int


class Hierarchy(Protocol):
    """A model of one quantity that changes in time, whose level l takes 2^l times the steps of level 0."""

    @property
    def quantity_name(self) -> str: ...

    def kernels(self) -> Sequence[Kernel]:
        """Return the kernels to compile before any other method is called."""
        ...

    def coarsest_step(self, given: float | None, horizon: float) -> float:
        """Return the time step of level 0, for a forecast up to the time `horizon`. `given` is the user's, if any.

        Raise InputError if the model does not suit a forecast.
        """
        ...

    def start(self, noise: Noise, coupled: bool) -> Carried:
        """Return the samples of this noise at time 0. Each has a fine path, and a coarse one too if `coupled`."""
        ...

    def advance(self, carried: Carried, times: Floats, steps: Integers, split: int) -> Floats:
        """Move `carried` on, in place, from `times[0]`. Return the quantity at `times[1:]`, (times, paths, count).

        From `times[k]` to `times[k + 1]` the coarse path takes `steps[k]` steps, and the fine one `split` times as
        many. A `split` of 1 means that there is no coarse path.
        """
        ...

    def advice(self) -> str:
        """Return what the user could try when a value is not finite."""
        ...
