"""A statistic as a mean: that of its influence function Y, about a centre c that is near the right one.

    variance:  Y = (P - c)^2,                     and then Var = E[Y] - (E[P] - c)^2, for c near the mean;
    quantile:  Y = 1 if P <= c,                   so E[Y] = F(c), for c near the quantile q;
    CVaR:      Y = max(P - c, 0) / (1 - level),   and then CVaR = c + E[Y] + the integral of (F - level) / (1 - level)
                                                  from c to q (Rockafellar and Uryasev).

The estimators bound the error of E[Y] as they do that of any mean. Histograms give F, and so the step from c to q.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from solvers import checks
from solvers.arrays import Floats
from solvers.errors import InputError
from solvers.models.sampler import Extremes, LevelSampler, Noise, Report, Sample
from solvers.models.statistics import smoothing
from solvers.models.statistics.histograms import BINS, histograms

_RAREST = 1e-5  # the share of the samples beyond a quantile
_IN_THE_TAIL = 20  # samples of a pilot
_INHERITED = (
    "refinement weak_order least_order independent quasi batch_cost batch_samples lanes black_box guessed_cost measured"
)


@dataclass(frozen=True)
class Statistic:
    """What is wanted of each quantity. A quantile and a CVaR are at a `level`."""

    name: str = "mean"
    level: float | None = None

    def __post_init__(self) -> None:
        checks.choice("quantity.statistic", self.name, ("mean", "variance", "quantile", "cvar"))
        if self.name in ("mean", "variance"):
            if self.level is not None:
                raise InputError("quantity.level", 'needs statistic = "quantile" or "cvar"')
        elif self.level is None:
            raise InputError("quantity.level", f"is missing; a {self.name} needs one, such as 0.95")
        elif not _RAREST * 0.999 < checks.finite("quantity.level", self.level) < 1 - _RAREST * 0.999:
            reason = f"is a probability from {_RAREST:g} to {1 - _RAREST:g}, so write 0.95 for 95%"
            raise InputError("quantity.level", f"{reason}; got {self.level!r}")

    @property
    def probability(self) -> float:
        return 0.5 if self.level is None else self.level

    @property
    def tail(self) -> float:
        """The share of the samples on the rarer side of the centre."""
        return min(self.probability, 1 - self.probability)

    def pilot(self, sampler: LevelSampler) -> int:
        """Samples that are enough for a first look."""
        return max(sampler.pilot, math.ceil(_IN_THE_TAIL / self.tail))

    def named(self, mean: str) -> str:
        """From the name of a quantity's mean."""
        symbol = {"variance": "Var", "quantile": f"Q_{self.level}", "cvar": f"CVaR_{self.level}"}[self.name]
        return symbol + (mean[1:] if mean.startswith("E[") else f"[{mean.removeprefix('mean ')}]")


@dataclass(frozen=True)
class Centres:
    """For each quantity: the `places` c; the `units` of the histograms; the `reaches` of the companions; and the
    `widths` to which a quantile's corrections are smoothed.

    So many of the model's levels are `skipped`, as their bias is more than the spread of their samples.
    """

    places: Floats
    units: Floats
    reaches: Floats
    widths: Floats
    skipped: int


