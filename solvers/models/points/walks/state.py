"""The numbers that the kernels keep for each of WIDTH walks, as rows of one flat array."""

from dataclasses import dataclass
from typing import Any

from solvers.arrays import Floats, Integers
from solvers.kernels import lanes, random
from solvers.kernels.jit import inline, subroutine
from solvers.kernels.lanes import WIDTH, Lanes, load, maximum, store, where

# What is known of a walk outside the kernels; its position follows. ENDING is the number of the boundary condition
# that it last met. It is dropped when its weight falls to its CUTOFF. TIME is that of the PDE, which runs backward
# along a walk; or with steps of several sizes, a clock from which a table gives that time.
STOPPED, STEPS, ENDING, CUTOFF, TIME, WEIGHT, INTEGRAL, POSITION = range(8)
HIT = 2.0  # in the row STOPPED, for a walk whose step ran into a Dirichlet wall; otherwise 1
WORDS = random.STATE * WIDTH


@dataclass(frozen=True)
class Rows:
    """Where the other rows start in the array, for walks in `size` dimensions."""

    size: int

    def _after(self, vectors: int, scalars: int) -> int:
        return (POSITION + vectors * self.size + scalars) * WIDTH

    @property
    def distance(self) -> int:
        """A lower bound on that to the boundary. The label of the nearest piece, the PDE's time, the share of the step
        at which f is taken, the nearest piece itself, whether the last step bounced, and a spare row follow."""
        return self._after(1, 0)

    @property
    def wall(self) -> int:
        """A point of the boundary, and then the outward normal there."""
        return self._after(1, 7)

    @property
    def step(self) -> int:
        """What is left of the step, and then the point on it at which f is taken."""
        return self._after(3, 7)

    @property
    def end(self) -> int:
        return self._after(5, 7)


LABEL, NOW, SHARE, PIECE, BOUNCED, SPARE = (WIDTH * row for row in range(1, 7))  # from `Rows.distance`


@inline
def counted(weight: Lanes, cutoff: Lanes, least: Any) -> Lanes:
    """Russian roulette: a weight below `least` counts as that until it reaches the cutoff, which is uniform below
    `least`. The mean is unchanged, and the paths of a pair, which share their cutoff, end together."""
    return where(weight > cutoff, maximum(weight, least), 0.0)


@inline
def update(state: Floats, at: int, chosen: Lanes, value: Lanes) -> None:
    store(state, at, where(chosen, value, load(state, at)))


@subroutine
def exchange(
    walks: Floats, states: Integers, state: Floats, words: Integers, slots: Integers, ended: int, started: int
) -> int:
    """Write the walks of the `ended` lanes back, and start the next ones there. Returns how many have been started.

    The `state` has an equal part for each path. `slots` has each lane's walk, or -1, and `words` its generator.
    """
    count, paths, rows = walks.shape
    while ended:
        lane, ended = lanes.lowest_bit(ended), ended & (ended - 1)
        for path in range(paths):
            at = path * (len(state) // paths) + lane
            for row in range(rows if slots[lane] >= 0 else 0):
                walks[slots[lane], path, row] = state[at + row * WIDTH]
            for row in range(rows if started < count else 0):
                state[at + row * WIDTH] = walks[started, path, row]
            state[at + rows * WIDTH] = 0  # nothing is known yet of the distance
            if started == count:
                state[at + STOPPED * WIDTH] = 1
        slots[lane] = started if started < count else -1
        if started < count:
            for word in range(random.STATE):
                words[word * WIDTH + lane] = states[word, started]
            started += 1
    return started
