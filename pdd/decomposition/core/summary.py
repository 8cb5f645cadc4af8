"""From the end of a solve to its result: the summary, the solution and the arrays, for a field of any dimension.

- A *field* is the solution u of an elliptic problem, on a domain that is cut into subdomains.
- A *round* is one iteration of the solve for the unknowns on the interfaces between the subdomains.
- A *probe* is a point at which u is reported.
- A *worker* holds the subdomains of one MPI rank, which are that rank's *own*. Rank 0 directs all the workers.
- A *driver* is rank 0's side of a method.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from pdd.decomposition.core.budget import Budget
from pdd.decomposition.subdomains.distributed import DistributedField
from pdd.decomposition.subdomains.worker import FieldWorker
from pdd.results.data import ResultData
from pdd.results.solution import Solution
from pdd.results.summary import Summary
from solvers.arrays import Floats, Mask


@dataclass(frozen=True, kw_only=True)
class Outcome:
    """What a driver has found, besides the solution that it leaves with the workers.

    Attributes:
        budget: The estimated error of that solution.
        cause: Why a tolerance was missed, or None if all were met.
        rounds: The summary's entry for each round.
        steps: The steps of all the walks.
        details: Further entries of the summary. Its `method` has at least the `control` that ran.
        warnings: Things that the user should know, besides the caveats of the problem.
        arrays: Those of the result's arrays that rank 0 holds. If `nodes` are not among them, the workers hold those.
    """

    budget: Budget
    cause: str | None
    rounds: list[dict[str, Any]]
    steps: int
    details: dict[str, Any]
    warnings: Sequence[str] = ()
    arrays: dict[str, Floats] = field(default_factory=dict)


def field_result(field: DistributedField, outcome: Outcome, seconds: dict[str, float]) -> ResultData:
    """Return the result of a solve that has ended with this `outcome`, after so many `seconds`."""
    setup = field.setup
    request = setup.request
    details = {
        "rounds": outcome.rounds,
        "names": [_probe_name(probe) for probe in setup.probes],
        "probes": setup.probes.tolist(),
        "gradients": field.gradients(setup.probes).tolist(),
        "traffic": field.pool.traffic,
        "error_parts": outcome.budget.parts,
        "subdomains": len(setup.partition),
        **field.sizes()._asdict(),
        **outcome.details,
        **setup.caveats.summary_entries(),
    }
    control = outcome.details["method"]["control"]
    walks = None if control == "direct" else request.method.walks or "patch"
    details["method"] = {"control": control, "walks": walks, "nodal": request.nodal} | outcome.details["method"]
    warnings = [*setup.caveats.warnings(setup.outputs), *outcome.warnings]
    if warnings:
        details["warnings"] = warnings
    if setup.form.exact is not None:
        details["true_error"] = (
            _nodal_true_error(field, outcome) if request.nodal else field.pool.reduce(max, _true_error)
        )
    summary = Summary(
        kind="elliptic",
        ranks=field.pool.size,
        converged=outcome.cause is None,
        estimate=field.values(setup.probes).tolist(),
        error=outcome.budget.total,
        tolerance=setup.tolerance,
        seed=request.seed,
        steps=outcome.steps,
        seconds=seconds,
        cause=outcome.cause,
        details=details,
    )
    return ResultData(summary, Solution(setup.tiling, setup.offset, field, field.is_large()), outcome.arrays)


def _probe_name(probe: Floats) -> str:
    coordinates = ", ".join(f"{coordinate:.12g}" for coordinate in probe)
    return f"u({coordinates})"


def _true_error(worker: FieldWorker) -> float:
    """Return this rank's largest difference from the user's exact solution. It serves the report, and no decision."""
    exact = worker.setup.form.exact
    assert exact is not None
    worst = 0.0
    for number in worker.halo.own:
        for samples in worker.error_samples(number):
            exact_values = exact.expression.evaluate(samples.variables) - worker.setup.offset
            worst = max(worst, largest_error(samples.values, exact_values, samples.counted))
    return worst


def _nodal_true_error(field: DistributedField, outcome: Outcome) -> float:
    """Return the largest difference from the user's exact solution at the interface nodes."""
    exact = field.setup.form.exact
    assert exact is not None
    arrays = outcome.arrays if "nodes" in outcome.arrays else field.arrays()
    variables = dict(zip("xyz", arrays["nodes"].T, strict=False))
    return largest_error(arrays["nodal_values"], exact.expression.evaluate(variables))


def largest_error(values: Floats, exact: Floats, counted: Mask | bool = True) -> float:
    """Return the largest difference of some `values` from the `exact` ones, at the points that are `counted`.

    It is infinite if any value is not finite. An exact formula may fail at a few points, as sin(r)/r does at 0, and
    those are passed over; but if it fails at most of them, the difference is infinite too.
    """
    defined = np.broadcast_to(np.isfinite(exact), values.shape)
    if not np.isfinite(values).all() or defined.sum() < defined.size / 2:
        return math.inf
    return float(np.abs(values - exact)[defined & counted].max(initial=0))
