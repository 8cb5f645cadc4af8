"""Multilevel quasi-Monte Carlo."""

import numpy as np

from pdd.multilevel.errors.bias import LOOK_BACK
from pdd.multilevel.estimators.base import FEWEST, Estimator
from pdd.multilevel.estimators.stage import MOST_BIAS, NOISE_KEPT, Stage

REPLICATES = 16  # of the Sobol' points


class Quasi(Estimator):
    def _refine(self, stage: Stage) -> None:
        """Giles and Waterhouse: double the points of the levels that buy the most variance for their cost."""
        levels, worst = stage.levels, int((stage.errors / stage.scale).argmax())
        allowed = max(stage.goal * stage.scale[worst], stage.errors[worst])
        if self._at_the_limit(stage):
            return
        firm = self._bias(stage.model, levels[-1].number, NOISE_KEPT)[worst]
        if firm > MOST_BIAS * allowed and levels[-1].number < self._deepest:
            self._draw({self._statistics.level(levels[-1].number + 1): max(FEWEST, levels[-1].samples // 8)})
            return
        squares = stage.model.squared_errors(levels)[:, worst]
        if recent := [level.number for level in levels[1:][-LOOK_BACK:]]:  # which also sharpen the bias
            shares = np.array([stage.model.noise[k][worst] ** 2 * stage.model.decay[worst] ** (-2 * k) for k in recent])
            squares[-len(recent) :] += (stage.bias[worst] ** 2 - firm**2) * shares / max(shares.sum(), 1e-300)
        gains = squares / np.array([level.steps for level in levels])
        growth = 4 if stage.excess > 6 * stage.goal > 0 else 2
        self._draw(
            {
                level: growth * level.samples
                for level, gain in zip(levels, gains, strict=True)
                if gain >= gains.max() / 2
            }
        )
