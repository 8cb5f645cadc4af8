"""The estimated error of a solution on one mesh: its parts, their sum, and the words for a tolerance that it misses.

- An *output* is a flux, an integral or an average of u that the user has asked for.
- The *offset* is a constant, a typical value of u. The subdomains solve for u less that.
"""

import dataclasses
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

from solvers.problems.outputs import Functional

ADVICE = "ask for a larger tolerance"


@dataclass(frozen=True)
class BlamePolicy:
    """When a missed tolerance is put down to rounding. These choose words, and never a number in the result."""

    # Rounding is blamed for u if it is this share of the tolerance, and this share of the whole error.
    share_of_tolerance: float = 0.3
    share_of_error: float = 0.01


BLAME = BlamePolicy()
# Refinement leaves a floor of the error as it is. Within this many times the floor, little is left for it to gain.
FLOOR_MARGIN = 3
# Two sources of rounding that every discretisation has.
POSITION_ROUNDING = 10  # the change in u across the domain, over its size, that a rounded position is taken to show
OFFSET_ROUNDING = 4  # the units of roundoff in taking the offset from the data, and adding it again


@dataclass(frozen=True, kw_only=True)
class Budget:
    """The parts of the largest error in u. By the maximum principle an error on the interfaces does not grow inside
    the subdomains, so the parts add. A part that is left out is zero.

    Attributes:
        nodes: What is left of the error of the solve for the interface nodes.
        interpolation: The error between those nodes, if the user has fixed their number.
        elements: The error of the finite elements.
        quadrature: What the errors in the integrals of the data do to u.
        rounding: What double precision does to u.
    """

    nodes: float = 0.0
    interpolation: float = 0.0
    elements: float = 0.0
    quadrature: float = 0.0
    rounding: float = 0.0

    @property
    def parts(self) -> dict[str, float]:
        return dataclasses.asdict(self)

    @property
    def total(self) -> float:
        """The sum of the parts. It is infinite if any is not a number."""
        total = sum(self.parts.values())
        return math.inf if math.isnan(total) else total


@dataclass(frozen=True)
class OutputEstimate:
    """The value of one of the user's outputs, and its estimated error.

    Attributes:
        floor: The part of the error that refinement cannot lower.
        change: How far the output of the check, which is the solution at a lower order, is from the value.
        divisor: The domain's volume for an average, and else 1. All the other numbers have been divided by it.
    """

    output: Functional
    value: float
    error: float
    floor: float
    change: float
    divisor: float

    @property
    def excess(self) -> float:
        """The error over the output's tolerance, or 0 if it has none."""
        return self.error / self.output.tolerance if self.output.tolerance else 0.0

    @property
    def is_at_floor(self) -> bool:
        """Whether refinement would gain little or nothing."""
        return not self.error > FLOOR_MARGIN * self.floor


@dataclass(frozen=True, kw_only=True)
class Estimate:
    """All that a discretisation has found out about the error of its solution on one mesh.

    Attributes:
        budget: The error in u.
        largest_value: The largest size of u less its offset.
        worst: The place of the largest error, in the user's coordinates and in words.
        stuck: The part of the error, besides rounding, that refinement cannot lower.
        outputs: The user's outputs.
        obstacle: What in the problem itself is to blame if the tolerance is missed, and what to do about it.
        warnings: Things that the user should know, whether the tolerance is met or not.
        report: Whatever the discretisation needs to refine. The algorithms do not read it.
    """

    budget: Budget
    largest_value: float = 0.0
    worst: str = ""
    stuck: float = 0.0
    outputs: Sequence[OutputEstimate] = ()
    obstacle: str | None = None
    warnings: Sequence[str] = ()
    report: Any = None


def explain_miss(estimate: Estimate, tolerance: float, limit: Callable[[Estimate], str]) -> str | None:
    """Return why u or an output has missed its tolerance, and what might help. Return None if all are met.

    `limit` gives the words for what kept the meshes from doing better, where nothing else is to blame.
    """
    budget = estimate.budget
    if budget.total <= tolerance:
        return _explain_outputs(estimate.outputs)
    if estimate.obstacle:
        return estimate.obstacle
    if not math.isfinite(budget.total):
        return f"the solution is not finite near {estimate.worst}; look for data there that overflow, and rescale them"
    if budget.rounding > max(BLAME.share_of_tolerance * tolerance, BLAME.share_of_error * budget.total):
        return f"double precision limits this solution to about {budget.total:.0e}; {ADVICE}"
    if budget.rounding > tolerance:
        return (
            f"double precision limits this solution to about {budget.rounding:.0e} at best, so refinement stopped at "
            f"an error of {budget.total:.0e}; {ADVICE}"
        )
    return limit(estimate)


def _explain_outputs(outputs: Sequence[OutputEstimate]) -> str | None:
    """Return why the first output that misses its tolerance does so, or None if none does."""
    for estimate in outputs:
        if estimate.excess <= 1:
            continue
        name = estimate.output.name
        if math.isinf(estimate.error):
            return f"the output '{name}' is not finite, so no tolerance can be met"
        if estimate.is_at_floor:
            return f"rounding limits the output '{name}' to about {estimate.error:.1e}; {ADVICE}"
        if estimate.floor > (estimate.output.tolerance or 0):
            return f"rounding limits the output '{name}' to about {estimate.floor:.1e} at best; {ADVICE}"
        return f"the finest mesh limits the output '{name}' to about {estimate.error:.1e}; {ADVICE}"
    return None
