"""The constants of each node, the costs that they predict, and the schedule of rounds that costs least.

N walks with the time step h estimate u at a node with the bias beta h and the standard error sqrt(V / N), where V is
the variance of one walk. A round gives half of its *nodal tolerance* A to the bias, and half to q standard errors.

In this file `tolerance` is a round's A. `control` is the A of the earlier round whose solution gives its control
variate, or None if it has no control variate.
"""

import math
from dataclasses import dataclass
from statistics import NormalDist

import numpy as np

from pdd.decomposition.published.regression import FittedLine
from solvers.arrays import Floats

DEVIATIONS = 2  # q
CONFIDENCE = 0.95  # with which the errors at all nodes are within their bound at once


@dataclass(frozen=True)
class CostTuning:
    """How rounds are sized and scheduled. All but `bias_share` were chosen by trial."""

    bias_share: float = 0.499  # of a nodal tolerance: half, less a sliver for rounding
    fewest_walks: int = 200  # from a node, for a variance that can be trusted
    least_speedup: float = 1.5  # that earns a further, coarser round its place
    # The tolerances tried for such a round are so many multiples of the next round's, in a geometric sequence.
    coarsenings: int = 60
    least_coarsening: float = 1.5
    greatest_coarsening: float = 1000


COSTS = CostTuning()


@dataclass(frozen=True)
class Constants:
    """What the pilot runs have found. Each array and each line has an entry for each free node.

    Attributes:
        exit_time: The mean time E[tau] that a walk lasts, against h.
        bias: The mean score E[phi] against h. Its slope is beta, and its intercept estimates u.
        variance: The variance V[phi] of the score against h. Its slope is the paper's alpha.
        floor: The variance V[phi + xi] that an exact control would leave, against h.
        sensitivity: A control from a round of the tolerance A leaves the variance sensitivity A^2 + floor(h).
        longest_steps: The longest h at which the bias can be expected to be linear in h.
        control_cost: The cost kappa of a step with the control variate, in steps without it.
        amplification: The most by which errors grow as walks on patches pass them from node to node. It is 1 for
            walks that go on to the boundary.
    """

    exit_time: FittedLine
    bias: FittedLine
    variance: FittedLine
    floor: FittedLine
    sensitivity: Floats
    longest_steps: Floats
    control_cost: float
    amplification: float

    @property
    def bias_bound(self) -> Floats:
        """An upper bound on |beta|, so that a slope which is small by chance does not allow a long step."""
        return np.abs(self.bias.slope) + DEVIATIONS * self.bias.slope_error

    def step_sizes(self, tolerance: float) -> Floats:
        """Return each node's time step h = A / (2 |beta|), or its longest step if that is shorter."""
        allowed_bias = COSTS.bias_share * tolerance / self.amplification
        return allowed_bias / np.maximum(self.bias_bound, allowed_bias / self.longest_steps)

    def walks(self, tolerance: float, variances: Floats) -> Floats:
        """Return each node's number of walks N = ceil(4 q^2 V / A^2), given the `variances` V of one walk."""
        needed = np.ceil(variances * (2 * DEVIATIONS * self.amplification / tolerance) ** 2)
        return np.maximum(needed, COSTS.fewest_walks)

    def variances(self, tolerance: float, control: float | None) -> Floats:
        """Predict the variance of one walk from each node: V[phi + xi], or V[phi] if there is no control."""
        step_sizes = self.step_sizes(tolerance)
        if control is None:
            return np.maximum(self.variance(step_sizes), 0)
        floor = np.maximum(self.floor.intercept, 0) + np.maximum(self.floor.slope, 0) * step_sizes
        return self.sensitivity * control**2 + floor

    def steps(self, tolerance: float, control: float | None) -> Floats:
        """Predict the steps N E[tau] / h of all the walks from each node."""
        step_sizes = self.step_sizes(tolerance)
        steps_per_walk = np.maximum(self.exit_time(step_sizes) / step_sizes, 1)
        return self.walks(tolerance, self.variances(tolerance, control)) * steps_per_walk

    def cost(self, tolerance: float, control: float | None) -> float:
        """Predict the cost of a round, kappa sum N E[tau] / h over the nodes, in steps without a control."""
        steps = float(self.steps(tolerance, control).sum())
        return steps if control is None else steps * self.control_cost

    def correlation(self, tolerance: float, control: float | None) -> float:
        """Predict |rho| = |corr(phi, xi)|, from the variances summed over all nodes."""
        return correlation_from(
            plain=self.variances(tolerance, None).sum(), controlled=self.variances(tolerance, control).sum()
        )

    def speedups(self, tolerance: float) -> tuple[Floats, Floats]:
        """Return a range of coarser tolerances, and the speed-up that a first round at each would bring.

        That is the cost of one plain round at `tolerance`, over the cost of a plain round at the coarser tolerance
        and a controlled one at `tolerance`.
        """
        controls = tolerance * np.geomspace(COSTS.least_coarsening, COSTS.greatest_coarsening, COSTS.coarsenings)
        costs = np.array([self.cost(control, None) + self.cost(tolerance, control) for control in controls])
        return controls, self.cost(tolerance, None) / costs

    def schedule(self, tolerance: float) -> list[float]:
        """Return the nodal tolerances of the rounds, from the coarsest down to `tolerance`."""
        controls, speedups = self.speedups(tolerance)
        if speedups.max() >= COSTS.least_speedup:
            best_control = float(controls[speedups.argmax()])
            return [*self.schedule(best_control), tolerance]
        return [tolerance]


def correlation_from(plain: float, controlled: float) -> float:
    """Return the |rho| for which the `controlled` variance is 1 - rho^2 times the `plain` one, or 0 if it is larger."""
    if not plain:
        return 0.0
    return math.sqrt(max(1 - controlled / plain, 0))


def simultaneous_deviations(nodes: int) -> float:
    """Return the z for which so many independent normal errors are all within z standard errors, with CONFIDENCE."""
    confidence_per_node = CONFIDENCE ** (1 / max(nodes, 1))
    return NormalDist().inv_cdf((1 + confidence_per_node) / 2)


def nodal_tolerance(interface_error: float, overshoot: float, nodes: int) -> float:
    """Return the A for which the interpolated error is under `interface_error` on every interface, with CONFIDENCE.

    No node then errs by more than (A / 2) (1 + z / q), with z from `simultaneous_deviations`, and the interpolant
    magnifies that by its `overshoot` at most. If c <= 0, the maximum principle carries the bound into the subdomains.
    """
    return 2 * interface_error / (overshoot * (1 + simultaneous_deviations(nodes) / DEVIATIONS))
