"""What the estimators share. Each decides how many samples to draw on which levels, and knows nothing of the model."""

import math
from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from pdd.multilevel.errors.bias_check import BiasCheck
from pdd.multilevel.errors.model import ErrorModel
from pdd.multilevel.errors.rare_events import SEARCH_STEPS, RareEvents
from pdd.multilevel.estimators.single_level import SingleLevelPlanner
from pdd.multilevel.estimators.stage import MOST_BIAS, Stage
from pdd.multilevel.levels import Level, Role
from pdd.multilevel.settings import MOST_LEVELS, MultilevelMethod
from pdd.multilevel.statistics import LevelStatistics
from pdd.progress import Progress
from solvers.arrays import Floats
from solvers.errors import InputError
from solvers.models.tolerance import Tolerance

FIRST_LEVELS = 3  # the fewest from which a bias can be extrapolated
FEWEST = 32  # samples on a level, unless they would take more than _FEWEST_SHARE of the steps so far
_FEWEST_SHARE = 0.1
_MARGIN = 0.93  # of the user's tolerance, which is all that we use: the error is itself an estimate
_VAGUE = 1.5  # the ratio of the most and the least that a relative tolerance may be
_SAVING = 0.7  # the most that another first level may cost, as a share, for the estimate to move to it
_STALLED_LEVELS, _STALLED_RATE = (6, 8), 0.2  # the fewest and the most corrections that are judged
# The noise in the last corrections, as a share of them, at which a bias that is too large is believed.
_SHARP = 0.02, 0.07
_MOST_STEPS, _MOST_STAGES = 1e18, 400
_BLIND_STEPS = 20 * SEARCH_STEPS  # after which it is given up to see an event, or to tell an estimate from zero


@dataclass(frozen=True)
class Estimate:
    """`levels` are those that make up the `values`. `cause` says why sampling stopped short, if it did, and is about
    the quantity `at_fault` if that is not None. `tolerances` are None if the user gave none."""

    values: Floats
    errors: Floats
    tolerances: Floats | None
    bias: Floats
    levels: list[Level]
    cause: str | None
    at_fault: int | None
    warnings: list[str]


