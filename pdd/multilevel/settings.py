"""The keys of a multilevel case's [method] table."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from solvers import checks
from solvers.errors import InputError

CONSTANTS = ("alpha", "beta", "bias", "variance", "level_variance")
MOST_LEVELS = 30


@dataclass(frozen=True)
class MultilevelMethod:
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
        """Whether any setting is by level numbers, whose meaning must then not follow the samples."""
        return any(each is not None for each in (self.samples, self.levels, self.max_levels, self.constants))

    def __post_init__(self) -> None:
        checks.choice("method.estimator", self.estimator, ("mlmc", "mc", "mlqmc"))
        checks.choice("method.allocation", self.allocation, ("adaptive", "a-priori"))
        checks.whole("method.refinement", self.refinement, 2, 64)
        if self.levels is not None:
            checks.whole("method.levels", self.levels, 1, MOST_LEVELS)
        if self.max_levels is not None:
            checks.whole("method.max_levels", self.max_levels, 3, MOST_LEVELS)
        if self.budget is not None:
            checks.positive("method.budget", self.budget)
        if self.samples is not None:
            if not checks.is_list(self.samples) or not 0 < len(self.samples) <= MOST_LEVELS:
                raise InputError("method.samples", "give a count for each level, such as [10000, 1000, 100]")
            for each in self.samples:
                checks.whole("method.samples", each, 2, 10**15)
            if self.budget is not None or self.levels not in (None, len(self.samples)):
                raise InputError(
                    "method.samples", "fixes the levels and the cost; leave out method.levels and method.budget"
                )
        if self.constants is not None:
            if not isinstance(self.constants, Mapping) or set(self.constants) != set(CONSTANTS):
                raise InputError("method.constants", f"give exactly these: {', '.join(CONSTANTS)}")
            for name, value in self.constants.items():
                checks.positive(f"method.constants.{name}", value)
            if self.allocation != "a-priori":
                raise InputError("method.constants", 'needs allocation = "a-priori"')
        for name, given in (
            ("allocation", self.allocation != "adaptive"),
            ("richardson", self.richardson),
            ("samples", self.samples is not None),
        ):
            if given and self.estimator != "mlmc":
                raise InputError(f"method.{name}", 'needs estimator = "mlmc"')
        if self.drop_failed and self.estimator == "mlqmc":
            raise InputError("method.drop_failed", 'would break up the Sobol\' points; use estimator = "mlmc"')
