"""The search for a variance, a quantile or a CVaR: centre, estimate by stages, and centre again if that was far off."""

from collections.abc import Callable, Mapping
from dataclasses import replace

import numpy as np

from pdd.multilevel.distribution.pilot import Pilot
from pdd.multilevel.distribution.readings import Reading, Sampled, banded, companion_tolerance, read
from pdd.multilevel.errors.rare_events import SEARCH_STEPS
from pdd.multilevel.estimators.base import Estimate, Estimator
from pdd.multilevel.settings import MultilevelMethod
from pdd.multilevel.statistics import LevelStatistics
from pdd.multilevel.worker import LevelWorker
from pdd.progress import Progress
from pdd.sampling.pool import WorkerPool
from solvers.arrays import Floats, Mask
from solvers.models.sampler import LevelSampler
from solvers.models.statistics.histograms import EDGES, Distribution
from solvers.models.statistics.sampler import Centres, InfluenceSampler, Statistic
from solvers.models.statistics.smoothing import widest
from solvers.models.tolerance import Tolerance

_TIGHTEN = 4  # the error falls by at most this from one stage to the next
_MOST_CENTRINGS, _MOST_STAGES = 16, 60
_STALLS, _STUCK = 3, 0.8  # stages in a row in which a quantile's error does not fall below this share of the last
_IN_THE_TAIL = 1e6  # samples, after which a gap or a zero is believed
_SHORT = 0.95  # of the aim, after a last stage that fell short
_REACH = 8  # tolerances, at least: a companion that is cut off must still show too large a bias
_ROUGHNESS = 0.3  # of the tolerance: what smoothing may do to any level's F
_TOO_WIDE, _NARROWER = 1.3, 3  # a width, in lengths of the tail; and the factor by which one that fails is cut
_SURE = 4  # errors, by which a rough estimate must be from a centre to move it
_UNTOLD = 1e-2  # of the scale: the tolerance that sizes the bins, if the user gave none
_FORESIGHT = 1 / 40  # of a budget, after which no more stages are begun to foresee its error
_LOOSE = 1e100
_OFF_CENTRE = (
    "the samples are not well centred on the statistic, so its error may be understated; "
    "raise method.budget, or give a tolerance"
)

Begin = Callable[[], tuple[LevelStatistics, Estimator]]


