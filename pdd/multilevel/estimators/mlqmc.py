"""Multilevel quasi-Monte Carlo, after Giles and Waterhouse.

Each level takes several replicates, which are independent scramblings of the same Sobol' points. Their scatter gives
its error. No formula says how that error falls, so the points are doubled where that has the most to gain.

A *stage* is the estimate from the samples so far. A *correction* is a level's value less that of the level below.
The *firm* bias is the estimated bias with most of its own noise taken out.
"""

from dataclasses import dataclass

import numpy as np

from pdd.multilevel.errors.bias import FILTERING
from pdd.multilevel.estimators.base import Estimator
from pdd.multilevel.estimators.run import STARTING
from pdd.multilevel.estimators.stage import MARGINS, Stage
from solvers.arrays import Floats
from solvers.models.statistics.floors import TINY

# The scatter of n replicates gives an error to within about 1 / sqrt(2 (n - 1)) of itself, here 18%. More would leave
# each with fewer points, and so less even.
REPLICATES = 16


@dataclass(frozen=True)
class _Doubling:
    """Which levels get more points, and how many. The values were chosen by trial.

    `new_level_share` and `far_off` may not change: a stored checkpoint resumes by repeating its run's decisions, and
    would lose its samples if those differed.
    """

    # A new level starts with this share of the points of the level below.
    new_level_share: float = 1 / 8
    # A level gets more points if they would gain at least this share of what they would on the best level.
    gain_share: float = 1 / 2
    # While the error is over so many tolerances, the points are doubled twice at once, which saves stages.
    far_off: float = 6


_DOUBLING = _Doubling()


class Quasi(Estimator):
    """The estimator "mlqmc"."""

    def _refine_levels(self, stage: Stage) -> None:
        """Add a level if the bias is too large. Otherwise double the points that gain the most for their cost."""
        run = self._run
        worst = stage.worst
        firm_bias = run.counted_bias(stage.model, stage.last, MARGINS.noise_kept)[worst]
        allowed_bias = MARGINS.bias * max(stage.allowed[worst], stage.errors[worst])
        if firm_bias > allowed_bias and stage.last < run.deepest:
            samples = max(STARTING.samples, int(_DOUBLING.new_level_share * stage.levels[-1].samples))
            run.draw({run.statistics.level(stage.last + 1): samples})
            return

        gains = _reducible_squares(stage, worst, firm_bias) / np.array([level.steps for level in stage.levels])
        least_gain = _DOUBLING.gain_share * gains.max()
        chosen = [level for level, gain in zip(stage.levels, gains, strict=True) if gain >= least_gain]
        doublings = 2 if stage.goal and stage.excess > _DOUBLING.far_off * stage.goal else 1
        run.draw({level: 2**doublings * level.samples for level in chosen})


def _reducible_squares(stage: Stage, quantity: int, firm_bias: float) -> Floats:
    """Return the part of a quantity's squared error that more points on each level could remove.

    That is the level's squared sampling error. The last few corrections also share the part of the squared bias that is
    beyond `firm_bias`, and so is only their noise, in proportion to what their noise predicts for the finest level.

    The result has an entry for each level of the stage.
    """
    model = stage.model
    squares = model.squared_errors(stage.levels)[:, quantity]
    recent = [level.number for level in stage.levels[1:][-FILTERING.look_back :]]
    if recent:
        shares = np.array([model.noise[k][quantity] ** 2 * model.decay[quantity] ** (-2 * k) for k in recent])
        noise_in_bias = stage.bias[quantity] ** 2 - firm_bias**2
        squares[-len(recent) :] += noise_in_bias * shares / max(shares.sum(), TINY)
    return squares
