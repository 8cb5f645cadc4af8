"""The centres that a statistic's samples are taken about: how they are chosen, judged and moved.

A statistic is found through the mean of an influence function Y, built about a centre for each quantity; see
`solvers/models/statistics/sampler.py`. An estimate has the means of all Y, and then those of their companions. Y
changes with the centre, so new centres give up all samples so far. A scale is the deviation of one sample's influence
on a centre. Every array has an entry for each quantity, unless it is part of an estimate.

For a quantity P with the centre c, Y is (P - c)^2 for a variance, the indicator of P <= c for a quantile, and max(P
- c, 0) / (1 - p) for a CVaR at the probability p. The *companion* is P - c, which for the last two is cut off at a
*reach* from c. A centre's *place* is c itself, its *unit* is the length in which histograms measure P - c, and its
*width* is the distance over which an indicator is smoothed, or zero.

A *reading* is one quantity's statistic, with its error and the *shift* that its centre should make. Its *gain* turns
an error of E[Y] into one of the statistic. The *tail* is the share of the samples on the rarer side of a quantile.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace

import numpy as np

from pdd.multilevel.distribution.pilot import Pilot
from pdd.multilevel.distribution.readings import Reading, Sampled, read
from pdd.multilevel.errors.rates import ROUNDING
from pdd.multilevel.estimators.base import Estimate, Estimator
from pdd.multilevel.estimators.stage import least_sizes
from pdd.multilevel.settings import MultilevelMethod
from pdd.multilevel.statistics import LevelStatistics
from pdd.multilevel.worker import LevelWorker
from pdd.sampling.pool import WorkerPool
from solvers.arrays import Floats, Mask
from solvers.models.sampler import LevelSampler
from solvers.models.statistics.floors import TINY_ERROR
from solvers.models.statistics.sampler import Centres, InfluenceSampler, Statistic
from solvers.models.statistics.smoothing import widest
from solvers.models.tolerance import Tolerance

# Any estimate meets this tolerance, and its square does not overflow.
LOOSE = 1e100

# This makes the records of the levels, and an estimator, for the sampler that the workers hold. Its argument is the
# stored samples to go on from, if any.
Begin = Callable[[Mapping[str, Floats]], tuple[LevelStatistics, Estimator]]


@dataclass(frozen=True)
class _Sizing:
    """The lengths that go with a centre. The values were chosen by trial, and a checkpoint's samples depend on them.

    `most_narrowing`, `reach_tolerances`, `reach_shifts` and `narrowest_width` may not change: a stored checkpoint
    resumes by repeating its run's decisions, and would lose its samples if those differed.
    """

    # With no tolerance, the bins are sized as if it were this share of the scale, or for a variance of its square...
    assumed_tolerance: float = 1e-2
    # ...but no less than this share of the statistic, to stay clear of rounding. Without it, runs on a constant ended
    # with needless warnings.
    least_assumed_tolerance: float = 1e-12
    # A variance's histograms only draw the distribution, and take so many units to a deviation.
    units_in_deviation: float = 1000
    # Other units follow the tolerance. They are cut down to a smaller scale, but by no more than this factor.
    most_narrowing: float = 100
    # A unit is at least this share of the scale, so that the outermost bins lie beyond the samples (without which a
    # quantile to 1e-8, within a budget, erred 6 times as much)...
    least_unit_of_scale: float = 1e-6
    # ...and this share of the centre, to stay clear of rounding. Without it, a CVaR whose spread is only rounding erred
    # by 40 times its stated error.
    least_unit_of_centre: float = 1e-13
    # A companion is cut off no nearer than so many tolerances, so that it can still show too large a bias...
    reach_tolerances: float = 8
    # ...and no nearer than so many times the last move of its centre.
    reach_shifts: float = 4
    # Smoothing over less than this share of a unit would not show in the histograms, and is left out.
    narrowest_width: float = 1 / 4


@dataclass(frozen=True)
class _Moving:
    """When centres are given up. The values were chosen by trial.

    `roughness` and `widest` may not change: a stored checkpoint resumes by repeating its run's decisions, and would
    lose its samples if those differed.
    """

    # Smoothing may change a quantile by this share of its tolerance.
    roughness: float = 0.3
    # Smoothing that changes it by more is made so many times narrower.
    narrowing: float = 3
    # Smoothing is too wide beyond so many lengths of the tail.
    widest: float = 1.3
    # A statistic whose centres move so many times in a row is given up.
    most_moves: int = 16


_SIZING = _Sizing()
_MOVING = _Moving()


@dataclass(frozen=True)
class Assessment:
    """An `estimate` of the means, the `readings` of the statistics from it, and the `tolerances` on those.

    `off_centre` says that the centres were found at fault, and could not be replaced.
    """

    estimate: Estimate
    readings: list[Reading]
    tolerances: Floats
    off_centre: bool = False

    @property
    def errors(self) -> Floats:
        return np.array([reading.error for reading in self.readings])

    @property
    def whole_errors(self) -> Floats:
        """Each statistic's error, with the part that comes from the width of the histograms' bins."""
        return np.array([reading.whole_error for reading in self.readings])

    @property
    def gains(self) -> Floats:
        return np.array([reading.gain for reading in self.readings], dtype=float)

    @property
    def shifts(self) -> Floats:
        return np.array([reading.shift for reading in self.readings])

    @property
    def shift_errors(self) -> Floats:
        return np.array([reading.shift_error for reading in self.readings])

    @property
    def scales(self) -> Floats:
        return np.array([reading.scale for reading in self.readings])


class Centring:
    """Holds the present centres and the samples about them. The first are an `earlier` result's, or a pilot's.

    Attributes:
        model: The sampler of the quantities themselves.
        centres: The present centres.
        statistics: The samples about them.
        estimator: The estimator that draws those.
        spent: The steps that the run took before these centres.
    """

    centres: Centres
    statistics: LevelStatistics
    estimator: Estimator

    def __init__(
        self,
        pool: WorkerPool[LevelWorker],
        statistic: Statistic,
        method: MultilevelMethod,
        tolerance: Tolerance,
        *,
        seed: int,
        begin: Begin,
        earlier: Mapping[str, Floats],
    ) -> None:
        self.statistic = statistic
        self.method = method
        self.tolerance = tolerance
        self._pool = pool
        self._begin = begin
        self.spent: float = pool.each(LevelWorker.prepare)[0]
        self.model: LevelSampler = pool.own(lambda worker: worker.sampler)
        self._smoothing: Floats | float = 1.0  # the share of the usual width that each quantity has proved to allow
        self._foreseen: Floats | float = np.inf  # the errors that a budget without a tolerance will reach

        if "ledger_centres" in earlier:
            places, units, reaches, widths = earlier["ledger_centres"]
            centres = Centres(places, units, reaches, widths, skipped=int(earlier["ledger_skipped"][0]))
            self._scales = reaches
        else:
            pilot = Pilot(pool, statistic, method, seed)
            skipped = pilot.first_level(tolerance)
            look = pilot.look(skipped)
            self.spent += pilot.steps
            self._scales = look.scales
            zeros = np.zeros_like(look.scales)
            tolerances = self._tolerances(look.values, errors=zeros, scales=look.scales)
            centres = self._centres_at(look.centres, tolerances, shifts=zeros, skipped=skipped)
        self._centre_errors = np.full(len(centres.places), np.inf)  # as the estimate that chose the centres had them
        self._sample_about(centres, earlier)

    def to_arrays(self) -> dict[str, Floats]:
        """Return what a later run needs to take the same centres."""
        centres = self.centres
        return {
            "ledger_centres": np.array([centres.places, centres.units, centres.reaches, centres.widths]),
            "ledger_skipped": np.array([centres.skipped]),
        }

    @property
    def sampler(self) -> InfluenceSampler:
        sampler = self.statistics.sampler
        assert isinstance(sampler, InfluenceSampler)
        return sampler

    def _sample_about(self, centres: Centres, earlier: Mapping[str, Floats]) -> None:
        """Set the workers to sample about these centres, with new records that take over any `earlier` samples."""
        self.centres = centres
        self._pool.run(LevelWorker.sample_influence, self.statistic, centres, self.spent)
        self.statistics, self.estimator = self._begin(earlier)

    def _tolerances(self, values: Floats, errors: Floats, scales: Floats) -> Floats:
        """Return the tolerances on statistics with these values and errors. If the user gave none, some are assumed."""
        if self.tolerance:
            sizes = least_sizes(values, np.nan_to_num(errors, posinf=0))
            return np.maximum(self.tolerance.of(sizes, self.model.times), ROUNDING * np.abs(values) + TINY_ERROR)
        typical = scales**2 if self.statistic.name == "variance" else scales
        assumed = np.minimum(_SIZING.assumed_tolerance * typical, self._foreseen)
        return np.maximum(assumed, _SIZING.least_assumed_tolerance * np.abs(values) + TINY_ERROR)

    def _centres_at(self, places: Floats, tolerances: Floats, shifts: Floats, skipped: int) -> Centres:
        """Size the bins, companions and smoothing of centres at these `places`, which have just moved by `shifts`.

        `skipped` is the number of the model's first levels that are left out.
        """
        scales = self._scales
        least_units = np.maximum(_SIZING.least_unit_of_centre * np.abs(places), TINY_ERROR)
        widths = np.zeros_like(scales)
        if self.statistic.name == "variance":
            units = np.maximum(scales, np.sqrt(tolerances)) / _SIZING.units_in_deviation
            return Centres(places, np.maximum(units, least_units), reaches=scales, widths=widths, skipped=skipped)

        units = tolerances
        if self.statistic.name == "cvar":  # which magnifies an error in the histograms by 1 / (1 - level)
            units = tolerances * (1 - self.statistic.probability)
        units = np.minimum(units, np.maximum(scales, units / _SIZING.most_narrowing))
        units = np.max([units, _SIZING.least_unit_of_scale * scales, least_units], axis=0)
        reaches = np.max([scales, _SIZING.reach_tolerances * tolerances, _SIZING.reach_shifts * np.abs(shifts)], axis=0)
        if self.statistic.name == "quantile":
            widths = widest(self._tail_lengths(scales), tolerances) * self._smoothing
            widths = np.where(widths > _SIZING.narrowest_width * units, widths, 0)
        return Centres(places, units, reaches, widths, skipped)

    def _tail_lengths(self, scales: Floats) -> Floats:
        """Return the tail's share t over the density f at each quantile, from its scale sqrt(t (1 - t)) / f."""
        tail = self.statistic.tail
        return scales * (tail / (1 - tail)) ** 0.5

    def sampled(self, estimate: Estimate) -> list[Sampled]:
        """Sort an estimate about the present centres by quantity."""
        centres = self.centres
        means, companions = estimate.values.reshape(2, -1)
        errors, companion_errors = estimate.errors.reshape(2, -1)
        histograms = [self.sampler.histograms(level.sums) for level in estimate.levels]
        slopes = np.sum([self.sampler.slopes(level.sums) / level.samples for level in estimate.levels], axis=0)
        return [
            Sampled(
                mean=means[k],
                error=errors[k],
                companion=companions[k],
                companion_error=companion_errors[k],
                histograms=[of_level[k] for of_level in histograms],
                slope=slopes[k],
                centre=centres.places[k],
                unit=centres.units[k],
                reach=centres.reaches[k],
                width=centres.widths[k],
            )
            for k in range(len(means))
        ]

    def assess(self, estimate: Estimate) -> Assessment:
        """Read the statistics from an estimate about the present centres."""
        readings = [read(self.statistic, sampled) for sampled in self.sampled(estimate)]
        values, errors, scales = np.transpose([(reading.value, reading.error, reading.scale) for reading in readings])
        return Assessment(estimate, readings, self._tolerances(values, errors, scales))

    def first_estimate(self, levels: int = 0) -> Estimate:
        """Return an estimate from as few samples as the estimator accepts, on at least so many `levels`."""
        return self.estimator.toward(Tolerance(LOOSE), levels)

    def centred(self, estimate: Estimate) -> Assessment:
        """Assess this estimate; or, if it finds fault with its centres, a first estimate about better ones."""
        for _ in range(_MOVING.most_moves):
            assessment = self.assess(estimate)
            rough = self._smoothing_fails(assessment)
            faulty = rough | self._badly_placed(assessment)
            trusted = self._trusted(assessment)
            if not (faulty & trusted).any():
                return assessment
            cause = estimate.cause or self._lack_of_budget()
            if cause:
                return self._stranded(assessment, faulty & trusted, cause)
            self._centre_errors = np.where(trusted, assessment.shift_errors, self._centre_errors)
            self._scales = np.where(trusted, assessment.scales, self._scales)
            self._smoothing = self._smoothing / np.where(rough & trusted, _MOVING.narrowing, 1)
            estimate = self._move(np.where(trusted, assessment.shifts, 0), assessment.tolerances)
        unsettled = replace(
            estimate,
            errors=estimate.errors + np.inf,
            cause="keeps moving as samples are added; ask for a larger tolerance",
            at_fault=int(faulty.argmax()),
        )
        return replace(self.assess(estimate), estimate=unsettled, off_centre=True)

    def centred_for(self, assessment: Assessment, errors: Floats) -> Assessment:
        """Move to the centres that this `assessment` found, sized for the `errors` that a budget will reach."""
        self._foreseen = errors
        self._scales = assessment.scales
        self._centre_errors = assessment.shift_errors
        return self.centred(self._move(assessment.shifts, errors))

    def _smoothing_fails(self, assessment: Assessment) -> Mask:
        """Return whether smoothing has clearly moved each quantile by more than its share of the tolerance."""
        allowed_changes = _MOVING.roughness * assessment.tolerances / np.maximum(assessment.gains, TINY_ERROR)
        pairs = zip(self.sampled(assessment.estimate), allowed_changes, strict=True)
        return np.array([sampled.smoothing_fails(allowed) for sampled, allowed in pairs])

    def _badly_placed(self, assessment: Assessment) -> Mask:
        """Return whether each centre is too far off, or its bins or its smoothing are too wide."""
        pairs = zip(assessment.readings, assessment.tolerances, strict=True)
        off = np.array([reading.needs_centring(tolerance) for reading, tolerance in pairs])
        return off | (self.centres.widths > _MOVING.widest * self._tail_lengths(assessment.scales))

    def _trusted(self, assessment: Assessment) -> Mask:
        """Return whether each reading may move its centre. A rough one must not undo what a better one chose."""
        no_rougher = assessment.shift_errors <= np.maximum(self._centre_errors, assessment.tolerances)
        return no_rougher | (assessment.errors <= assessment.tolerances)

    def _lack_of_budget(self) -> str | None:
        """Return a cause to stop, if the rest of a budget could not replace the samples that new centres give up."""
        budget = self.method.budget
        steps = self.statistics.steps
        if budget and budget - steps < steps - self.spent:
            return f"too little of the budget of {budget:g} steps is left to go on; raise method.budget"
        return None

    def _stranded(self, assessment: Assessment, faulty: Mask, cause: str) -> Assessment:
        """Return the assessment with a `cause` to stop, although some of its centres are `faulty`.

        An error within the tolerance is not believed about a faulty centre, and is made infinite.
        """
        errors = assessment.estimate.errors
        if self.tolerance:
            unproved = faulty & (assessment.whole_errors <= assessment.tolerances)
            errors = np.where(np.tile(unproved, 2), np.inf, errors)
        return replace(assessment, estimate=replace(assessment.estimate, errors=errors, cause=cause), off_centre=True)

    def _move(self, shifts: Floats, tolerances: Floats) -> Estimate:
        """Give up the samples, move the centres by `shifts`, and return a first estimate on as many levels."""
        self.spent = self.statistics.steps
        levels = len(self.statistics.levels)
        centres = self._centres_at(self.centres.places + shifts, tolerances, shifts, self.centres.skipped)
        self._sample_about(centres, earlier={})
        return self.first_estimate(levels)
