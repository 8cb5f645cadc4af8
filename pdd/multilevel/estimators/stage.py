"""Where a run stands between two passes of sampling, and the margins by which the estimators judge it.

The estimate adds *corrections*, each a level's value less that of the level below, to the mean on its first level. A
*quantity* is one of the values that are estimated, and is given by its index.
"""

from dataclasses import dataclass

import numpy as np

from pdd.multilevel.errors.model import ErrorModel
from pdd.multilevel.errors.rare_events import RareEvents
from pdd.multilevel.levels import Level
from solvers.arrays import Floats


@dataclass(frozen=True)
class _Margins:
    """How a tolerance is used and shared out. The values were chosen by trial.

    `used`, `aim`, `bias_at_finest`, `noise_kept` and `least_growth` may not change: a stored checkpoint resumes by
    repeating its run's decisions, and would lose its samples if those differed.
    """

    # Only this share of the user's tolerance is used, because the error is itself an estimate.
    used: float = 0.93
    # The last stage aims at this share of that, so that it rarely falls just short.
    aim: float = 0.99
    # The bias may take this share of an error, and so half of its square. It gets no more, as it is only estimated.
    bias: float = 0.7
    # Where no finer level is allowed, the bias may take this share.
    bias_at_finest: float = 0.95
    # The estimated bias is partly noise. Only this share of that noise counts toward adding a level.
    noise_kept: float = 0.25
    # A stage raises a level's samples by this factor at least, so that a run cannot creep toward its tolerance.
    least_growth: float = 1.02


MARGINS = _Margins()


@dataclass(frozen=True)
class Stage:
    """The estimate from the samples so far. Every array has an entry for each quantity.

    Attributes:
        levels: The terms of the estimate: the values of its first level, and the corrections above that.
        model: What the samples say of the errors, on these levels and on finer ones.
        rare: What the samples may have missed.
        values: The estimates.
        bias: The part of the errors that is bias. It is zero if the user fixed the levels.
        errors: The root-mean-square errors, with the bias.
        scale: The units in which errors are measured: the used share of the tolerances, or 1 if there are none.
        goal: The errors are to be brought down to this, in those units. It is 1 for a tolerance, and 0 for a run
            that is to go on until its budget is spent.
    """

    levels: list[Level]
    model: ErrorModel
    rare: RareEvents
    values: Floats
    bias: Floats
    errors: Floats
    scale: Floats
    goal: float

    @property
    def allowed(self) -> Floats:
        """The errors that would meet the goal."""
        return self.goal * self.scale

    @property
    def excess(self) -> float:
        """The largest error, in units of its scale."""
        return float((self.errors / self.scale).max())

    @property
    def worst(self) -> int:
        """The quantity whose error is largest, in units of its scale."""
        return int((self.errors / self.scale).argmax())

    @property
    def last(self) -> int:
        """The number of the estimate's finest level."""
        return self.levels[-1].number


def least_sizes(values: Floats, errors: Floats) -> Floats:
    """Return the sizes that a relative tolerance is taken of: |value| less its error, but at least half the error."""
    return np.maximum(np.abs(values) - errors, errors / 2)
