"""The numbers that are kept for each walk: its record outside the kernels, and its state within them.

A record is a row of numbers with the columns in `Column`. A kernel takes an array of records, (walks, paths, columns),
where a second path is the coarse one of a coupled pair.

A kernel moves WIDTH walks at once, one in each lane. Their state is one flat array of vectors of WIDTH numbers, with
an equal part for each path. So `load(state, WEIGHT)` gives all their weights, and `state[WEIGHT + lane]` one of them.
The coordinates of a point lie WIDTH apart.
"""

from enum import IntEnum
from typing import NamedTuple

from solvers.arrays import Floats, Integers
from solvers.kernels import lanes, random
from solvers.kernels.jit import inline, subroutine
from solvers.kernels.lanes import WIDTH, Lanes, load, maximum, store, where


class Column(IntEnum):
    """The columns of a walk's record."""

    STOPPED = 0  # 0 while the walk goes on, and then ENDED or HIT
    STEPS = 1  # the steps that it has taken
    ENDING = 2  # the number of the boundary condition that it last met
    CUTOFF = 3  # it is dropped when its weight falls to this
    TIME = 4  # the PDE's time, which runs backward along a walk; or the reading of a clock that gives that time
    WEIGHT = 5
    INTEGRAL = 6  # what it has scored so far from the source and from reflecting walls
    POSITION = 7  # the first of its coordinates


ENDED = 1.0
HIT = 2.0  # the walk ended because its step ran into a Dirichlet wall

# Offsets in the state. First come the numbers that only the kernels need.
DISTANCE = 0 * WIDTH  # a lower bound on the distance to the boundary
PIECE = 1 * WIDTH  # the edge or triangle that was last found nearest, from which the next search starts
LABEL = 2 * WIDTH  # the label of the piece that was last found nearest, or met
NOW = 3 * WIDTH  # the PDE's time, at which the data of this step are taken
SHARE = 4 * WIDTH  # the share of the rest of the step after which f is taken
MET = 5 * WIDTH  # whether the last leg of the step met a wall
BOUNCED = 6 * WIDTH  # whether any leg of the step was reflected

# Then comes the record. The points in `Offsets` follow its position.
_RECORD = 7 * WIDTH
STOPPED = _RECORD + Column.STOPPED * WIDTH
STEPS = _RECORD + Column.STEPS * WIDTH
ENDING = _RECORD + Column.ENDING * WIDTH
CUTOFF = _RECORD + Column.CUTOFF * WIDTH
TIME = _RECORD + Column.TIME * WIDTH
WEIGHT = _RECORD + Column.WEIGHT * WIDTH
INTEGRAL = _RECORD + Column.INTEGRAL * WIDTH
POSITION = _RECORD + Column.POSITION * WIDTH

WORDS = random.STATE * WIDTH  # the room for the random generators of all lanes


class Offsets(NamedTuple):
    """The offsets in the state that depend on the dimension. Each but the last is that of a point or a vector."""

    wall: int  # a point of the boundary
    normal: int  # the outward normal there
    step: int  # what is left of the step
    source: int  # the point of the step at which f is taken
    end: int  # the length of one path's state

    @classmethod
    def of(cls, dimension: int) -> "Offsets":
        room = dimension * WIDTH
        return cls(*(POSITION + k * room for k in range(1, len(cls._fields) + 1)))


@inline
def counted_weight(state: Floats, least: float) -> Lanes:
    """Return the weight with which each walk scores, under Russian roulette.

    A weight below `least` counts as `least` until it reaches the cutoff, which is uniform below `least`, and then as 0.
    The mean is unchanged, and the paths of a pair, which share their cutoff, end together.
    """
    weight = load(state, WEIGHT)
    return where(weight > load(state, CUTOFF), maximum(weight, least), 0.0)


@inline
def update(state: Floats, offset: int, chosen: Lanes, value: Lanes) -> None:
    """Store `value` in the `chosen` lanes only."""
    store(state, offset, where(chosen, value, load(state, offset)))


@subroutine
def exchange(
    walks: Floats, states: Integers, state: Floats, words: Integers, slots: Integers, ended: int, started: int
) -> int:
    """Write the walks in the `ended` lanes, a bit for each, back to their records, and start the next walks there.

    `walks` has the records, and `states` their random generators; so many of them have been `started`. `slots` has the
    number of the walk in each lane, or -1, and `words` its generator. Returns how many have been started now.
    """
    count, paths, columns = walks.shape
    path_room = len(state) // paths
    while ended:
        lane = lanes.lowest_bit(ended)
        ended &= ended - 1
        for path in range(paths):
            first = path * path_room + lane
            if slots[lane] >= 0:
                for column in range(columns):
                    walks[slots[lane], path, column] = state[first + _RECORD + column * WIDTH]
            if started < count:
                for column in range(columns):
                    state[first + _RECORD + column * WIDTH] = walks[started, path, column]
            else:
                state[first + STOPPED] = ENDED
            state[first + DISTANCE] = 0
        if started < count:
            for word in range(random.STATE):
                words[word * WIDTH + lane] = states[word, started]
            slots[lane] = started
            started += 1
        else:
            slots[lane] = -1
    return started
