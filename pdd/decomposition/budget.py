"""The sources of error, their sum, and the words for the one that limits."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from pdd.decomposition.decomposition import MOST_LEAVES, Decomposition
from solvers.arrays import Floats
from solvers.elliptic.subdomain import MOST_ELEMENTS

_EPSILON = 2.0**-52
_TRAPPED = (
    "the walks do not reach the boundary, as the drift holds them in. The problem is then exponentially "
    "ill-conditioned; weaken the drift, or add absorption (c < 0)"
)


@dataclass(frozen=True)
class Budget:
    """By the maximum principle an error on the interfaces does not grow inside the subdomains, so the parts add.

    `stuck` is how much of the total lies where nothing can be refined any further.
    """

    nodes: float
    interpolation: float
    elements: float
    quadrature: float
    rounding: float
    stuck: float

    @classmethod
    def of(cls, decomposition: Decomposition, nodes: float, panels: Floats, quadrature: float) -> "Budget":
        """`panels` are the interpolation errors."""
        reports, equation = decomposition.reports.values(), decomposition.setup.equation
        elements, interpolation = max(each.error for each in reports), float(panels.max(initial=0))
        stuck = elements - max(each.reducible for each in reports)
        stuck += interpolation - float(panels[decomposition.can_split_panels()].max(initial=0))
        # Rounding in the solves, in the positions at which the data are evaluated, and in the offset.
        size = max(each.largest_value for each in reports)
        rounding = size * (400 * _EPSILON + 10 * equation.frame.resolution) + 4 * _EPSILON * abs(equation.offset)
        if decomposition.setup.nodal:  # the subdomains do not count, and the interpolation only where walks end on it
            interpolation *= decomposition.setup.walks == "patch" and max(decomposition.partition.shape) > 2
            elements, stuck = 0.0, 0.0 if decomposition.adaptive_panels else interpolation
        return cls(nodes, interpolation, elements, quadrature, rounding, stuck)

    @property
    def parts(self) -> dict[str, float]:
        return {name: getattr(self, name) for name in ("nodes", "interpolation", "elements", "quadrature", "rounding")}

    @property
    def total(self) -> float:
        return sum(self.parts.values())

    def explain(self, decomposition: Decomposition, tolerance: float) -> str:
        """Why the tolerance was missed, and what might help."""
        parts = self.parts
        largest = max(parts, key=lambda name: parts[name])
        if self.rounding > 0.3 * tolerance and self.total < 100 * self.rounding:
            return f"double precision limits this solution to about {self.total:.0e}; ask for a larger tolerance"
        if largest == "interpolation" and not decomposition.adaptive_panels:
            return "the interfaces have too few nodes; raise method.nodes_per_interface, or leave it out"
        worst = max(decomposition.reports.values(), key=lambda each: each.error)
        where = decomposition.setup.equation.frame.describe(worst.worst)
        if worst.elements >= MOST_ELEMENTS and worst.error > 0.1 * self.total:
            return (
                f"the mesh near {where} reached its limit of {MOST_ELEMENTS:,} elements in one subdomain; "
                "use more subdomains, or a larger tolerance"
            )
        if largest in ("elements", "interpolation"):
            return (
                f"the solution is not resolved near {where} even by the smallest elements; "
                "the boundary data may jump there, or the solution be singular"
            )
        if largest == "quadrature":
            return (
                f"f, b or c is too rough to integrate with {MOST_LEAVES:,} cells in each subdomain; "
                "smooth its jumps, use more subdomains, or ask for a larger tolerance"
            )
        advice = "patch walks" if decomposition.setup.walks == "free" else "more subdomains"
        return f"the rounds stopped contracting, even with more walks and shorter steps; try {advice}"


@dataclass(frozen=True)
class Outcome:
    """`cause` says why the tolerance was missed, if it was. `details` go into the summary."""

    rounds: list[dict[str, Any]]
    budget: Budget
    steps: int
    cause: str | None
    details: dict[str, Any]

    @classmethod
    def of(
        cls, decomposition: Decomposition, rounds: list[dict[str, Any]], budget: Budget, steps: int, details: Any = ()
    ) -> "Outcome":
        tolerance = decomposition.setup.tolerance
        cause = None if budget.total <= tolerance else budget.explain(decomposition, tolerance)
        return cls(rounds, budget, steps, cause, dict(details))

    @classmethod
    def trapped(cls, decomposition: Decomposition) -> "Outcome":
        decomposition.solve_subdomains(math.inf)
        return cls(
            [], Budget.of(decomposition, math.inf, np.zeros(len(decomposition.skeleton.spans)), 0), 0, _TRAPPED, {}
        )
