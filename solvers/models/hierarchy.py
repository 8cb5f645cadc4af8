"""Models whose coupled paths can be carried from one time to the next, as a forecast needs."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol

from solvers.arrays import Floats, Integers
from solvers.kernels.jit import Kernel
from solvers.models.sampler import Noise


@dataclass(frozen=True)
class Carried:
    """All that `count` paths need to go on: their random states and their positions, both padded to whole vectors."""

    states: Integers
    positions: Floats
    count: int


class Hierarchy(Protocol):
    @property
    def quantity_name(self) -> str: ...

    def kernels(self) -> Sequence[Kernel]: ...

    def coarsest_step(self, given: float | None, horizon: float) -> float: ...

    def start(self, noise: Noise, coupled: bool) -> Carried: ...

    def advance(self, carried: Carried, times: Floats, steps: Integers, split: int) -> Floats:
        """The quantity at `times[1:]`, (times, fine and coarse, count), after `steps` of `split` fine ones between."""
        ...

    def advice(self) -> str: ...
