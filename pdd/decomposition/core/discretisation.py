"""What `adapt` asks of a kind of element, on rank 0. Each rank's own side of that is its `AdaptiveWorker`.

- A *field* is the solution u of an elliptic problem, on a domain that is cut into subdomains.
- A *round* is one iteration of the solve for the unknowns on the interfaces between the subdomains.
- A *walk* is one simulated path of the equation's diffusion. Walks serve to precondition the rounds.
- A *worker* holds the subdomains of one MPI rank, which are that rank's *own*. Rank 0 directs all the workers.
- An *iterate* is a function that is being solved for, which the ranks hold under a name.
- A *nodal* tolerance or error is that of the unknowns on the interfaces.
"""

import math
from abc import ABC, abstractmethod
from typing import Any

from pdd.decomposition.core.budget import ADVICE, Budget, Estimate
from pdd.decomposition.core.correction import InterfaceSolver
from pdd.decomposition.core.stopping import Goal
from pdd.decomposition.core.walks import walk_limits
from pdd.decomposition.rounds.gcr import RoundLimits
from pdd.decomposition.subdomains.distributed import DistributedField
from pdd.decomposition.subdomains.worker import SOLUTION
from solvers.arrays import Floats

EXPECTED_GAIN = 30  # the factor by which one refinement cuts the error, at a guess
# By default the rounds go to this share of the error that is aimed at, as they are cheap beside the factors.
NODAL_SHARE = 1e-3
_MOST_DIRECTIONS = 240  # that the rounds keep: enough for the patience of any solve on walks to run out first
_PRECISION = 1e-14  # of a solution's size, below which a correction of the nodal values is rounding


class Discretisation(ABC):
    """The meshes of all the subdomains of a `field`, and the interface system that couples them.

    For each mesh `adapt` calls `factor`, solves for the workers' iterate `SOLUTION`, calls `estimate`, and then
    perhaps `refine`. Nothing here may depend on the number of ranks, or on the clock.
    """

    def __init__(self, field: DistributedField) -> None:
        self.field = field
        self.pool = field.pool

    @property
    @abstractmethod
    def checkpoint_key(self) -> str:
        """Words that tell this first mesh from any other. A checkpoint with another key is not resumed."""

    def against_walks(self) -> str | None:
        """Return why walks cannot serve this problem, as a clause, or None if they are worth trying."""
        return "these elements have no walks"

    @abstractmethod
    def start(self) -> None:
        """Make the first meshes. A run that resumes calls `restore` in place of this."""

    def limits(self, by_walks: bool) -> RoundLimits:
        """Return what the rounds may spend. By default, a preconditioner that is not `by_walks` is taken as exact."""
        patience = walk_limits(self.field.setup.request.method).patience if by_walks else None
        return RoundLimits(patience, _MOST_DIRECTIONS, _PRECISION)

    def nodal_tolerance(self, expected_error: float) -> float:
        """Return the tolerance for the rounds, on a mesh whose error is likely to be `expected_error` or more."""
        return NODAL_SHARE * max(self.field.setup.tolerance, expected_error)

    @abstractmethod
    def factor(self, solver: InterfaceSolver, tolerance: float, by_walks: bool) -> None:
        """Give each worker its `system` on the present mesh, and its iterate `SOLUTION` with a first guess.

        The steps of any walks go into the solver's history. A first guess may itself be solved for, to about this
        nodal `tolerance`. Raises UnusableWalks or StalledRounds.
        """

    @abstractmethod
    def estimate(self, solver: InterfaceSolver, tolerance: float, nodes: float) -> Estimate:
        """Estimate the error of the solution, once rounds to this `tolerance` have left an error of `nodes`."""

    @abstractmethod
    def refine(self, estimate: Estimate, goal: Goal) -> bool:
        """Refine the meshes toward the `goal`. Return whether any has changed."""

    def limit(self, estimate: Estimate) -> str:
        """Return what has kept the meshes from the tolerance, and what might help."""
        return f"the error near {estimate.worst} stops at about {estimate.budget.total:.0e}; {ADVICE}"

    def step_back(self) -> bool:
        """Go back to the mesh before, as this one could not be solved. Return whether there is one to go back to."""
        return False

    def unsolved(self, solver: InterfaceSolver) -> Estimate:
        """Leave the workers with the best solution that can be had without the rounds. Its error is unknown."""
        solver.correct_locally(SOLUTION)
        return Estimate(budget=Budget(nodes=math.inf))

    def state(self) -> dict[str, Any]:
        """Return what a checkpoint must keep besides the workers' states, between two meshes, as JSON values."""
        return {}

    def restore(self, state: dict[str, Any]) -> None:  # noqa: B027
        """Go on from a `state`. The workers are given theirs after this."""

    def finish(self) -> tuple[dict[str, Any], dict[str, Floats]]:
        """Return any further entries of the summary, and any arrays of the result, after the last mesh."""
        return {}, {}
