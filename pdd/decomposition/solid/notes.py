"""The words for what a result in three dimensions misses, and for what its error does not cover."""

import math
from typing import Any

import numpy as np

from pdd.decomposition.budget import Budget
from pdd.decomposition.solid.settings import SolidSetup
from solvers.arrays import Floats
from solvers.fem.hexahedra.marking import SMALLEST, SolidReport
from solvers.fem.hexahedra.sizing import SAMPLED_PARTS
from solvers.problems.outputs import Functional

_MOST_LISTED = 4


def solid_cause(setup: SolidSetup, budget: Budget, report: SolidReport, outputs: Floats, full: bool) -> str | None:
    """Why a tolerance was missed, or None. The mesh is `full` if a finer one would be too large."""
    where, advice = setup.partition.describe(report.worst), "ask for a larger tolerance"
    if budget.total <= setup.tolerance:
        for output, error in zip(setup.outputs, outputs[:, 1], strict=True):
            if output.tolerance and math.isinf(error):
                return f"the output '{output.name}' is not finite, so no tolerance can be met"
            if output.tolerance and error > output.tolerance:
                limit = "the largest mesh" if full else "rounding or the finest mesh"
                return f"{limit} limits the output '{output.name}' to about {error:.1e}; {advice}"
        return None
    if not math.isfinite(budget.total):
        return "the solution is not finite; look for data that overflow, and rescale them"
    if budget.nodes > max(budget.elements, 100 * budget.rounding):
        return (
            f"the problem is too ill-conditioned for an error under {budget.total:.0e}: the boundary hardly absorbs, a "
            f"drift leads away from it, k has a vast contrast, or c is near an eigenvalue; {advice}"
        )
    if budget.total < 100 * budget.rounding:
        return f"double precision limits this solution to about {budget.total:.0e}; {advice}"
    if full:
        return f"the error near {where} is about {budget.total:.0e}, and a finer mesh would be too large; {advice}"
    return (
        f"the error near {where} stops at about {budget.total:.0e}, as u is singular there, and the smallest elements "
        f"are {SMALLEST:.0e} of the domain; {advice}"
    )


def is_infinite(setup: SolidSetup, output: Functional) -> bool:
    """Whether it is a flux through a part that ends where the Dirichlet data jump."""
    if output.part is None:
        return False
    inside = np.isin(setup.exclusions.jump_entries, setup.layout.walls[output.part])
    return bool((inside[:, 0] != inside[:, 1]).any())


def solid_caveats(setup: SolidSetup) -> dict[str, Any]:
    """The summary's entries."""
    exclusions, describe, notes, warnings = setup.exclusions, setup.partition.describe, dict[str, Any](), []
    edges = [f"{describe(start)} to {describe(end)}" for start, end in exclusions.jumps]
    if len(exclusions.places):
        notes["excluded"] = {
            "centres": setup.equation.sources[:, :3].tolist(),
            "edges": exclusions.jumps.tolist(),
            "radius": exclusions.radius,
        }
    for cause, places in (
        ("the boundary data jump", [f"the edge from {each}" for each in edges]),
        ("u is infinite at a point source", list(map(describe, setup.equation.sources[:, :3]))),
    ):
        if places:
            listed = ", ".join(places[:_MOST_LISTED]) + f", and {len(places) - _MOST_LISTED} more" * (
                len(places) > _MOST_LISTED
            )
            warnings.append(f"{cause}, so the error leaves out a distance {exclusions.radius:.3g} around {listed}")
    for number in np.flatnonzero(exclusions.distance(setup.probes) < exclusions.radius):
        warnings.append(f"probes[{number}] is at such a place, so its value is not within the tolerance")
    for output in setup.outputs:
        if is_infinite(setup, output):
            warnings.append(
                f"the flux '{output.name}' is infinite, as its part ends where the Dirichlet data jump; leave an "
                "insulated gap between the two values"
            )
        elif len(exclusions.places) and output.takes_gradient:
            warnings.append(
                f"'{output.name}' takes the gradient, whose square has no finite integral at a point source or a jump"
            )
    fields = [
        *setup.equation.data,
        *(field for each in setup.equation.conditions for field in (each.where, each.value, each.coefficient) if field),
    ]
    if keys := [each.key for field in fields for each in field.functions]:
        spacing = setup.partition.size / SAMPLED_PARTS / 6
        notes["sampling"] = {"resolution": spacing, "functions": dict.fromkeys(keys, spacing)}
        warnings.append(
            f"a Python function can only be sampled: a feature of {', '.join(notes['sampling']['functions'])} narrower "
            f"than {spacing:.2g} may have been missed. An expression is searched whole"
        )
    return notes | ({"warnings": warnings} if warnings else {})
