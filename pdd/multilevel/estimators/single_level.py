"""Plain Monte Carlo on one level: the baseline, and the fallback where no correction pays, as in chaos.

The corrections then serve only to find the bias. They are sampled where they stand out of their noise at a small share
of the cost, and extrapolated from there.

A sampler is independent if its fine and coarse samples part by design, and theory gives its least weak order. One of
its corrections costs as much as the estimate, and the noise of that counts as bias. So one coarse correction is
sampled, to the precision at which it and the estimate together cost least. A finer one is added only if it proves
large.

Costs are counted in steps, and every array has an entry for each quantity.

A *correction* is a level's fine value less its coarse value. Its *noise* is the standard error of its mean, and the
*firm* part of that mean is what stands out of the noise. A *stage* is one pass of assessing the samples and drawing
more. The *aim* is the errors that a stage designs for. Samples by level are always totals, with those already drawn.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from pdd.multilevel.errors.model import ErrorModel
from pdd.multilevel.estimators import guards
from pdd.multilevel.estimators.run import Run
from pdd.multilevel.estimators.stage import MARGINS, Stage
from pdd.multilevel.levels import Level, Role
from pdd.multilevel.settings import FEWEST_SAMPLES
from pdd.multilevel.statistics import LevelStatistics
from solvers.arrays import Floats
from solvers.models.statistics.floors import TINY


@dataclass(frozen=True)
class _Sampling:
    """How a single level and its corrections are sampled. The values were chosen by trial.

    `quasi_share`, `budget_aim`, `measured_levels`, `near_levels`, `least_quasi_growth` and `budget_share` may not
    change: a stored checkpoint resumes by repeating its run's decisions, and would lose its samples if those differed.
    """

    # The level's samples grow by at most this factor in a stage, so that each stage knows the variance better.
    growth: int = 8
    # Sobol' points start from this share of what plain samples would need, and are then doubled.
    quasi_share: float = 1 / 64
    # With only a budget, the first aim is so many times the sampling error that it buys on the present level.
    budget_aim: float = 1.5
    # An aim is raised by this factor at a time, until the budget can pay for it...
    relaxing: float = 1.1
    # ...and by at most this factor in all, where no finite error bounds it.
    most_relaxing: float = 1e12

    # So many of the finest corrections are sampled further...
    measured_levels: int = 4
    # ...until the standard error of each is this share of its mean, or of the tolerance if that is larger.
    precision: float = 0.2
    # A new correction is started only if it can be afforded to this precision.
    new_precision: float = 0.4
    # A correction may cost this share of the estimate. It gets less if the estimate is over so many levels above it.
    correction_share: float = 0.4
    near_levels: int = 2
    # A correction's samples at most double in a stage, and grow only by this factor or more; Sobol' points, by that.
    least_growth: float = 1.4
    least_quasi_growth: float = 1.9
    # All corrections together may take this share of a budget.
    budget_share: float = 1 / 8


@dataclass(frozen=True)
class _Independent:
    """How the level and the one correction of an independent sampler are chosen. The values were chosen by trial.

    `most_growth` may not change: a stored checkpoint resumes by repeating its run's decisions, and would lose its
    samples if those differed.
    """

    # The estimate may stand so many levels above the correction.
    reach: int = 2
    # The bias is planned to take this share of the tolerance.
    bias_share: float = 0.6
    # A level is passed over if what is firm in the correction already takes this share of what that bias allows.
    firm_share: float = 0.9
    # At least this share of the correction's allowed square is left for its noise.
    least_room: float = 0.1
    # The correction's samples grow by a factor between these two in a stage.
    least_growth: float = 1.5
    most_growth: int = 4
    # The corrections may take this share of a budget.
    budget_share: float = 1 / 2


_SAMPLING = _Sampling()
_INDEPENDENT = _Independent()


@dataclass(frozen=True)
class SingleLevel:
    """A level for the estimate, the `samples` that it needs in all, and their `steps`.

    For an independent sampler, `correction_samples` are those that the finest correction needs. They are infinite if it
    is too large to serve, so that a finer one must be added.
    """

    number: int
    samples: float
    steps: float
    correction_samples: float = math.inf


@dataclass(frozen=True)
class SingleLevelPlanner:
    """Chooses the level of a single-level estimate, and draws its stages.

    `budget` is the user's, even while the pilot of a plan has lifted that of the `run`.
    """

    run: Run
    budget: float

    def refine(self, stage: Stage) -> None:
        """Draw one stage: the corrections that the choice of the level needs, or else samples of that level."""
        run = self.run
        statistics = run.statistics
        starting_samples = run.starting_samples(stage.model.sampled + 1)
        chosen, aim = self._affordable(stage)
        corrections = self._corrections(stage.model, chosen, aim, starting_samples)
        if corrections:
            run.draw(corrections)
            return
        stays = chosen.number == run.first
        if stays and not run.fixed_levels and guards.stop_at_finest_level(run, stage):
            return
        level = statistics.level(chosen.number, Role.ALONE)
        statistics.expect(min(statistics.steps - level.steps + chosen.steps, run.budget))
        run.draw({level: self._next_samples(stage, chosen, level)})
        if level.samples:  # which it lacks only if the budget ran out
            run.first = chosen.number

    def cheapest(self, model: ErrorModel, present: int, errors: Floats) -> SingleLevel:
        """Return the level that reaches these `errors` at least further cost, or the `present` one if fixed."""
        if self.run.fixed_levels:
            samples = float(model.allocation(present, present, errors**2)[0])
            return SingleLevel(present, samples, steps=samples * model.values[present].cost)
        if self.run.independent:
            return _cheapest_independent_level(self.run.statistics, model, errors)
        return _cheapest_level(self.run.statistics, model, errors)

    def _affordable(self, stage: Stage) -> tuple[SingleLevel, Floats]:
        """Return the cheapest level for the smallest errors that the budget can pay for, and those errors.

        A level too fine for the budget would be left with a handful of samples.
        """
        model = stage.model
        level = stage.levels[0]
        if stage.goal:
            aim = stage.goal * MARGINS.aim * stage.scale
        else:
            variance = max(model.values[level.number].variance.max(), TINY)
            aim = stage.scale * (_SAMPLING.budget_aim * math.sqrt(variance * level.cost / self.budget))
        loosest = np.where(np.isinf(stage.errors), _SAMPLING.most_relaxing * aim, stage.errors)
        available_steps = self.budget - self.run.statistics.steps + level.steps

        chosen = self.cheapest(model, level.number, aim)
        while chosen.steps > available_steps and (aim < loosest).any():
            aim = aim * _SAMPLING.relaxing
            chosen = self.cheapest(model, level.number, aim)
        return chosen, aim

    def _corrections(
        self, model: ErrorModel, chosen: SingleLevel, errors: Floats, starting_samples: float
    ) -> dict[Level, float]:
        """Return the samples that the corrections need before the `chosen` level is sampled toward these `errors`.

        The result is empty if they need none. A correction that is new gets at least `starting_samples`.
        """
        run = self.run
        budget_share = _INDEPENDENT.budget_share if run.independent else _SAMPLING.budget_share
        spent = sum(level.steps for level in run.statistics.levels[1:])
        if run.fixed_levels or spent >= budget_share * self.budget:
            return {}
        if run.independent:
            return _independent_corrections(run.statistics, model, chosen, starting_samples)
        return _coupled_corrections(run.statistics, model, chosen, errors, starting_samples)

    def _next_samples(self, stage: Stage, chosen: SingleLevel, level: Level) -> float:
        """Return the samples in all that `level`, the record of the `chosen` one, is to have after this stage."""
        if level.replicates > 1:
            samples = max(2 * level.samples, _SAMPLING.quasi_share * chosen.samples)
        else:
            samples = max(_SAMPLING.growth * level.samples, self.run.statistics.sampler.pilot)
            if stage.goal:
                samples = min(chosen.samples, samples)
        least_growth = MARGINS.least_growth if level.number == stage.levels[0].number else 1
        return max(samples, least_growth * level.samples, FEWEST_SAMPLES)


def _further_samples(statistics: LevelStatistics, number: int, samples: float) -> float:
    """Return how many of these samples of the values on a level have yet to be drawn."""
    record = statistics.find(number, Role.ALONE)
    drawn = record.samples if record else 0
    return max(samples - drawn, 0)


def _cheapest_level(statistics: LevelStatistics, model: ErrorModel, errors: Floats) -> SingleLevel:
    """Return the level that reaches these `errors` at least further cost, or the finest if all have too much bias."""
    best = None
    least_cost = math.inf
    for number, term in model.values.items():
        bias = model.bias(number)
        is_last_resort = best is None and number == max(model.values)
        if not ((bias <= MARGINS.bias * errors).all() or is_last_resort):
            continue
        # If the bias alone is too large, there is no use in bringing the noise below it.
        allowed = np.where(bias < MARGINS.bias_at_finest * errors, errors**2 - bias**2, bias**2)
        samples = float(model.allocation(number, number, allowed)[0])
        cost = _further_samples(statistics, number, samples) * term.cost
        if cost >= least_cost:
            continue
        best = SingleLevel(number, samples, steps=samples * term.cost)
        least_cost = cost
    assert best is not None
    return best


def _coupled_corrections(
    statistics: LevelStatistics, model: ErrorModel, chosen: SingleLevel, errors: Floats, starting_samples: float
) -> dict[Level, float]:
    """Return more samples for the last corrections if they are too noisy; or else for a finer one, if that is cheap."""
    steps = chosen.steps
    if (model.bias(chosen.number) > errors).any():
        # No level is known to be fine enough, so `chosen` aims at that large bias, and understates the whole run.
        steps = max(steps, statistics.steps)
    # The further the estimate is above the corrections, the more its level, and so its cost, is in doubt.
    gap = max(chosen.number - model.sampled - _SAMPLING.near_levels, 0)
    allowance = _SAMPLING.correction_share * steps / statistics.sampler.refinement ** (gap / 2)

    wanted: dict[Level, float] = {}
    for number in list(model.noise)[-_SAMPLING.measured_levels :]:
        level = statistics.level(number)
        precision = _SAMPLING.precision * np.maximum(model.sizes[number].bound, errors)
        needed_growth = ((model.noise[number] / precision) ** 2).max()
        growth = min(needed_growth, allowance / level.steps, 2)
        if level.replicates == 1 and growth > _SAMPLING.least_growth:
            wanted[level] = level.samples * growth
        elif level.replicates > 1 and growth > _SAMPLING.least_quasi_growth:
            wanted[level] = level.samples * 2
    if wanted or chosen.number <= model.sampled:
        return wanted

    finer = model.sampled + 1
    term = model.corrections[finer]
    precision = _SAMPLING.new_precision * np.maximum(model.sizes[finer].firm, errors)
    samples = float((term.variance / precision**2).max())
    if samples * term.cost <= _SAMPLING.correction_share * steps:
        return {statistics.level(finer): max(samples, starting_samples)}
    return {}


def _cheapest_independent_level(statistics: LevelStatistics, model: ErrorModel, errors: Floats) -> SingleLevel:
    """Return the level whose samples, with those of the correction that bounds its bias, cost least for `errors`."""
    sampled = model.sampled
    finest = max(model.values)
    last = min(sampled + _INDEPENDENT.reach, finest)
    correction = model.corrections[sampled]
    drawn = statistics.level(sampled).samples
    firm = model.sizes[sampled].firm

    # An event that one level may have missed, so may the others.
    lump = np.max([term.lump for term in model.values.values()], axis=0)
    alike = replace(model, values={number: replace(term, lump=lump) for number, term in model.values.items()})

    best = SingleLevel(last, samples=0, steps=0)
    least_cost = math.inf
    for number in range(sampled, last + 1):
        bias = model.bias(number)
        met = (bias <= MARGINS.bias * errors).all()
        planned_bias = _INDEPENDENT.bias_share * errors
        # This is the size of the correction that would leave the planned bias on this level.
        allowed = planned_bias * (1 - model.decay) / model.decay ** (number - sampled + 1)
        if not met and sampled < finest and (firm > _INDEPENDENT.firm_share * allowed).any():
            continue

        correction_samples: float = drawn
        if not met and not (firm > allowed).any():
            # The square of the correction's bound is about that of its true mean, and twice that of its noise.
            room = np.maximum(allowed**2 - firm**2, _INDEPENDENT.least_room * allowed**2)
            needed = (2 * correction.variance / room + np.sqrt(2 * correction.lump / room)).max()
            correction_samples = max(needed, _INDEPENDENT.least_growth * drawn)

        left_for_noise = errors**2 - (bias if met else planned_bias) ** 2
        samples = float(alike.allocation(number, number, left_for_noise)[0])
        sample_cost = model.values[number].cost
        cost = _further_samples(statistics, number, samples) * sample_cost
        cost += (correction_samples - drawn) * correction.cost
        if cost < least_cost:
            best = SingleLevel(number, samples, steps=samples * sample_cost, correction_samples=correction_samples)
            least_cost = cost
    return best


def _independent_corrections(
    statistics: LevelStatistics, model: ErrorModel, chosen: SingleLevel, starting_samples: float
) -> dict[Level, float]:
    """Return the next samples of the finest correction, or of a finer one, that the `chosen` level calls for."""
    level = statistics.level(model.sampled)
    if chosen.correction_samples == math.inf:
        return {statistics.level(model.sampled + 1): max(starting_samples, level.samples)}
    if chosen.correction_samples > level.samples:
        return {level: min(chosen.correction_samples, _INDEPENDENT.most_growth * level.samples)}
    return {}
