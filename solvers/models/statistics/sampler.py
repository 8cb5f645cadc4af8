"""A statistic of P as a mean: that of its influence function Y, about a centre c that is near the right one.

    variance:  Y = (P - c)^2,                     and then Var = E[Y] - (E[P] - c)^2, for c near the mean;
    quantile:  Y = 1 if P <= c,                   so E[Y] = F(c), for c near the quantile q;
    CVaR:      Y = max(P - c, 0) / (1 - level),   and then CVaR = c + E[Y] + the integral of (F - level) / (1 - level)
                                                  from c to q (Rockafellar and Uryasev).

F is the distribution function of P. The estimators bound the error of E[Y] as they do that of any mean. Histograms give
F, and so the step from c to q.

Each Y has a companion, P - c, whose mean is estimated too. The variance needs that mean. For the other statistics the
companion is cut off at a reach from c. It shows a bias that Y cannot: one that moves a narrow distribution by more than
its own width.

In the formulas above and in `Statistic`, the level is a probability. In the sampler's methods it is the number of a
resolution. A *correction* is a fine value less the coarse one from the same noise. A *step* of cost is the base model's
unit of work.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from solvers import checks
from solvers.arrays import Floats
from solvers.errors import InputError
from solvers.models.sampler import Extremes, LevelSampler, Noise, Report, Sample
from solvers.models.statistics import smoothing
from solvers.models.statistics.histograms import BINS, HISTOGRAMS, histograms

# A pilot is to have so many samples beyond the quantile. Chosen by trial.
_PILOT_SAMPLES_IN_TAIL = 20
# The least share of the samples beyond a quantile. The pilot keeps all of its samples, which are then 2e6.
_RAREST = 1e-5
# A level is compared with this in place of _RAREST, so that rounding does not refuse 0.99999.
_RAREST_ACCEPTED = 0.999 * _RAREST


@dataclass(frozen=True)
class Statistic:
    """What is wanted of each quantity: its "mean", "variance", "quantile" or "cvar". The last two are at a `level`."""

    name: str = "mean"
    level: float | None = None

    def __post_init__(self) -> None:
        checks.choice("quantity.statistic", self.name, ("mean", "variance", "quantile", "cvar"))
        if self.name in ("mean", "variance"):
            if self.level is not None:
                raise InputError("quantity.level", 'needs statistic = "quantile" or "cvar"')
        elif self.level is None:
            raise InputError("quantity.level", f"is missing; a {self.name} needs one, such as 0.95")
        elif not _RAREST_ACCEPTED < checks.finite("quantity.level", self.level) < 1 - _RAREST_ACCEPTED:
            reason = f"is a probability from {_RAREST:g} to {1 - _RAREST:g}, so write 0.95 for 95%"
            raise InputError("quantity.level", f"{reason}; got {self.level!r}")

    @property
    def probability(self) -> float:
        """The level, or one half for a statistic that has none."""
        return 0.5 if self.level is None else self.level

    @property
    def tail(self) -> float:
        """The share of the samples on the rarer side of the centre."""
        return min(self.probability, 1 - self.probability)

    def pilot(self, sampler: LevelSampler) -> int:
        """Return a number of samples that is enough for a first look."""
        return max(sampler.pilot, math.ceil(_PILOT_SAMPLES_IN_TAIL / self.tail))

    def named(self, name_of_mean: str) -> str:
        """Turn the name of a quantity's mean, such as "E[S]" or "mean flux", into that of this statistic: "Var[S]"."""
        symbol = {"variance": "Var", "quantile": f"Q_{self.level}", "cvar": f"CVaR_{self.level}"}[self.name]
        if name_of_mean.startswith("E["):
            return symbol + name_of_mean.removeprefix("E")
        return f"{symbol}[{name_of_mean.removeprefix('mean ')}]"


@dataclass(frozen=True)
class Centres:
    """What the influence functions are built about. The arrays have an entry for each quantity, in its own units.

    Attributes:
        places: The centres c.
        units: The lengths in which the histograms measure P - c.
        reaches: The distances from c at which the companions are cut off.
        widths: The distances from c over which a quantile's corrections are smoothed. Zero is for no smoothing.
        skipped: How many of the model's first levels are left out, as their bias is more than their samples' spread.
    """

    places: Floats
    units: Floats
    reaches: Floats
    widths: Floats
    skipped: int


