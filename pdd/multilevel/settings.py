"""The keys of a multilevel case's [method] table, and their checks.

A *level* is one resolution of the model, and a *correction* is its value less that of the level below. A *step* is
the unit of counted work. A *pilot* is a few first samples, from which variances and costs are estimated.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from solvers import checks
from solvers.errors import InputError

CONSTANTS = ("alpha", "beta", "bias", "variance", "level_variance")
# A bias is extrapolated from two corrections at least, which need three levels.
FEWEST_LEVELS = 3
# A variance needs two samples.
FEWEST_SAMPLES = 2
# These limits only catch slips. The last of 30 levels is already 2^29 times finer than the first.
MOST_LEVELS = 30
_MOST_REFINEMENT = 64
# Counts are kept in doubles, which are exact up to 2^53 = 9e15.
_MOST_SAMPLES = 10**15


@dataclass(frozen=True)
class MultilevelMethod:
    """How to estimate. Constructing one raises InputError for a bad key, or for keys that do not go together.

    Attributes:
        estimator: "mlmc" for multilevel Monte Carlo, "mlqmc" for the same on Sobol' points, or "mc" for one level.
        allocation: "adaptive" finds the samples by stages. "a-priori" designs them all at once.
        constants: The rates and sizes that an a priori design rests on, in place of a pilot. See `ErrorModel.given`.
        budget: The most steps that the run may take.
        samples: The samples of each level, from level 0. No others are drawn.
        levels: The number of levels. The tolerance is then on the sampling error alone.
        max_levels: The most levels that the estimator may choose.
        refinement: How many times finer each level is than the last.
        richardson: Whether to weight the levels so that the leading terms of the bias cancel.
        drop_failed: Whether to leave out samples that fail, in place of ending the run.
    """

    estimator: str = "mlmc"
    allocation: str = "adaptive"
    constants: Mapping[str, float] | None = None
    budget: float | None = None
    samples: Sequence[int] | None = None
    levels: int | None = None
    max_levels: int | None = None
    refinement: int = 2
    richardson: bool = False
    drop_failed: bool = False

    @property
    def counts_levels(self) -> bool:
        """Whether any setting refers to level numbers. Level 0 must then stay level 0, whatever the samples show."""
        return any(setting is not None for setting in (self.samples, self.levels, self.max_levels, self.constants))

    def __post_init__(self) -> None:
        checks.choice("method.estimator", self.estimator, ("mlmc", "mc", "mlqmc"))
        checks.choice("method.allocation", self.allocation, ("adaptive", "a-priori"))
        checks.whole("method.refinement", self.refinement, 2, _MOST_REFINEMENT)
        if self.levels is not None:
            checks.whole("method.levels", self.levels, 1, MOST_LEVELS)
        if self.max_levels is not None:
            checks.whole("method.max_levels", self.max_levels, FEWEST_LEVELS, MOST_LEVELS)
        if self.budget is not None:
            checks.positive("method.budget", self.budget)
        if self.samples is not None:
            self._check_samples(self.samples)
        if self.constants is not None:
            self._check_constants(self.constants)
        self._check_that_keys_suit_the_estimator()

    def _check_samples(self, samples: Sequence[int]) -> None:
        if not checks.is_list(samples) or not 0 < len(samples) <= MOST_LEVELS:
            raise InputError("method.samples", "give a count for each level, such as [10000, 1000, 100]")
        for count in samples:
            checks.whole("method.samples", count, FEWEST_SAMPLES, _MOST_SAMPLES)
        if self.budget is not None or self.levels not in (None, len(samples)):
            reason = "fixes the levels and the cost; leave out method.levels and method.budget"
            raise InputError("method.samples", reason)

    def _check_constants(self, constants: Mapping[str, float]) -> None:
        if not isinstance(constants, Mapping) or set(constants) != set(CONSTANTS):
            raise InputError("method.constants", f"give exactly these: {', '.join(CONSTANTS)}")
        for name, value in constants.items():
            checks.positive(f"method.constants.{name}", value)
        if self.allocation != "a-priori":
            raise InputError("method.constants", 'needs allocation = "a-priori"')

    def _check_that_keys_suit_the_estimator(self) -> None:
        if self.estimator == "mlmc":
            return
        needs_mlmc = 'needs estimator = "mlmc"'
        if self.allocation != "adaptive":
            raise InputError("method.allocation", needs_mlmc)
        if self.richardson:
            raise InputError("method.richardson", needs_mlmc)
        if self.samples is not None:
            raise InputError("method.samples", needs_mlmc)
        if self.drop_failed and self.estimator == "mlqmc":
            raise InputError("method.drop_failed", 'would break up the Sobol\' points; use estimator = "mlmc"')
