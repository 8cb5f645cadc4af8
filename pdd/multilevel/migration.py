"""Taking over the samples in a checkpoint of format 1 or 2, whose estimators drew them in other stages.

Such a checkpoint has one loop for each stage. A loop holds a row of moments for each level that it sampled, in
increasing order, but does not say which levels those are. They are read from the rows themselves. A row includes all
earlier samples of its level, so it has more draws than that level's last row, and nearly its mean and variance. A row
that continues no level starts the next new one. A finished loop's key is a digest of its levels and draws, and so
proves the match. It also decides where a row could continue either of two levels.

A *stage* is one pass of an estimator's sampling, and a *draw* is one sample from each replicate of Sobol' points, or
one plain sample. `known` always holds the latest row of each level that has been recognised so far.
"""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from pdd.multilevel.errors.rates import ROUNDING
from pdd.multilevel.levels import DRAWN, TOTALS, Role, Spread
from pdd.multilevel.settings import FEWEST_SAMPLES, MOST_LEVELS
from pdd.multilevel.statistics import LevelStatistics
from pdd.sampling.journal import loop_key
from pdd.sampling.moments import Moments
from solvers.arrays import Floats, Mask

# Two sets of samples may be of one level if they agree within so many standard errors. Normal noise passes that once in
# 1.7 million times.
_STANDARD_ERRORS = 5
# Samples that are drawn again must agree to this share of their size. Paths are in single precision, which rounds by
# 6e-8 in each step.
_PATH_ROUNDING = 1e-5


class _Place(NamedTuple):
    """Which level a row belongs to."""

    number: int
    role: Role


@dataclass(frozen=True)
class _Row:
    """The samples of one level, in the arrays of a `Level`."""

    differences: Moments
    fine: Moments
    totals: Floats

    @property
    def draws(self) -> int:
        return int(self.totals[DRAWN])


class _Loop(NamedTuple):
    key: str
    rows: list[_Row]


def restore_loops(statistics: LevelStatistics, arrays: Mapping[str, Floats]) -> bool:
    """Add the samples of a checkpoint's loops to the statistics.

    Return False, and add none, if they are not of this sampler's levels.

    `arrays` holds the loops' "loop_keys", their "loop_states" end to end, and the "loop_lengths" of those states.
    """
    if not statistics.sampler.migrates:
        return False
    shape = statistics.level(0).fine.table.shape
    known = {
        _Place(level.number, level.role): _Row(level.differences, level.fine, level.totals)
        for level in statistics.records
    }
    for loop in _loops(arrays, shape):
        places = _places_of(loop, known)
        if places is None:  # the loop that was under way, whose key is of draws that it had not reached
            known |= _unmistakable(loop.rows, known)
            break
        if not known and not _drawn_alike(statistics, places[0], loop.rows[0]):
            return False
        known |= dict(zip(places, loop.rows, strict=True))

    for place, row in known.items():
        level = statistics.level(place.number, place.role)
        level.differences.table[:] = row.differences.table
        level.fine.table[:] = row.fine.table
        level.totals[:] = row.totals
    return bool(known)


def _loops(arrays: Mapping[str, Floats], shape: tuple[int, ...]) -> Iterator[_Loop]:
    """Yield the loops that hold levels whose tables of moments have this `shape`. Others only timed a sample."""
    size = math.prod(shape)
    width = 2 * size + TOTALS
    states = np.split(arrays["loop_states"], np.cumsum(arrays["loop_lengths"])[:-1])
    for key, state in zip(arrays["loop_keys"], states, strict=True):
        if len(state) % width != 0:
            continue
        rows = []
        for numbers in state.reshape(-1, width):
            differences, fine, totals = np.split(numbers, [size, 2 * size])
            rows.append(_Row(Moments(differences.reshape(shape)), Moments(fine.reshape(shape)), totals))
        yield _Loop(str(key), rows)


def _places_of(loop: _Loop, known: Mapping[_Place, _Row]) -> list[_Place] | None:
    """Return the level of each row of a finished loop, given the last rows that are `known`; or None if unfinished."""
    for places in _matches(loop.rows, known):
        if _key(loop.rows, places, known) == loop.key:
            return places
    return None