class InfluenceSampler(LevelSampler):
    """Samples Y for each quantity of the `base` sampler, and after those a companion for each.

    Its sums are, end to end: those of the base, each quantity's slope, and the histograms. `spent` are the steps that
    the run took before these samples.
    """

    migrates = False

    def __init__(self, base: LevelSampler, statistic: Statistic, centres: Centres, spent: float) -> None:
        self._base = base
        self._statistic = statistic
        self._centres = centres
        self._spent = spent
        self._count = len(centres.places)

        self.refinement = base.refinement
        self.weak_order = base.weak_order
        self.least_order = base.least_order
        self.independent = base.independent
        self.quasi = base.quasi
        self.batch_cost = base.batch_cost
        self.batch_samples = base.batch_samples
        self.lanes = base.lanes
        self.black_box = base.black_box
        self.guessed_cost = base.guessed_cost
        self.measured = base.measured

        # Level 0 here is level `skipped` of the base.
        self.skipped = centres.skipped
        self.finest = base.finest - self.skipped
        self.unstable_levels = max(base.unstable_levels - self.skipped, 0)
        self.precise_to = base.precise_to / base.refinement**self.skipped

        self.pilot = statistic.pilot(base)
        self.summed = base.summed + self._count * (1 + HISTOGRAMS * BINS)
        self.signature = (
            *base.signature,
            *centres.places,
            *centres.units,
            *centres.reaches,
            *centres.widths,
            self.skipped,
        )

    def prepare(self) -> float:
        """Return the steps that were spent before these samples. The base is already prepared."""
        return self._spent

    def cost(self, level: int, coupled: bool) -> float:
        return self._base.cost(self.skipped + level, coupled)

    def coordinates(self, level: int) -> float:
        return self._base.coordinates(self.skipped + level)

    def sample(self, level: int, noise: Noise, coupled: bool) -> tuple[Floats, Floats | None]:
        """Return Y and the companions, (2 quantities, noise.size): fine, and coarse if `coupled` or else None."""
        fine, coarse, _ = self.sample_with_sums(level, noise, coupled)
        return fine, coarse

    def sample_with_sums(self, level: int, noise: Noise, coupled: bool) -> Sample:
        """Return what `sample` does, with the base's sums, the slopes and the histograms of these samples."""
        fine, coarse, base_sums = self._base.sample_with_sums(self.skipped + level, noise, coupled)
        if len(fine) != self._count:  # which the estimator reports, or drops as failed
            return Sample(fine, coarse, np.zeros(self.summed))
        centres = self._centres.places[:, None]
        units = self._centres.units[:, None]

        fine_offsets = fine - centres
        fine_influence = self._influence(fine_offsets, coupled)
        if coarse is None:
            (fine_offsets,) = _without_failures([fine_offsets], [fine_influence])
            coarse_influence = None
            slopes = np.zeros(self._count)
            counts = histograms(fine_offsets / units, None)
        else:
            coarse_offsets = coarse - centres
            coarse_influence = self._influence(coarse_offsets, coupled)
            fine_offsets, coarse_offsets = _without_failures(
                [fine_offsets, coarse_offsets], [fine_influence, coarse_influence]
            )
            slopes = self._summed_slopes(fine_offsets, coarse_offsets)
            counts = histograms(fine_offsets / units, coarse_offsets / units)
        return Sample(fine_influence, coarse_influence, np.concatenate([base_sums, slopes, counts.ravel()]))

    def _influence(self, offsets: Floats, coupled: bool) -> Floats:
        """Return Y and the companions, (2 quantities, samples), from P - c. Only `coupled` indicators are smoothed."""
        if self._statistic.name == "variance":
            return np.concatenate([offsets**2, offsets])
        reaches = self._centres.reaches[:, None]
        companions = np.minimum(np.maximum(offsets, -reaches), reaches)
        if self._statistic.name == "cvar":
            return np.concatenate([np.maximum(offsets, 0) / (1 - self._statistic.probability), companions])
        values = np.concatenate([offsets <= 0, companions])
        widths = self._centres.widths
        if coupled and widths.any():
            smoothed = np.flatnonzero(widths)
            values[smoothed] = smoothing.below(offsets[smoothed] / widths[smoothed, None])
        return values

    def _summed_slopes(self, fine_offsets: Floats, coarse_offsets: Floats) -> Floats:
        """Add up the derivatives of the smoothed corrections with respect to c. Sharp ones are given zero."""
        slopes = np.zeros(self._count)
        smoothed = self._centres.widths > 0
        if smoothed.any():
            widths = self._centres.widths[smoothed]
            fine_sum = smoothing.density(fine_offsets[smoothed] / widths[:, None]).sum(axis=1)
            coarse_sum = smoothing.density(coarse_offsets[smoothed] / widths[:, None]).sum(axis=1)
            slopes[smoothed] = (fine_sum - coarse_sum) / widths
        return slopes

    def slopes(self, sums: Floats) -> Floats:
        """Return, from a level's sums, the summed derivatives of its smoothed corrections with respect to c."""
        start = self._base.summed
        return sums[start : start + self._count]

    def histograms(self, sums: Floats) -> Floats:
        """Return, from a level's sums, its histograms as (quantities, HISTOGRAMS, BINS)."""
        start = self._base.summed + self._count
        return sums[start:].reshape(HISTOGRAMS, self._count, BINS).transpose(1, 0, 2)

    def extremes(self, quantities: int) -> Extremes:
        """Turn what the base knows of the rare values of P into the same for Y. The companions are given none."""
        base = self._base.extremes(self._count)
        of_companions = np.zeros(self._count)
        if self._statistic.name == "quantile":
            return self._extremes_of_indicators(base)
        if self._statistic.name == "variance":
            sizes = base.sizes**2
            ranges = base.ranges**2
            jumps = None if base.jumps is None else base.jumps * (base.jumps + 2 * self._centres.reaches)
        else:
            gain = 1 / (1 - self._statistic.probability)
            sizes = gain * base.sizes
            ranges = gain * base.ranges
            jumps = None if base.jumps is None else gain * base.jumps
        return Extremes(
            chances=base.chances,
            sizes=np.hstack([sizes, np.zeros_like(sizes)]),
            ranges=np.append(ranges, of_companions),
            jumps=None if jumps is None else np.append(jumps, of_companions),
        )

    def _extremes_of_indicators(self, base: Extremes) -> Extremes:
        """Give each indicator the range 1, and corrections that jump by 1 if it is sharp or if P itself jumps."""
        of_companions = np.zeros(self._count)
        ranges = np.append(np.ones(self._count), of_companions)
        jumping = self._centres.widths == 0
        if base.jumps is not None:
            jumping |= base.jumps > 0
        elif not jumping.any():
            return Extremes.within(ranges, jumps=None)
        return Extremes.within(ranges, jumps=np.append(np.where(jumping, 1.0, 0.0), of_companions))

    def examples(self, level: int, count: int) -> Floats:
        """Return no samples for a histogram, because the distribution function says more."""
        return np.empty((0, count))

    def report(self, estimate: Floats, errors: Floats, coarsest: int) -> Report:
        """Describe the statistics. `estimate` and `errors` have an entry for each of the base's quantities."""
        report = self._base.report(estimate, errors, self.skipped + coarsest)
        details: dict[str, Any] = {"statistic": self._statistic.name}
        if self._statistic.level:
            details["level"] = self._statistic.level
        names = [self._statistic.named(name) for name in report.names]
        return replace(report, names=names, details=report.details | details)

    def arrays_from_sums(self, sums: Sequence[Floats]) -> dict[str, Floats]:
        return self._base.arrays_from_sums([of_level[: self._base.summed] for of_level in sums])

    def advice(self) -> str:
        return self._base.advice()


def _without_failures(offsets: list[Floats], influences: list[Floats]) -> list[Floats]:
    """Leave out of the `offsets` each sample for which any of the `influences` is not finite. Columns are samples."""
    if math.isfinite(sum(values.sum() for values in influences)):
        return offsets
    good = np.all([np.isfinite(values).all(axis=0) for values in influences], axis=0)
    return [values[:, good] for values in offsets]
