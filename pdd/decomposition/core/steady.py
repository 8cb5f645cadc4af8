"""The solve of a steady, linear problem on one mesh, in terms of the one primitive J delta = -R(u).

- A *round* is one iteration of the solve for the unknowns on the interfaces between the subdomains.
- An *iterate* is a function that is being solved for, which the ranks hold under a name.
- R(u) is the residual of the weak form and J its Jacobian. A *correction* solves for delta, and adds it to u.
"""

import math
from dataclasses import dataclass

from pdd.decomposition.core.correction import InterfaceSolver
from pdd.decomposition.core.outputs import integral, volume
from pdd.decomposition.rounds.gcr import Accuracy
from pdd.decomposition.subdomains.distributed import DistributedField
from pdd.decomposition.subdomains.worker import FieldWorker
from solvers.errors import InputError
from solvers.expressions.expression import variable
from solvers.problems.fields import Field
from solvers.problems.form import Form


@dataclass(frozen=True)
class PolishPolicy:
    """How iterative refinement is done. All of these were chosen by trial."""

    # A step is solved to this share of its own size, as the next step takes what is left.
    share: float = 0.04
    # Or it is solved to this share of the goal, so that its own error does not keep the next step over the goal.
    share_of_goal: float = 0.1
    # Each step must at least halve the correction, so this many gain three digits at the least.
    most_steps: int = 11


POLISH = PolishPolicy()


def solve_linear(solver: InterfaceSolver, name: str, tolerance: float) -> float:
    """Solve the user's problem for the workers' iterate of this `name`. Return the error left at the interface nodes.

    The problem is linear, so one correction solves it, from whatever first guess the iterate holds.
    """
    return solver.correct(name, Accuracy(tolerance, solver.limits.precision), reported=True).error


def polish(solver: InterfaceSolver, name: str, goal: float, rounding: float = 0.0, reported: bool = False) -> float:
    """Improve an iterate by iterative refinement: correct it again and again, from its true residual.

    That takes out the rounding of the factors, by which a good conductor or a thin element would lose the small flux
    that sets its mean. It ends once a correction is under the `goal`, or under the share `rounding` of the iterate's
    size, or has failed to halve. Return the last correction, which bounds what is left of the error.
    """
    accuracy = Accuracy(POLISH.share_of_goal * goal, POLISH.share)
    last = math.inf
    for _ in range(POLISH.most_steps):
        correction = solver.correct(name, accuracy, reported=reported)
        has_halved = correction.change < last / 2
        last = correction.change
        if last <= max(goal, rounding * correction.size) or not has_halved:
            break
    return last


def centre(field: DistributedField, name: str) -> None:
    """Shift an iterate so that its mean is zero. This picks one solution where any constant could be added."""
    mean = integral(field, name, Field("the mean of u", variable("u"))) / volume(field, name)
    field.pool.run(_shift, name, -mean)


def _shift(worker: FieldWorker, name: str, constant: float) -> None:
    for iterate in worker.iterates[name].values():
        iterate.values = iterate.values + constant


def unbalanced(form: Form, difference: float) -> InputError:
    """Return the refusal of a problem with only fluxes given, whose source is this much more than its outflow."""
    has_drift = any(component.constant != 0 for component in form.operator.b)
    weighting = ", as weighted by the drift" if has_drift else ""
    return InputError(
        "boundary",
        "gives only fluxes, and c is zero, so a solution needs the integral of f to equal that of the flux "
        f"out. They differ by {difference:.4g}{weighting}. Balance them, or give a Dirichlet or a Robin condition "
        "somewhere",
    )
