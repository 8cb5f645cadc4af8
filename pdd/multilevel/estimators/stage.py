"""Where a run stands between two rounds of sampling, and the margins by which the estimators judge it."""

from dataclasses import dataclass

from pdd.multilevel.errors.model import ErrorModel
from pdd.multilevel.errors.rare_events import RareEvents
from pdd.multilevel.levels import Level
from solvers.arrays import Floats

AIM = 0.99  # of the tolerance, so that the last stage is rarely just short
MOST_BIAS = 0.7  # of the tolerance: the bias is only ever estimated
NOISE_KEPT = 0.25  # of that in the bias, when it is asked whether another level is needed


@dataclass(frozen=True)
class Stage:
    """Where a run stands. Errors are measured against `scale`, and are to be brought down to `goal` times that:
    the tolerances and 1, or with only a budget ones and 0."""

    levels: list[Level]
    model: ErrorModel
    rare: RareEvents
    values: Floats
    bias: Floats
    errors: Floats
    scale: Floats
    goal: float

    @property
    def excess(self) -> float:
        return float((self.errors / self.scale).max())