class Estimator(ABC):
    """The estimate adds up the values of level `first` and the corrections above it; or, if `single`, is of that level
    alone."""

    def __init__(
        self, statistics: LevelStatistics, method: MultilevelMethod, tolerance: Tolerance, progress: Progress
    ) -> None:
        self._statistics, self._method, self._tolerance, self._progress = statistics, method, tolerance, progress
        self._budget, finest = method.budget or math.inf, statistics.sampler.finest
        self._fixed = method.levels if method.samples is None else len(method.samples)
        self._deepest = (self._fixed or min(method.max_levels or MOST_LEVELS, finest + 1)) - 1
        if self._deepest > finest:
            raise InputError("method.levels", f"this model has at most {finest + 1} levels")
        self._tolerances(np.ones(statistics.quantities))  # refuses a list of the wrong length
        planned = self._fixed or method.richardson or method.constants
        self._independent = statistics.sampler.independent and not planned
        self._single = method.estimator == "mc" or self._independent
        self._single_levels = SingleLevelPlanner(statistics, self._budget, bool(self._fixed), self._independent)
        starts = (level for level in statistics.records if not level.coupled)
        self._first = max(starts, key=lambda level: level.steps, default=statistics.level(0)).number
        if self._fixed:
            self._first = self._deepest * self._single
        self._left: set[int] = set()  # first levels that were given up, and are not taken again
        self._needed = 0  # the finest level that has shown a surprise
        self._cause: str | None = None
        self._at_fault: int | None = None
        self._warnings: list[str] = []

    def run(self) -> Estimate:
        self._improve(float(bool(self._tolerance)))
        return self._estimate()

    def toward(self, tolerance: Tolerance, levels: int = 0) -> Estimate:
        """An estimate on the way, on at least so many `levels`. Its bias is not checked on finer ones."""
        self._tolerance, statistics = tolerance, self._statistics
        if levels:
            while self._pilot():
                pass
            self._draw({statistics.level(k): self._fewest(k) for k in range(len(statistics.levels), levels)})
        self._improve(1, confirmed=False)
        return self._estimate()

    def finish(self, tolerance: Tolerance) -> Estimate:
        """`run`, to another tolerance."""
        self._tolerance = tolerance
        return self.run()

    @abstractmethod
    def _refine(self, stage: Stage) -> None:
        """Draw the samples of one stage on several levels."""

    def _improve(self, goal: float, most_steps: float = math.inf, confirmed: bool = True) -> None:
        """Continuation: each stage's samples sharpen the constants for the next, at a small share of its cost."""
        for _ in range(_MOST_STAGES):
            if self._cause or self._statistics.steps > most_steps:
                return
            if self._pilot():
                continue
            stage = self._stage(goal)
            if stage.excess > goal:
                if not (self._move_first(stage) or self._blind(stage) or self._diverges(stage)):
                    self._refine_single(stage) if self._single else self._refine(stage)
            elif search := stage.rare.search(self._searched_to(stage)):
                self._draw(search)
            elif not confirmed or self._confirm(stage):
                return
        self._cause = "the variances kept growing as samples were added; the quantity may have none that is finite"

    def _tolerances(self, sizes: Floats) -> Floats:
        return self._tolerance.of(sizes, self._statistics.sampler.times, self._statistics.sampler.reported)

    def _searched_to(self, stage: Stage) -> Floats:
        """The tolerances; with only a budget, the errors that it has reached."""
        return stage.scale if self._tolerance else stage.errors

    def _stage(self, goal: float, foretold: bool = True) -> Stage:
        statistics = self._statistics
        levels = statistics.terms(self._first, self._first if self._single else len(statistics.levels) - 1)
        rare = RareEvents(statistics, levels, foretold)
        model = ErrorModel.of(statistics, self._first, self._deepest, rare, self._method.richardson)
        values = (model.weights(len(levels)) * [level.mean for level in levels]).sum(axis=0)
        bias = self._bias(model, levels[-1].number)
        errors = np.sqrt(bias**2 + model.squared_errors(levels).sum(axis=0))
        return Stage(levels, model, rare, values, bias, errors, self._scale(values, errors), goal)

    def _scale(self, values: Floats, errors: Floats) -> Floats:
        """A relative tolerance is taken of the least that a value may be, or while that is zero, of its error."""
        if not self._tolerance:
            return np.ones(len(values))
        return np.maximum(_MARGIN * self._tolerances(np.maximum(np.abs(values) - errors, errors / 2)), 1e-150)

    def _bias(self, model: ErrorModel, last: int, noise: Floats | float = 1.0) -> Floats:
        """With the levels fixed by the user, the tolerance is on the sampling error alone."""
        return model.bias(last, noise) if self._fixed is None else 0 * model.decay

    def _estimate(self) -> Estimate:
        self._first = max(self._first, self._statistics.lowest)
        stage = self._stage(0)
        errors, tolerances = stage.errors, self._tolerances(np.abs(stage.values)) if self._tolerance else None
        if 0 < self._needed > stage.model.sampled:
            errors = errors + math.inf
        if (doubtful := stage.rare.doubtful(self._searched_to(stage))).any() and self._tolerance:
            errors, self._at_fault = np.where(doubtful, math.inf, errors), int(doubtful.argmax())
            advice = self._cause or "if it is a constant, leave it out, or give method.samples in place of a tolerance"
            self._cause = f"{stage.rare.explain(self._at_fault)}; {advice}"
        bias = stage.model.bias(stage.levels[-1].number) if self._statistics.levels[1:] else stage.bias
        return Estimate(
            stage.values, errors, tolerances, bias, stage.levels, self._cause, self._at_fault, self._warnings
        )

    def _pilot(self, scale: float = 1) -> bool:
        """Sample the first levels that are stable. Returns whether any had to be."""
        statistics, lowest, sampler = self._statistics, self._statistics.lowest, self._statistics.sampler
        self._first = max(self._first, lowest)
        count = FIRST_LEVELS - self._independent  # theory then gives the rate
        numbers = [] if self._fixed and self._single else range(lowest + 1, self._fixed or lowest + count)
        levels = [statistics.level(self._first, Role.ALONE), *map(statistics.level, numbers)]
        if all(level.draws for level in levels):
            return False
        costs = np.array([level.cost for level in levels])
        if sampler.black_box:  # the same cost on each level
            counts = np.maximum(scale * sampler.pilot * costs[0] / costs, 2)
        else:
            counts = np.maximum(scale * sampler.pilot * np.sqrt(costs[0] / costs), FEWEST)
        counts, least = np.ceil(counts), 2 * levels[0].replicates
        if counts @ costs > (room := (self._budget - statistics.steps) / min(least, 4)):
            counts = np.maximum(counts * room / (counts @ costs) // 1, least)
            if statistics.steps + counts @ costs > self._budget:
                needed = statistics.steps + counts @ costs
                raise InputError("method.budget", f"is below the {needed:g} steps of the smallest pilot")
        self._draw({level: count for level, count in zip(levels, counts, strict=True) if not level.draws})
        return True

    def _fewest(self, number: int) -> float:
        statistics = self._statistics
        affordable = _FEWEST_SHARE * statistics.steps / statistics.cost(number)
        return float(np.clip(affordable, min(max(statistics.sampler.lanes, 2), FEWEST), FEWEST) // 1)

    def _draw(self, counts: Mapping[Level, float]) -> None:
        """Bring the levels up to these samples, as far as the budget allows. Sobol' points come in powers of two."""
        draws = {
            level: max(math.ceil(min(count, 1e30)) + level.dropped, level.draws)
            if level.replicates == 1
            else max(2 ** math.ceil(math.log2(max(count / level.replicates, 2))), level.draws)
            for level, count in counts.items()
        }
        steps = sum((last - level.draws) * level.replicates * level.cost for level, last in draws.items())
        if steps > _MOST_STEPS and self._budget > _MOST_STEPS:
            raise InputError("tolerance", f"would take over {_MOST_STEPS:.0e} steps; ask for a larger one")
        if (share := (self._budget - self._statistics.steps) / max(steps, 1e-300)) < 1:
            self._cause = f"the budget of {self._budget:g} steps ran out; raise method.budget, or the tolerance"
            cut = {each: each.draws + int((last - each.draws) * share) for each, last in draws.items()}
            draws = {level: last for level, last in cut.items() if last >= 2 and level.replicates == 1}
        self._statistics.draw(draws)

    def _move_first(self, stage: Stage) -> bool:
        """Start on the level for which the whole costs least: (sum of sqrt(V_l C_l))^2 / error^2. Returns whether that
        is another one. If no correction pays, the estimate is of a single level."""
        statistics, method = self._statistics, self._method
        last = len(statistics.levels) - 1
        if self._fixed or method.estimator == "mc" or method.constants or self._independent:
            return False
        if not stage.rare.settled(int((stage.errors / stage.scale).argmax())):
            return False
        roots, above = dict[int, float](), 0 * stage.scale
        for number in range(last, statistics.lowest - 1, -1):
            own = stage.model.values[number]
            # The first level's own variance may be wild, or zero. No other is taken to be zero on a few samples.
            variance = np.where(own.variance > 0, own.variance, stage.rare.variance)
            roots[number] = float(((np.sqrt(variance * own.cost) + above) / stage.scale).max())
            above = above + np.sqrt(statistics.level(number).spread.variance * statistics.cost(number))
        now = last if self._single else self._first
        allowed = (k for k in roots if k not in self._left and (k <= last - 2 or not method.richardson))
        best, sunk = min([now, *allowed], key=roots.__getitem__), stage.levels[0].steps * stage.goal**2 / 2
        if roots[best] ** 2 >= _SAVING * roots[now] ** 2 - sunk or stage.levels[0].cost * FEWEST > self._budget / 8:
            return False
        self._left |= set() if self._single else {now}
        self._first, self._single = best, best == last
        self._draw({statistics.level(best, Role.ALONE): self._fewest(best)})
        return True

    def _tolerance_in_doubt(self, stage: Stage) -> bool:
        """Whether sampling error leaves a relative tolerance vague. It is then taken for far smaller than it may be,
        and it is too early to choose a level by it, or to measure the bias against it."""
        if not stage.goal:
            return False
        vague = _MARGIN * self._tolerances(np.abs(stage.values) + stage.errors) > _VAGUE * stage.scale
        noisy = (stage.bias < MOST_BIAS * stage.errors) & np.isfinite(stage.errors)
        return bool((vague & noisy & (stage.errors > stage.goal * stage.scale)).any())

    def _refine_single(self, stage: Stage) -> None:
        if self._tolerance_in_doubt(stage):
            return self._draw({stage.levels[0]: 4 * stage.levels[0].samples})
        chosen, corrections = self._single_levels.plan(stage, self._fewest(stage.model.sampled + 1))
        if corrections:
            return self._draw(corrections)
        if not self._fixed and chosen.number == self._first and self._at_the_limit(stage):
            return None
        level = self._statistics.level(chosen.number, Role.ALONE)
        self._statistics.expect(min(self._statistics.steps - level.steps + chosen.steps, self._budget))
        self._draw({level: self._single_levels.next_samples(stage, chosen, level)})
        self._first = chosen.number if level.samples else self._first
        return None

    def _diverges(self, stage: Stage) -> bool:
        """Whether the last corrections all stand out of their noise and do not shrink."""
        recent, rate = self._statistics.levels[self._statistics.lowest + 1 :][-_STALLED_LEVELS[1] :], stage.model.alpha
        large = stage.bias > MOST_BIAS * stage.goal * stage.scale
        if len(recent) < _STALLED_LEVELS[0] or rate is None or not large.any():
            return False
        standing = np.all([each.mean**2 > 25 * each.squared_error for each in recent], axis=0)
        standing &= np.abs(recent[-1].mean) > 0.8 * np.abs(recent[0].mean)
        for quantity in np.flatnonzero(large & standing & (rate.value + rate.error < _STALLED_RATE)):
            self._cause = (
                f"the model does not converge: the corrections are not shrinking by level {recent[-1].number} "
                f"(alpha = {rate.value[quantity]:.2f}). Check it with `pdd diagnose`"
            )
        return self._cause is not None

    def _at_the_limit(self, stage: Stage) -> bool:
        """Whether the bias of the finest level allowed is most of an error that is too large. If that may be the noise
        of the last corrections, they are sampled further; if not, the run ends."""
        model, bias = stage.model, stage.bias / stage.scale
        if stage.levels[-1].number < self._deepest or bias.max() <= max(0.95 * stage.goal, MOST_BIAS * stage.excess):
            return False
        worst, recent = int(bias.argmax()), list(model.noise)[-2:]
        sizes, fine = np.array([model.sizes[k][0, worst] for k in recent]), stage.goal * stage.scale[worst] / 3
        wanted = np.clip(fine, _SHARP[0] * sizes, _SHARP[1] * sizes)
        if noisy := [k for k, noise in zip(recent, wanted, strict=True) if model.noise[k][worst] > noise]:
            self._draw({(level := self._statistics.level(k)): 2 * level.samples for k in noisy})
        elif rough := [each for each in stage.levels if each.squared_error[worst] > (stage.bias[worst] / 8) ** 2]:
            self._draw({each: 2 * each.samples for each in rough})  # the best estimate that these levels can give
        else:
            finest = self._statistics.sampler.skipped + self._deepest
            self._cause = f"the bias is still too large on level {finest}, the finest allowed"
        return True

    def _blind(self, stage: Stage) -> bool:
        """Whether many steps have gone by, and all that keeps a quantity from its tolerance is an event that no sample
        has shown, or that its estimate cannot be told from zero. With a budget, it is spent first."""
        limit = SEARCH_STEPS / 10 if self._statistics.sampler.black_box else _BLIND_STEPS
        missed = stage.errors > stage.goal * stage.scale
        lost = missed & (np.abs(stage.values) < 3 * stage.errors) & (self._tolerance.absolute is None)
        lost &= stage.rare.events > FEWEST
        if self._statistics.steps < (min(limit, SEARCH_STEPS) if lost.any() else limit) or self._budget < math.inf:
            return False
        seen = self._stage(stage.goal, foretold=False)
        if (missed & ~lost & (seen.errors > stage.goal * stage.scale)).any():
            return False
        self._at_fault = int((lost if lost.any() else missed).argmax())
        if lost[self._at_fault]:
            self._cause = "cannot be told from zero, so no relative tolerance can be met; give a tolerance too"
        else:
            self._cause = (
                f"may hide a rare event that {stage.levels[0].samples:,} samples have not shown; to look further, "
                f"give a method.budget above {self._statistics.steps:.0e}"
            )
        return True

    def _confirm(self, stage: Stage) -> bool:
        """Whether much finer levels bear out the bias. If not, the hierarchy is taken down to them."""
        statistics, last = self._statistics, max(stage.levels[-1].number, stage.model.sampled)
        if self._fixed or not self._tolerance:
            return True
        check = BiasCheck(statistics, stage.model, last)
        number = check.surprising_level(stage.scale, self._budget - statistics.steps)
        self._warnings += [check.warning] if check.warning and check.warning not in self._warnings else []
        if number is not None:
            self._progress.line(f"level {number} differs from the coarser ones by more than they foretold")
            self._draw({statistics.level(k): self._fewest(k) for k in range(stage.model.sampled + 1, number + 1)})
            self._needed = number
        return number is None
