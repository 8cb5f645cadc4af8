"""The samples in a checkpoint of format 1 or 2, whose estimators drew them in other stages.

Each of its loops holds the moments of some levels, in increasing order. Which ones is not stored, but a finished loop's
key is a digest of that.
"""

import math
from collections.abc import Iterator, Mapping
from itertools import combinations, islice

import numpy as np

from pdd.multilevel.levels import Level, Role, Spread
from pdd.multilevel.settings import MOST_LEVELS
from pdd.multilevel.statistics import LevelStatistics
from pdd.sampling.journal import loop_key
from pdd.sampling.moments import Moments
from solvers.arrays import Floats

_MOST_GUESSES = 10**5
_ERRORS = 5  # standard errors within which two sets of samples may be of one level
_ROUNDING = 1e-5  # of single precision, over a path

Place = tuple[int, Role]


def restore_loops(statistics: LevelStatistics, arrays: Mapping[str, Floats]) -> bool:
    """Add them to the statistics. Returns False, and adds none, if they are not of this sampler's levels."""
    if not statistics.sampler.migrates:
        return False
    shape = statistics.level(0).fine.table.shape
    width, found = 2 * math.prod(shape) + 3, {(each.number, each.role): _row(each) for each in statistics.records}
    states = np.split(arrays["loop_states"], np.cumsum(arrays["loop_lengths"])[:-1])
    loops = zip(arrays["loop_keys"], states, strict=True)
    for key, rows in ((str(key), state.reshape(-1, width)) for key, state in loops if len(state) % width == 0):
        places = next((each for each in _guesses(found, len(rows)) if _key(found, each, rows, shape) == key), None)
        if places is None:
            found |= _recognised(found, rows, shape)
            break
        if not found and not _drawn_alike(statistics, places[0], rows[0], shape):
            return False
        found |= dict(zip(places, rows, strict=True))
    for place, row in found.items():
        level = statistics.level(*place)
        level.differences.table[:], level.fine.table[:] = row[:-3].reshape(2, *shape)
        level.totals[:] = row[-3:]
    return bool(found)


def _row(level: Level) -> Floats:
    return np.concatenate([level.differences.table.ravel(), level.fine.table.ravel(), level.totals])


def _differences(row: Floats, shape: tuple[int, ...]) -> Moments:
    return Moments(row[: math.prod(shape)].reshape(shape))


def _guesses(found: Mapping[Place, Floats], count: int) -> Iterator[list[Place]]:
    levels = range(max((number + 1 for number, _ in found), default=0) + count)
    yield from ([(k, Role.CORRECTION) for k in each] for each in islice(combinations(levels, count), _MOST_GUESSES))
    yield from ([(k, role)] for k in range(MOST_LEVELS * (count == 1)) for role in (Role.CORRECTION, Role.ALONE))


def _key(found: Mapping[Place, Floats], places: list[Place], rows: Floats, shape: tuple[int, ...]) -> str:
    request = [
        [place[0], int(place[1]), int(found[place][-3]) if place in found else 0, int(row[-3])]
        for place, row in zip(places, rows, strict=True)
    ]
    return loop_key([shape, shape, (3,)] * len(rows), request)


def _drawn_alike(statistics: LevelStatistics, place: Place, row: Floats, shape: tuple[int, ...]) -> bool:
    """Whether the first samples come out again as they are stored. A user's model is not ours to have changed."""
    if statistics.sampler.black_box:
        return True
    stored, drawn = _differences(row, shape), statistics.drawn_again(*place, int(row[-3]))
    size = np.abs(stored.mean) + np.sqrt(stored.variance)
    return bool((np.abs(drawn.mean - stored.mean) <= _ROUNDING * size).all())


def _recognised(found: Mapping[Place, Floats], rows: Floats, shape: tuple[int, ...]) -> dict[Place, Floats]:
    """Of the loop that was under way: the rows that agree with one level alone. The finest so far does not count,
    since a new one above it could look the same."""
    recognised = {}
    for row in rows[rows[:, -3] > 1]:
        alike = [place for place, old in found.items() if _agree(_differences(old, shape), _differences(row, shape))]
        if len(alike) == 1 and (alike[0][0] + 1, alike[0][1]) in found and row[-3] > found[alike[0]][-3]:
            recognised[alike[0]] = row
    return recognised


def _agree(few: Moments, many: Moments) -> bool:
    old, new = Spread.of(few), Spread.of(many)
    noise = _ERRORS * np.sqrt(np.maximum(old.variance, new.variance) / old.samples)
    spread_noise = noise * np.sqrt(np.maximum(old.jump, new.jump))
    gap = np.abs(few.mean.mean(axis=0) - many.mean.mean(axis=0))
    return bool(((gap <= noise) & (np.abs(old.variance - new.variance) <= spread_noise)).all())