class StatisticDriver:
    """`begin` makes the record of the levels, and an estimator, for the workers' present sampler."""

    statistics: LevelStatistics

    def __init__(
        self,
        pool: WorkerPool[LevelWorker],
        statistic: Statistic,
        method: MultilevelMethod,
        tolerance: Tolerance,
        seed: int,
        begin: Begin,
        progress: Progress,
    ) -> None:
        self._pool, self._statistic, self._method, self._tolerance = pool, statistic, method, tolerance
        self._seed, self._begin, self._progress = seed, begin, progress
        self._smoothing: Floats | float = 1.0  # the share of the usual width that each quantity has proved to allow
        self._foreseen: Floats | float = np.inf  # the errors that a budget without a tolerance will reach
        self._off_centre = False  # whether the last centres were found at fault, and not replaced
        self._spent: float = pool.each(LevelWorker.prepare)[0]
        self._base: LevelSampler = pool.own(lambda worker: worker.sampler)

    def start(self, earlier: Mapping[str, Floats]) -> None:
        """About the centres of an `earlier` result, or else those that a pilot finds."""
        if "ledger_centres" in earlier:
            self._skipped, (places, units, reaches, widths) = (
                int(earlier["ledger_skipped"][0]),
                earlier["ledger_centres"],
            )
            self._scales, self._doubts = reaches, np.inf + reaches
            self._centre(Centres(places, units, reaches, widths, self._skipped))
            return
        pilot = Pilot(self._pool, self._statistic, self._method, self._seed)
        self._skipped = pilot.first_level(self._tolerance)
        places, scales, values = pilot.look(self._skipped)
        self._spent, self._scales, self._doubts = self._spent + pilot.steps, scales, np.inf + scales
        self._centre(self._centres_at(places, scales, self._tolerances(values, 0 * values, scales), 0 * scales))

    def _tolerances(self, values: Floats, errors: Floats, scales: Floats) -> Floats:
        """A relative one is taken of the least that a value may be, or while that is zero, of its error."""
        if not self._tolerance:
            untold = np.minimum(_UNTOLD * scales ** (1 + (self._statistic.name == "variance")), self._foreseen)
            return np.maximum(untold, 1e-12 * np.abs(values) + 1e-150)
        sizes = np.maximum(np.abs(values) - np.nan_to_num(errors, posinf=0), np.nan_to_num(errors, posinf=0) / 2)
        return np.maximum(self._tolerance.of(sizes, self._base.times), 1e-14 * np.abs(values) + 1e-150)

    def _centres_at(self, places: Floats, scales: Floats, tolerances: Floats, shifts: Floats) -> Centres:
        name, least = self._statistic.name, np.maximum(1e-13 * np.abs(places), 1e-150)
        if name == "variance":
            return Centres(
                places,
                np.maximum(np.maximum(scales, np.sqrt(tolerances)) / 1000, least),
                scales,
                0 * scales,
                self._skipped,
            )
        units = tolerances * ((1 - self._statistic.probability) if name == "cvar" else 1)
        units = np.maximum(np.minimum(units, np.maximum(scales, units / 100)), np.maximum(1e-6 * scales, least))
        reaches = np.max([scales, _REACH * tolerances, 4 * np.abs(shifts)], axis=0)
        widths = widest(self._lengths(scales), tolerances) * self._smoothing * (name == "quantile")
        return Centres(places, units, reaches, np.where(widths > units / 4, widths, 0), self._skipped)

    def _lengths(self, scales: Floats) -> Floats:
        """Of the tails: their shares over the density."""
        tail = self._statistic.tail
        return scales * (tail / (1 - tail)) ** 0.5

    def _centre(self, centres: Centres) -> None:
        self._centres = centres
        self._pool.run(LevelWorker.expand, self._statistic, centres, self._spent)
        self.statistics, self._estimator = self._begin()

    def _sampled(self, found: Estimate) -> list[Sampled]:
        sampler, centres = self.statistics.sampler, self._centres
        assert isinstance(sampler, InfluenceSampler)
        (means, companions), (errors, doubts) = found.values.reshape(2, -1), found.errors.reshape(2, -1)
        histograms = zip(*(sampler.histograms(level.sums) for level in found.levels), strict=True)
        slopes = np.sum([sampler.slopes(level.sums) / level.samples for level in found.levels], axis=0)
        own = centres.places, centres.units, centres.reaches, centres.widths
        return [Sampled(*row) for row in zip(means, errors, companions, doubts, histograms, slopes, *own, strict=True)]

    def _read(self, found: Estimate) -> tuple[list[Reading], Floats]:
        """With the tolerances."""
        readings = [read(self._statistic, each) for each in self._sampled(found)]
        return readings, self._tolerances(*np.transpose([(each.value, each.error, each.scale) for each in readings]))

    def _goal(self, readings: list[Reading], aims: Floats) -> Tolerance:
        """For Y and the companions, so that the statistics' errors are within these `aims`."""
        pairs = list(zip(readings, aims, strict=True))
        own = [aim / max(each.gain, 1e-150) for each, aim in pairs]
        return Tolerance(
            np.clip([*own, *(companion_tolerance(self._statistic, *each) for each in pairs)], 1e-150, _LOOSE).tolist()
        )

    def _centred(self, found: Estimate) -> tuple[Estimate, list[Reading], Floats]:
        """This estimate; or if it finds fault with its centres, a first one about better centres. With its readings."""
        for _ in range(_MOST_CENTRINGS):
            readings, tolerances = self._read(found)
            off = np.array([each.needs_centring(allowed) for each, allowed in zip(readings, tolerances, strict=True)])
            shifts, scales, gains = np.transpose([(each.shift, each.scale, each.gain) for each in readings])
            allowed = _ROUGHNESS * tolerances / np.maximum(gains, 1e-150)
            rough = np.array(
                [each.smoothing_fails(limit) for each, limit in zip(self._sampled(found), allowed, strict=True)]
            )
            off |= rough | (self._centres.widths > _TOO_WIDE * self._lengths(scales))
            # What a rougher estimate says is no reason to give up centres that a better one chose.
            doubts = np.array([each.shift_error for each in readings])
            better = (doubts <= np.maximum(self._doubts, tolerances)) | (np.abs(shifts) > _SURE * doubts)
            better |= np.array([each.error for each in readings]) <= tolerances
            self._off_centre = bool((off & better).any())
            if not self._off_centre:
                return found, readings, tolerances
            if cause := found.cause or self._lack_of_budget():
                # About a faulty centre, an error within the tolerance is not to be believed.
                unproved = off & better & ([each.whole_error for each in readings] <= tolerances)
                errors = np.where(np.tile(unproved, 2) & bool(self._tolerance), np.inf, found.errors)
                return replace(found, errors=errors, cause=cause), readings, tolerances
            self._doubts, self._scales = np.where(better, [doubts, scales], [self._doubts, self._scales])
            shifts, rough = shifts * better, rough & better
            self._smoothing = self._smoothing / np.where(rough, _NARROWER, 1)
            found = self._move(shifts, tolerances)
        cause = "keeps moving as samples are added; ask for a larger tolerance"
        return replace(found, errors=found.errors + np.inf, cause=cause, at_fault=int(off.argmax())), *self._read(found)

    def _move(self, shifts: Floats, tolerances: Floats) -> Estimate:
        """Give up the samples, and make a first estimate about centres that are `shifts` further on."""
        self._spent, depth = self.statistics.steps, len(self.statistics.levels)
        self._centre(self._centres_at(self._centres.places + shifts, self._scales, tolerances, shifts))
        return self._estimator.toward(Tolerance(_LOOSE), depth)

    def _lack_of_budget(self) -> str | None:
        """New centres give up the samples so far, so the rest of a budget must be able to replace them."""
        budget, steps = self._method.budget, self.statistics.steps
        if budget and budget - steps < steps - self._spent:
            return f"too little of the budget of {budget:g} steps is left to go on; raise method.budget"
        return None

    def run(self) -> Estimate:
        if self._method.samples is not None:
            return self._final(self._estimator.run())
        found, readings, tolerances = self._centred(self._estimator.toward(Tolerance(_LOOSE)))
        if not self._tolerance:
            if self._statistic.name == "quantile":
                self._centre_for_budget(found)
            found = self._estimator.finish(Tolerance())
            return self._final(replace(found, warnings=found.warnings + [_OFF_CENTRE] * self._off_centre))
        confirmed, stalls = False, np.zeros(len(readings))
        for _ in range(_MOST_STAGES):
            errors, wholes = np.transpose([(each.error, each.whole_error) for each in readings])
            missed = wholes > tolerances
            if found.cause or (confirmed and not missed.any()):
                return self._final(found)
            if hopeless := self._hopeless(readings, missed, stalls):
                return self._final(replace(found, at_fault=hopeless[0], cause=hopeless[1]))
            self._progress.line(
                f"error {wholes[(wholes / tolerances).argmax()]:.1e} "
                f"with {len(found.levels)} levels and {self.statistics.steps:.1e} steps"
            )
            aims = np.maximum(tolerances, np.nan_to_num(errors, posinf=0) / _TIGHTEN)
            aims *= _SHORT ** (confirmed * missed * (1 + stalls))
            last, goal = bool((aims <= tolerances).all()), self._goal(readings, aims)
            reached = self._estimator.finish(goal) if last else self._estimator.toward(goal)
            found, readings, tolerances = self._centred(reached)
            confirmed, stuck = last and found is reached, [each.error for each in readings] > _STUCK * errors
            stalls = (stalls + 1) * (missed & stuck & (found is reached))
        return self._final(replace(found, cause="its error did not settle; ask for a larger tolerance"))

    def _centre_for_budget(self, found: Estimate) -> None:
        """A quantile's centre and smoothing must suit the error that the budget will reach, or they add an error that
        is not counted. A small share of it is spent to foresee that error, and to find the centre."""
        budget, at_first = self._method.budget or 0, self.statistics.steps
        for _ in range(_MOST_STAGES):
            if (before := self.statistics.steps) > _FORESIGHT * budget or found.cause:
                break
            aims = np.clip(found.errors.reshape(2, -1) / 2 + [[0], [_LOOSE]], 1e-150, _LOOSE)
            found = self._estimator.toward(Tolerance(aims.ravel().tolist()))
            if self.statistics.steps == before:
                break
        if (steps := self.statistics.steps) == at_first or steps > budget / 2:
            return
        readings, tolerances = self._read(found)
        errors, shifts, scales = np.transpose([(each.error, each.shift, each.scale) for each in readings])
        rate = 1 if self._method.estimator == "mlqmc" else 1 / 2  # the fastest at which its error falls with the steps
        foreseen = errors * ((steps - self._spent) / (budget - steps)) ** rate
        self._foreseen = np.where(foreseen > 0, np.minimum(foreseen, tolerances), tolerances)
        self._scales, self._doubts = scales, np.array([each.shift_error for each in readings])
        self._centred(self._move(shifts, self._foreseen))

    def _hopeless(self, readings: list[Reading], missed: Mask, stalls: Floats) -> tuple[int, str] | None:
        """A quantity that no number of samples would bring within its tolerance, and why."""
        searched = self.statistics.steps >= SEARCH_STEPS / (10 if self._base.black_box else 1)
        searched |= max(level.samples for level in self.statistics.records) * self._statistic.tail >= _IN_THE_TAIL
        if not searched or self._method.budget:
            return None
        for k in np.flatnonzero(missed).tolist():
            if self._tolerance.absolute is None and abs(readings[k].value) < 3 * readings[k].error:
                return k, "cannot be told from zero, so no relative tolerance can be met; give a tolerance too"
            if stalls[k] >= _STALLS and self._statistic.name == "quantile":
                return k, "lies in a gap of the distribution, where it is not well defined; ask for another level"
        return None

    def plan_goal(self) -> Tolerance:
        """What E[Y] and the companions must be found to, as far as a pilot tells."""
        _, readings, tolerances = self._centred(self._estimator.toward(Tolerance(_LOOSE)))
        return self._goal(readings, tolerances) if self._tolerance else Tolerance()

    def _final(self, found: Estimate) -> Estimate:
        (readings, _), self._last = self._read(found), self._sampled(found)
        values, errors, gains = np.transpose([(each.value, each.whole_error, each.gain) for each in readings])
        errors = np.where(np.isfinite(found.errors.reshape(2, -1)).all(axis=0), errors, np.inf)
        tolerances = self._tolerance.of(np.abs(values), self._base.times) if self._tolerance else None
        at_fault = None if found.at_fault is None else found.at_fault % len(values)
        bias = gains * found.bias[: len(values)]
        return replace(found, values=values, errors=errors, tolerances=tolerances, bias=bias, at_fault=at_fault)

    def arrays(self) -> dict[str, Floats]:
        """After `run`: the distribution functions, and what a later run needs to go on with the same samples."""
        sampler, centres, rows = self.statistics.sampler, self._centres, []
        assert isinstance(sampler, InfluenceSampler)
        finest = self.statistics.levels[-1:]
        for k, sampled in enumerate(self._last):
            last = [sampler.histograms(level.sums)[k] for level in finest if level.coupled]
            edges, values, errors = banded(sampled, Distribution.of(last))
            rows.append([centres.places[k] + centres.units[k] * EDGES[edges], values, errors])
        arrays = dict(zip(("cdf_points", "cdf", "cdf_errors"), np.transpose(rows, (1, 0, 2)), strict=True))
        return arrays | {
            "ledger_centres": np.array([centres.places, centres.units, centres.reaches, centres.widths]),
            "ledger_skipped": np.array([centres.skipped]),
        }
