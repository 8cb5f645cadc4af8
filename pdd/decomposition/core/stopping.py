"""The stopping rule: from the error on one mesh, whether to refine, and for what.

- An *output* is a flux, an integral or an average of u that the user has asked for.
- An output's *excess* is its error over its tolerance. Its *floor* is the error that refinement cannot lower.
"""

import math
from dataclasses import dataclass

from pdd.decomposition.core.budget import FLOOR_MARGIN, Estimate, OutputEstimate
from pdd.decomposition.core.history import History


@dataclass(frozen=True)
class StoppingPolicy:
    """When refinement is given up. These decide only how soon a run ends that misses its tolerance."""

    # The meshes of one run. A singular point that gains a factor of 1.5 on each gains 1e14 in so many.
    most_meshes: int = 80
    # With this share of the solution lost to rounding, the other parts of the estimate mean nothing.
    hopeless_rounding: float = 1e-3
    # Refinement aims no lower than this many times the error that it cannot lower.
    stuck_margin: float = 1.5
    # It is given up if all that it could lower is under this share of its aim.
    least_refinable_share: float = 0.03
    # The meshes within which the error of the outputs must halve, once u itself is accurate enough.
    output_patience: int = 4
    # A tolerance below rounding cannot be met. The best answer is still sought, but only on meshes of up to so many
    # unknowns, each of which takes about a second.
    cheap_unknowns: int = 100_000


STOPPING = StoppingPolicy()


@dataclass(frozen=True)
class Goal:
    """What the next mesh is to achieve.

    Attributes:
        error: The error in u to aim at, or None if u needs no refinement, or can have none.
        outputs: For each output, whether it is to be refined for.
        excess: The largest ratio of the error of such an output to its tolerance.
    """

    error: float | None
    outputs: list[bool]
    excess: float


@dataclass(frozen=True)
class StoppingRule:
    """Decides from each mesh's estimate whether to go on, for a `tolerance` on u and those of the outputs."""

    tolerance: float

    def next_goal(self, estimate: Estimate, unknowns: int, history: History) -> Goal | None:
        """Return the goal of the next mesh, or None if all tolerances are met or more refinement cannot help.

        `unknowns` is the size of the present mesh. A mesh that is refined for the outputs alone is noted in `history`.
        """
        if not math.isfinite(estimate.budget.total) or history.meshes >= STOPPING.most_meshes:
            return None
        is_cheap = unknowns <= STOPPING.cheap_unknowns
        error = self._aim_for_u(estimate, is_cheap)
        wanted = [_needs_refinement(output, is_cheap) for output in estimate.outputs]
        excesses = [output.excess for output, chosen in zip(estimate.outputs, wanted, strict=True) if chosen]
        excess = max(excesses, default=0.0)
        if error is None:
            if not any(wanted):
                return None
            history.excesses.append(excess)
            if _has_stopped_gaining(history.excesses):
                return None
        return Goal(error, wanted, excess)

    def _aim_for_u(self, estimate: Estimate, is_cheap: bool) -> float | None:
        """Return the error in u that refinement should aim at, or None if there is nothing for it to do."""
        budget = estimate.budget
        aim = max(self.tolerance, FLOOR_MARGIN * budget.rounding, STOPPING.stuck_margin * estimate.stuck)
        if budget.total <= aim:
            return None
        if budget.rounding > self.tolerance:
            is_resolved = budget.total < estimate.largest_value  # else the values, and so their rounding, may yet fall
            if budget.rounding > STOPPING.hopeless_rounding * estimate.largest_value or (is_resolved and not is_cheap):
                return None
        if max(budget.elements, budget.quadrature) < STOPPING.least_refinable_share * aim:
            return None
        return aim


def _needs_refinement(estimate: OutputEstimate, is_cheap: bool) -> bool:
    """Return whether an output misses its tolerance, and a finer mesh is worth trying."""
    if estimate.excess <= 1 or estimate.is_at_floor:
        return False
    return is_cheap or estimate.floor <= (estimate.output.tolerance or 0)


def _has_stopped_gaining(excesses: list[float]) -> bool:
    """Return whether the outputs' excess over their tolerances has failed to halve within the last few meshes."""
    patience = STOPPING.output_patience
    return len(excesses) > patience and excesses[-1] > excesses[-1 - patience] / 2
