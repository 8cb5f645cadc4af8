"""The user's outputs (fluxes, integrals and averages), summed over the subdomains, each with its estimated error.

- A *worker* holds the subdomains of one MPI rank, which are that rank's *own*. Rank 0 directs all the workers.
- An *iterate* is a function that is being solved for, which the ranks hold under a name.
"""

import math
from collections.abc import Sequence

from pdd.decomposition.core.budget import Budget, OutputEstimate
from pdd.decomposition.subdomains.distributed import DistributedField
from pdd.decomposition.subdomains.worker import SOLUTION, AdaptiveWorker, FieldWorker
from pdd.sampling.ownership import PartialSums
from solvers.expressions.expression import number
from solvers.fem.spaces import Contribution
from solvers.problems.fields import Field


def integral(field: DistributedField, name: str, integrand: Field) -> float:
    """Return the integral over the domain of an expression, in which u is the workers' iterate of this `name`."""
    return float(field.sum(_integrals, name, integrand))


def volume(field: DistributedField, name: str = SOLUTION) -> float:
    """Return the volume of the domain, as the mesh of the iterate with this `name` has it."""
    return integral(field, name, Field("the volume", number(1)))


def estimate_outputs(field: DistributedField, budget: Budget, change_factor: float) -> list[OutputEstimate]:
    """Return each output of the solution that the workers hold, whose error in u is the `budget`.

    The check is the solution at a lower order, and the change that it makes to an output is about its own error. The
    solution's error is taken to be `change_factor` times that change. Parts that cannot cancel are added, which guards
    against a change that is small by luck; and so is what the other errors in u do to the output.
    """
    setup = field.setup
    if not setup.outputs:
        return []
    totals = [Contribution(*row) for row in field.sum(_contributions).tolist()]
    domain_volume = volume(field) if any(output.mean for output in setup.outputs) else math.nan
    estimates = []
    for output, total in zip(setup.outputs, totals, strict=True):
        floor = total.rounding + total.sensitivity * (budget.nodes + budget.interpolation)
        doubts = total.doubts
        if output.integrand is not None:  # a flux feels these two directly, and has them in its contributions
            floor += total.sensitivity * budget.rounding
            doubts += total.sensitivity * budget.quadrature
        error = change_factor * abs(total.change) + doubts + floor
        if output.name in setup.caveats.infinite_fluxes or not error < math.inf or not math.isfinite(budget.total):
            error = floor = math.inf
        divisor = domain_volume if output.mean else 1.0
        estimates.append(
            OutputEstimate(
                output,
                value=total.value / divisor,
                error=error / divisor,
                floor=floor / divisor,
                change=abs(total.change) / divisor,
                divisor=divisor,
            )
        )
    return estimates


def _integrals(worker: FieldWorker, name: str, integrand: Field) -> PartialSums:
    iterates = [worker.iterates[name][subdomain] for subdomain in worker.halo.own]
    return worker.sums(iterate.space.integrate(iterate.values, integrand) for iterate in iterates)


def _contributions(worker: AdaptiveWorker) -> PartialSums:
    """Return this rank's part in the sum of the contributions, which is an array (outputs, fields of one)."""
    by_output: list[Sequence[Contribution]] = [worker.contributions(output) for output in worker.setup.outputs]
    return worker.sums(zip(*by_output, strict=True))