class InfluenceSampler(LevelSampler):
    """The quantities are Y for each of the `base` sampler's, and then a companion for each: P - c.

    The variance needs its mean. For the others it is cut off at its reach, and shows a bias that Y cannot: one that
    moves a narrow distribution by more than its own width. `spent` are the steps of the run before these samples.
    """

    migrates = False

    def __init__(self, base: LevelSampler, statistic: Statistic, centres: Centres, spent: float) -> None:
        vars(self).update({name: getattr(base, name) for name in _INHERITED.split()})
        self._base, self._statistic, self._centres, self._spent = base, statistic, centres, spent
        self._count, self.pilot = len(centres.places), statistic.pilot(base)
        self.skipped, self.precise_to = centres.skipped, base.precise_to / base.refinement**centres.skipped
        self.finest, self.unstable_levels = base.finest - self.skipped, max(base.unstable_levels - self.skipped, 0)
        self.summed = base.summed + self._count * (3 * BINS + 1)
        self.signature = (
            *base.signature,
            *centres.places,
            *centres.units,
            *centres.reaches,
            *centres.widths,
            self.skipped,
        )

    def prepare(self) -> float:
        return self._spent

    def cost(self, level: int, coupled: bool) -> float:
        return self._base.cost(self.skipped + level, coupled)

    def coordinates(self, level: int) -> float:
        return self._base.coordinates(self.skipped + level)

    def sample(self, level: int, noise: Noise, coupled: bool) -> tuple[Floats, Floats | None]:
        return self.sample_with_sums(level, noise, coupled)[:2]

    def sample_with_sums(self, level: int, noise: Noise, coupled: bool) -> Sample:
        fine, coarse, sums = self._base.sample_with_sums(self.skipped + level, noise, coupled)
        if len(fine) != self._count:  # which the estimator reports, or drops as failed
            return Sample(fine, coarse, np.zeros(self.summed))
        offsets = [each - self._centres.places[:, None] for each in (fine, coarse) if each is not None]
        values = [self._influence(each, coupled) for each in offsets]
        if not math.isfinite(sum(each.sum() for each in values)):
            good = np.all([np.isfinite(each).all(axis=0) for each in values], axis=0)
            offsets = [each[:, good] for each in offsets]
        places = [each / self._centres.units[:, None] for each in offsets]
        counts = histograms(places[0], places[1] if coupled else None)
        slopes, widths = np.zeros(self._count), self._centres.widths
        if coupled and (smooth := widths > 0).any():
            upper, lower = (smoothing.density(each[smooth] / widths[smooth, None]).sum(axis=1) for each in offsets)
            slopes[smooth] = (upper - lower) / widths[smooth]
        return Sample(values[0], values[1] if coupled else None, np.concatenate([sums, slopes, counts.ravel()]))

    def _influence(self, offsets: Floats, coupled: bool) -> Floats:
        if self._statistic.name == "variance":
            return np.concatenate([offsets**2, offsets])
        reaches = self._centres.reaches[:, None]
        near = np.minimum(np.maximum(offsets, -reaches), reaches)
        if self._statistic.name == "quantile":
            values = np.concatenate([offsets <= 0, near])
            if coupled and len(smooth := np.flatnonzero(widths := self._centres.widths)):
                values[smooth] = smoothing.below(offsets[smooth] / widths[smooth, None])
            return values
        return np.concatenate([np.maximum(offsets, 0) / (1 - self._statistic.probability), near])

    def histograms(self, sums: Floats) -> Floats:
        """A level's, (quantities, 3, BINS)."""
        return sums[self._base.summed + self._count :].reshape(3, self._count, BINS).transpose(1, 0, 2)

    def slopes(self, sums: Floats) -> Floats:
        """The sum over a level's samples of their smoothed corrections' derivatives with respect to c."""
        return sums[self._base.summed :][: self._count]

    def extremes(self, quantities: int) -> Extremes:
        ones, reaches = np.ones(self._count), self._centres.reaches
        base, sharp = self._base.extremes(self._count), self._centres.widths == 0
        if self._statistic.name == "quantile":
            jumping = sharp | (False if base.jumps is None else base.jumps > 0)
            unknown = base.jumps is None and not jumping.any()
            return Extremes.within(np.append(ones, 0 * ones), None if unknown else np.append(jumping, 0 * ones))
        if self._statistic.name == "variance":
            sizes, ranges = base.sizes**2, base.ranges**2
            jumps = None if base.jumps is None else base.jumps * (base.jumps + 2 * reaches)
        else:
            gain = 1 / (1 - self._statistic.probability)
            sizes, ranges, jumps = (
                gain * base.sizes,
                gain * base.ranges,
                None if base.jumps is None else gain * base.jumps,
            )
        jumps = None if jumps is None else np.append(jumps, 0 * ones)
        return Extremes(base.chances, np.hstack([sizes, 0 * base.sizes]), np.append(ranges, 0 * ones), jumps)

    def examples(self, level: int, count: int) -> Floats:
        """None, as the distribution function says more."""
        return np.empty((0, count))

    def report(self, estimate: Floats, errors: Floats, coarsest: int) -> Report:
        """Of the statistics, one for each of the base's quantities."""
        report, statistic = self._base.report(estimate, errors, self.skipped + coarsest), self._statistic
        details = {"statistic": statistic.name, **({"level": statistic.level} if statistic.level else {})}
        return replace(report, names=list(map(statistic.named, report.names)), details=report.details | details)

    def arrays_from_sums(self, sums: Sequence[Floats]) -> dict[str, Floats]:
        return self._base.arrays_from_sums([each[: self._base.summed] for each in sums])

    def advice(self) -> str:
        return self._base.advice()
