"""Multilevel Monte Carlo: adaptive, a priori, to a budget, or with given samples; and the plan of a run."""

import math

import numpy as np

from pdd.multilevel.errors.bias import LOOK_BACK
from pdd.multilevel.errors.model import ErrorModel
from pdd.multilevel.estimators.base import FEWEST, FIRST_LEVELS, Estimate, Estimator
from pdd.multilevel.estimators.stage import AIM, MOST_BIAS, NOISE_KEPT, Stage
from pdd.multilevel.levels import Role
from solvers.arrays import Floats

_TIGHTEN = 2.5  # the error falls by at most this from one stage of the continuation to the next
_VIGILANT_SAMPLES, _VIGILANT_SHARE = 20, 0.6  # for each error in a deviation; of the cost, for all levels
_LEAST_GROWTH = 1.02
_FIRM_BIAS = 0.4  # of a stage's error: the bias that must stand out of the noise for a level to be added
_A_PRIORI_AIM, _A_PRIORI_PILOT = 0.92, 16
_PLAN_ERROR, _PLAN_BATCHES = 5, 15  # a plan's pilot ends at so many tolerances, or at so many of the largest batches


class Multilevel(Estimator):
    def run(self) -> Estimate:
        if self._method.samples is not None:
            self._statistics.draw({self._statistics.level(k): each for k, each in enumerate(self._method.samples)})
            return self._estimate()
        if self._method.allocation == "a-priori":
            self._a_priori()
        return super().run()

    def _design(self, model: ErrorModel, targets: Floats, deepest: int) -> Floats:
        """The samples, from the first level on, of least further cost for errors of `targets`, over all splits between
        bias and variance."""
        statistics, best, least = self._statistics, None, math.inf
        lasts = range(
            self._deepest if self._fixed else max(model.sampled, self._first), min(deepest, *[max(model.sizes)]) + 1
        )
        found = [
            statistics.find(k, Role.CORRECTION if k > self._first else Role.ALONE)
            for k in range(self._first, lasts[-1] + 1)
        ]
        floors = np.array(
            [max(each.samples if each else 0, self._fewest(k)) for k, each in enumerate(found, self._first)]
        )
        noise = 1.0  # what these samples will leave of that in the bias
        if model.noise:
            present = model.squared_errors(statistics.terms(self._first, model.sampled)).sum(axis=0)
            noise = targets * MOST_BIAS / np.maximum(np.sqrt(present), targets * MOST_BIAS)
        for last in lasts:
            bias, share = self._bias(model, last, noise), 0.95 if last == self._deepest else MOST_BIAS
            if (feasible := (bias <= share * targets).all()) or (best is None and last == lasts[-1]):
                counts = model.allocation(
                    self._first, last, targets**2 - np.where(bias <= share * targets, bias, MOST_BIAS * targets) ** 2
                )
                counts = np.maximum(counts, floors[: len(counts)])
                counts = np.maximum(counts, self._vigilant(model, counts, targets))
                if (cost := counts @ model.costs(self._first, last)) >= least:
                    break
                best, least = counts, cost if feasible else math.inf
        assert best is not None
        return best

    def _vigilant(self, model: ErrorModel, counts: Floats, targets: Floats) -> Floats:
        """If it is not known whether the corrections can jump: samples enough to meet a jump of the size of the
        quantity's deviation that is frequent enough to matter, as far as a share of the cost of `counts` allows."""
        if self._statistics.extremes.jumps is not None or not model.noise:
            return counts
        costs = model.costs(self._first, self._first + len(counts) - 1)
        enough = _VIGILANT_SAMPLES * (np.sqrt(model.values[self._first].variance) / targets).max()
        return np.minimum(_VIGILANT_SHARE * (counts @ costs) / len(costs) / costs, min(enough, counts[0]))

    def _steps(self, model: ErrorModel, counts: Floats) -> float:
        """Of the whole run, once its levels have these samples."""
        statistics, last = self._statistics, self._first + len(counts) - 1
        drawn = sum(level.steps for level in statistics.terms(self._first, min(last, max(model.sampled, self._first))))
        return statistics.steps - drawn + float(counts @ model.costs(self._first, last))

    def _draw_design(self, counts: Floats) -> None:
        self._draw(dict(zip(self._statistics.terms(self._first, self._first + len(counts) - 1), counts, strict=True)))

    def _refine(self, stage: Stage) -> None:
        statistics, model = self._statistics, stage.model
        if self._at_the_limit(stage):
            return
        target, final = max(AIM * stage.goal, stage.excess / _TIGHTEN), math.inf
        if stage.goal:
            final = self._steps(model, self._design(model, stage.goal * stage.scale, self._deepest))
        statistics.expect(min(final, self._budget))
        counts = self._design(model, target * stage.scale, model.sampled + 1)
        if self._in_the_noise(stage, counts, target):
            counts = self._design(model, target * stage.scale, model.sampled)
            for k, level in list(enumerate(stage.levels))[1:][-LOOK_BACK:]:
                counts[k] = max(counts[k], 2 * level.samples)
        drawn = np.array([level.samples for level in stage.levels])
        if len(counts) == len(drawn) and (counts < _LEAST_GROWTH * drawn).all():  # the bias has not fallen as foreseen
            counts = _LEAST_GROWTH**2 * drawn
        if (spent := self._steps(model, counts)) > self._budget / 3:  # the last stage: aim at what the budget reaches
            while spent > self._budget and target < stage.excess:
                target *= 1.03
                counts = self._design(model, target * stage.scale, model.sampled + 1)
                spent = self._steps(model, counts)
            if target > AIM * stage.goal and spent > 0.9 * self._budget:
                counts = counts * 1.001 * self._budget / min(spent, self._budget)
        self._progress.line(
            f"error {stage.errors[(stage.errors / stage.scale).argmax()]:.1e} "
            f"with {len(stage.levels)} levels and {statistics.steps:.1e} steps"
        )
        self._draw_design(counts)

    def _in_the_noise(self, stage: Stage, counts: Floats, target: float) -> bool:
        """Whether the design adds a level only for the noise in the last corrections. They are better sampled further:
        the new level's noise would call for yet another."""
        if len(counts) == len(stage.levels) or len(stage.levels) == 1:
            return False
        noise = NOISE_KEPT * min(target / stage.excess, 1)
        return bool((stage.model.bias(stage.levels[-1].number, noise) <= _FIRM_BIAS * target * stage.scale).all())

    def _a_priori(self) -> None:
        """Lemaire and Pages: the whole design at once, from constants that are given, or that a pilot finds."""
        if self._method.constants is None or self._tolerance.relative is not None:
            while self._pilot(_A_PRIORI_PILOT if self._method.constants is None else 1):
                pass
            self._move_first(self._stage(1))
        if self._tolerance and not self._single:
            model, scale = self._constants()
            counts = self._design(model, _A_PRIORI_AIM * scale, self._deepest)
            self._draw_design(np.append(counts, [FEWEST] * (FIRST_LEVELS - len(counts)) * (not self._fixed)))

    def _constants(self) -> tuple[ErrorModel, Floats]:
        """The model to design by, and the scale of the errors."""
        if self._method.constants is None:
            stage = self._stage(0)
            return stage.model, stage.scale
        model = ErrorModel.given(self._method.constants, self._statistics, self._deepest)
        return model, self._stage(0).scale if self._statistics.levels else self._scale(0 * model.decay, 0 * model.decay)

    def plan(self) -> tuple[list[int], Floats, Floats]:
        """From a pilot: the levels, their samples, and the cost of one on each."""
        statistics, method = self._statistics, self._method
        if method.samples is not None:
            levels = [statistics.level(number) for number in range(len(method.samples))]
            few = (
                max(FEWEST * levels[0].cost // each.cost, 2) if statistics.sampler.black_box else FEWEST
                for each in levels
            )
            statistics.draw({level: int(min(*pair)) for level, *pair in zip(levels, method.samples, few, strict=True)})
            return list(range(len(levels))), np.array(method.samples), np.array([level.cost for level in levels])
        budget, self._budget = self._budget, math.inf
        while self._pilot():
            pass
        most = min(_PLAN_BATCHES * statistics.sampler.batch_cost[1], budget / 25)
        self._improve(_PLAN_ERROR * bool(self._tolerance), most, confirmed=False)
        (model, scale), target = self._constants(), AIM if self._tolerance else self._stage(0).excess / 1e3
        while True:
            if self._single:
                chosen = self._single_levels.cheapest(model, self._first, target * scale)
                first, counts = chosen.number, np.array([chosen.samples])
            else:
                first, counts = self._first, self._design(model, target * scale, self._deepest)
            costs = model.costs(first, first + len(counts) - 1)
            if counts @ costs <= max(budget, 2 * statistics.steps):
                return list(range(first, first + len(counts))), np.maximum(counts, 2), costs
            target *= 1.03
