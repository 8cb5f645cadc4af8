"""What the samples so far say of the bias and of the sampling error, on their own levels and on finer ones."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from pdd.multilevel.errors.bias import FASTEST, Corrections
from pdd.multilevel.errors.rare_events import RareEvents
from pdd.multilevel.errors.rates import Rate, variance_rate
from pdd.multilevel.levels import RARE, Level, Role
from pdd.multilevel.statistics import LevelStatistics
from solvers.arrays import Floats

_RELIABLE = 5  # events, for a variance that needs no help from the level below
_AHEAD = 12  # levels to which the model is extrapolated


@dataclass(frozen=True)
class Term:
    """The mean of N samples has the squared error `variance` / N + `lump` / N^2, for each quantity.

    The second part is for the rare samples that carry a variance: their number is itself uncertain by one or two.
    """

    variance: Floats
    lump: Floats
    cost: float

    def squared_error(self, level: Level) -> Floats:
        if level.replicates > 1:
            # Replicates that have met only a few events agree by chance, and not by their evenness.
            plain = self.variance / level.samples * (level.spread.events < _RELIABLE)
            return np.max([level.squared_error, plain, self.lump / level.samples**2], axis=0)
        return self.variance / level.samples + self.lump / level.samples**2


@dataclass(frozen=True)
class ErrorModel:
    """By level number: the `sizes` of the corrections' means, the `noise` in their samples' means, and the terms of the
    `corrections` and of the `values` alone. Levels below the first usable one are left out. The bias falls by `decay`
    from one level to the next.

    A size has two rows: a bound, and the part of that which stands out of the noise.
    """

    sizes: dict[int, Floats]
    noise: dict[int, Floats]
    corrections: dict[int, Term]
    values: dict[int, Term]
    decay: Floats
    fixed_bias: Floats | float
    sampled: int  # the finest level that has corrections
    alpha: Rate | None = None
    weighted_bias: Floats | None = None  # of the Richardson-Romberg estimate up to that level

    @classmethod
    def of(
        cls, statistics: LevelStatistics, first: int, deepest: int, events: RareEvents, richardson: bool
    ) -> "ErrorModel":
        """For an estimate that starts on level `first`. No level beyond `deepest` is needed."""
        sampler, lowest, levels = statistics.sampler, statistics.lowest, statistics.levels
        sampled, usable, refinement = max(len(levels) - 1, 0), levels[lowest + 1 :], float(sampler.refinement)
        beta = variance_rate(usable, sampler.refinement, statistics.quantities).pooled()
        shrink = refinement ** -np.clip(np.nan_to_num(beta.value), 0, 2 * FASTEST)
        corrections = _corrections(statistics, usable, first, shrink, events)
        noise = {level.number: np.sqrt(corrections[level.number].squared_error(level)) for level in usable}
        means = Corrections(usable, list(noise.values()), beta, events.switching > 0, sampler)
        alpha = means.alpha
        decay = refinement ** -(means.richardson_order(alpha) if richardson else means.weak_order(alpha))
        sizes = means.sizes(alpha, decay, first) or {sampled: np.full((2, len(decay)), np.inf)}
        last = min(max(sampled + _AHEAD, first), deepest)
        for number in range(sampled + 1, last + 1):
            sizes[number] = sizes[number - 1] * decay
            if before := corrections.get(number - 1):
                corrections[number] = Term(
                    before.variance * shrink,
                    np.maximum(before.lump * shrink, events.switching),
                    statistics.cost(number),
                )
        values = _values(statistics, first, last, events)
        weighted = _weighted_bias(statistics.terms(first, sampled), decay) if richardson and sampled > first else None
        return cls(sizes, noise, corrections, values, decay, sampler.fixed_bias, sampled, alpha, weighted)

    @classmethod
    def given(cls, constants: Mapping[str, float], statistics: LevelStatistics, deepest: int) -> "ErrorModel":
        """bias(L) = bias M^(-alpha L), V_0 = variance, and V_l = level_variance M^(-beta l)."""
        sampler, ones = statistics.sampler, np.ones(statistics.quantities)
        decay, shrink = (ones * float(sampler.refinement) ** -constants[name] for name in ("alpha", "beta"))
        sizes = {k: np.tile(constants["bias"] * decay**k * (1 / decay - 1), (2, 1)) for k in range(deepest + 1)}
        corrections = {k: Term(constants["level_variance"] * shrink**k, 0 * ones, sampler.cost(k, True)) for k in sizes}
        values = {0: Term(constants["variance"] * ones, 0 * ones, sampler.cost(0, False))}
        return cls(sizes, {}, corrections, values, decay, sampler.fixed_bias, 0)

    def bias(self, last: int, noise: Floats | float = 1.0) -> Floats:
        """Of an estimate that ends on this level, as it will seem when only this share of the `noise` is left."""
        if self.weighted_bias is not None:
            return self.weighted_bias * self.decay ** (2 * (last - self.sampled)) + self.fixed_bias
        tail = self.sizes[max(last, self.sampled)] * self.decay / (1 - self.decay)
        bound, firm = sum((self.sizes[k] for k in range(last + 1, self.sampled + 1)), tail)
        return (bound if np.all(noise == 1) else noise * bound + (1 - noise) * firm) + self.fixed_bias

    def terms(self, first: int, last: int) -> list[Term]:
        return [self.values[first], *(self.corrections[k] for k in range(first + 1, last + 1))]

    def weights(self, count: int) -> Floats:
        """Of so many terms in the estimate: (terms, quantities) or (terms, 1)."""
        return np.ones((count, 1)) if self.weighted_bias is None else romberg_weights(count, self.decay)

    def squared_errors(self, levels: Sequence[Level]) -> Floats:
        """The sampling errors of the estimate from these levels: (levels, quantities)."""
        pairs = zip(self.terms(levels[0].number, levels[-1].number), levels, strict=True)
        return self.weights(len(levels)) ** 2 * [term.squared_error(level) for term, level in pairs]

    def costs(self, first: int, last: int) -> Floats:
        return np.array([each.cost for each in self.terms(first, last)])

    def allocation(self, first: int, last: int, allowed: Floats) -> Floats:
        """Nearly the cheapest samples on these levels that keep each quantity's squared sampling error `allowed`.

        For the variances alone they would be N_l ~ (V_l / C_l)^(1/2), and for the lumps N_l ~ (W_l / C_l)^(1/3). The
        larger of the two are scaled to meet both together.
        """
        terms, costs = self.terms(first, last), self.costs(first, last)[:, None]
        shares = self.weights(len(terms)) ** 2
        variances, lumps = (shares * each / allowed for each in ([t.variance for t in terms], [t.lump for t in terms]))
        by_variance, by_lump = np.sqrt(variances / costs), np.cbrt(lumps / costs)
        by_variance, by_lump = (
            by_variance * (by_variance * costs).sum(axis=0),
            by_lump * np.sqrt((by_lump * costs).sum(axis=0)),
        )
        counts = np.maximum(np.maximum(by_variance, by_lump), 1e-30)
        linear, quadratic = (variances / counts).sum(axis=0), (lumps / counts**2).sum(axis=0)
        return (counts * (linear + np.sqrt(linear**2 + 4 * quadratic)) / 2).max(axis=1)


def _corrections(
    statistics: LevelStatistics, levels: Sequence[Level], first: int, shrink: Floats, events: RareEvents
) -> dict[int, Term]:
    """A variance may be small by chance, so each level is held to what the one below it has shown. The variances are
    expected to `shrink` from one to the next."""
    terms, variance, jump, period = dict[int, Term](), 0 * shrink, 0 * shrink, 0 * shrink
    for level in levels:
        spread, check = level.spread, statistics.find(level.number, Role.CHECK)
        guided = (level.number > first + 1) | (spread.events < _RELIABLE / 2)  # not by a level that was left out
        variance = np.maximum(spread.guarded, guided * shrink * np.minimum(variance, 2 * events.variance) / 2)
        # Rare jumps grow rarer, but hardly smaller. Too few samples to have met them say nothing against them.
        missed = (
            guided & ~events.smooth & (period > RARE) & (level.samples < _RELIABLE * period) & (spread.jump < jump / 8)
        )
        jump = np.where(missed, np.minimum(jump / 2, 8 * events.jump), spread.jump)
        period = np.where(missed, period * statistics.sampler.refinement, spread.kurtosis)
        distance = max(level.number - first, 1)
        fading = np.minimum(shrink * statistics.sampler.refinement, 1) ** max(distance - 2, 0)
        lumps = [2 * jump, events.switching, 2 * events.unseen(level.samples, distance) * fading]
        lumps.append(level.fine_spread.jump * (spread.variance == 0))
        if check is not None:
            lumps.append((check.samples * check.mean) ** 2 * (check.mean**2 > 10 * (level.mean**2 + spread.jump)))
        terms[level.number] = Term(variance, np.max(lumps, axis=0), level.cost)
    return terms


def _values(statistics: LevelStatistics, first: int, last: int, events: RareEvents) -> dict[int, Term]:
    """Each from the level's own samples, if they have enough events; if not, it is at least that of the best level."""
    terms, variance, lump = dict[int, Term](), events.variance, 2 * events.jump
    for number in range(statistics.lowest, last + 1):
        found = [each for role in (Role.ALONE, Role.CORRECTION) if (each := statistics.find(number, role))]
        if found:
            spread = max(found, key=lambda each: each.samples).fine_spread
            doubtful = spread.events < _RELIABLE
            variance = np.maximum(spread.guarded, events.variance * doubtful * (number != first))
            lump = 2 * np.maximum(spread.jump, events.jump * doubtful)
        missed = 2 * events.unseen(found[0].samples, 0) if found and number == first else 0
        terms[number] = Term(variance, np.maximum(lump, missed), statistics.cost(number, Role.ALONE))
    return terms


def romberg_weights(count: int, decay: Floats) -> Floats:
    """Weights of the differences that cancel the terms h^alpha to h^((count - 1) alpha) of the bias, for each of the
    `decay`s M^-alpha: (count, decays)."""
    distinct, places = np.unique(decay, return_inverse=True)
    sizes = distinct[:, None, None] ** np.arange(count)  # extrapolate the polynomial in h^alpha to zero
    gaps = sizes - sizes.transpose(0, 2, 1) + sizes * np.eye(count)
    return np.cumsum((sizes / gaps).prod(axis=2).T[::-1], axis=0)[::-1][:, places]


def _weighted_bias(levels: Sequence[Level], decay: Floats) -> Floats:
    """From the change that the last level made, less what noise explains. That is the bias of one level fewer."""
    change = romberg_weights(len(levels), decay) - np.vstack([romberg_weights(len(levels) - 1, decay), 0 * decay])
    moved = (change * [level.mean for level in levels]).sum(axis=0)
    noise = (change**2 * [level.squared_error for level in levels]).sum(axis=0)
    return np.sqrt(np.maximum(moved**2 - noise, 0)) * decay