def _matches(rows: Sequence[_Row], known: Mapping[_Place, _Row]) -> Iterator[list[_Place]]:
    """Yield the levels that the rows can belong to. There is more than one answer only if levels look alike."""
    hierarchy = {place.number: row for place, row in known.items() if place.role == Role.CORRECTION}
    continued = [[number for number in sorted(hierarchy) if _continues(row, hierarchy[number])] for row in rows]
    for numbers in _increasing(continued, lowest=0, first_new=max(hierarchy, default=-1) + 1):
        yield [_Place(number, Role.CORRECTION) for number in numbers]
    if len(rows) == 1:  # which may be of plain Monte Carlo on any one level
        for number in range(MOST_LEVELS):
            yield [_Place(number, Role.ALONE)]


def _increasing(continued: Sequence[list[int]], lowest: int, first_new: int) -> Iterator[list[int]]:
    """Yield increasing level numbers from `lowest` on, with one for each row from its list of the levels `continued`.

    From any row on, the rest may instead be new levels. Those follow each other from `first_new`.
    """
    if continued:
        for number in continued[0]:
            if number >= lowest:
                for rest in _increasing(continued[1:], number + 1, first_new):
                    yield [number, *rest]
    yield list(range(first_new, first_new + len(continued)))


def _continues(row: _Row, earlier: _Row) -> bool:
    """Return whether a row can include the samples of an `earlier` one. Some quantities may disagree by chance."""
    return row.draws > earlier.draws and _agree(earlier, row).mean() >= 1 / 2


def _agree(few: _Row, many: _Row) -> Mask:
    """Return whether each quantity has the same mean and variance in both rows, within the noise of the `few`."""
    before = Spread.of(few.differences)
    after = Spread.of(many.differences)
    rounding = ROUNDING * np.abs(many.fine.mean).max(axis=0)
    mean_noise = _STANDARD_ERRORS * np.sqrt(np.maximum(before.variance, after.variance) / before.samples) + rounding
    variance_noise = mean_noise * np.sqrt(np.maximum(before.squared_jump, after.squared_jump))
    mean_gap = np.abs(few.differences.mean.mean(axis=0) - many.differences.mean.mean(axis=0))
    return (mean_gap <= mean_noise) & (np.abs(before.variance - after.variance) <= variance_noise)


def _key(rows: Sequence[_Row], places: Sequence[_Place], known: Mapping[_Place, _Row]) -> str:
    """Return the key that a loop would have had, if it had brought these `places` from the `known` rows to `rows`."""
    shapes: list[tuple[int, ...]] = []
    request = []
    for row, place in zip(rows, places, strict=True):
        draws_before = known[place].draws if place in known else 0
        shapes += [row.differences.table.shape, row.fine.table.shape, row.totals.shape]
        request.append([place.number, int(place.role), draws_before, row.draws])
    return loop_key(shapes, request)


def _unmistakable(rows: Sequence[_Row], known: Mapping[_Place, _Row]) -> dict[_Place, _Row]:
    """Return those rows of an unfinished loop that agree with one known level alone, and add samples to it.

    The finest known level does not count, since a new one above it could look the same.
    """
    recognised = {}
    for row in rows:
        if row.draws < FEWEST_SAMPLES:
            continue
        alike = [place for place, earlier in known.items() if _agree(earlier, row).all()]
        if len(alike) != 1:
            continue
        (place,) = alike
        if _Place(place.number + 1, place.role) in known and row.draws > known[place].draws:
            recognised[place] = row
    return recognised


def _drawn_alike(statistics: LevelStatistics, place: _Place, row: _Row) -> bool:
    """Return whether a first row's samples come out again as they are stored. No release changes a user's own model."""
    if statistics.sampler.black_box:
        return True
    stored = row.differences
    drawn = statistics.drawn_again(place.number, place.role, row.draws)
    size = np.abs(stored.mean) + np.sqrt(stored.variance)
    return bool((np.abs(drawn.mean - stored.mean) <= _PATH_ROUNDING * size).all())
