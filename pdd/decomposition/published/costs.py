"""The nodal constants, the costs that they predict, and the schedule of least cost."""

import math
from dataclasses import dataclass
from statistics import NormalDist

import numpy as np

from pdd.decomposition.published.regression import FittedLine
from solvers.arrays import Floats

DEVIATIONS = 2  # q
CONFIDENCE = 0.95
FEWEST_WALKS = 200  # for a variance that can be trusted
_BIAS_SHARE = 0.499  # of a nodal tolerance: half, less a sliver for rounding
_LEAST_GAIN = 1.5  # that earns a further, coarser round its place
_COARSENINGS = np.geomspace(1.5, 1000, 60)


@dataclass(frozen=True)
class Constants:
    """For each free node. `bias` is E[phi] against h, so its slope is beta; that of `variance` is alpha.

    The control from a round of tolerance A leaves the variance `sensitivity` A^2 + `floor`(h). A controlled step
    costs `control_cost` (kappa) plain ones. Walks on patches pass their errors on, `amplification` times over.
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
        """On |beta|, so that one which is small by chance does not allow a long step."""
        return np.abs(self.bias.slope) + DEVIATIONS * self.bias.slope_error

    def step_sizes(self, tolerance: float) -> Floats:
        """The time step for each node, h = A / (2 |beta|), so that the bias takes half of the nodal tolerance A."""
        allowed = _BIAS_SHARE * tolerance / self.amplification
        return allowed / np.maximum(self.bias_bound, allowed / self.longest_steps)

    def walks(self, tolerance: float, variances: Floats) -> Floats:
        """Walks for each node, N = ceil(4 q^2 V / A^2), so that q standard errors take the other half of A."""
        return np.maximum(np.ceil(variances * (2 * DEVIATIONS * self.amplification / tolerance) ** 2), FEWEST_WALKS)

    def variances(self, tolerance: float, control: float | None) -> Floats:
        """Of a walk at `tolerance`, with a control from a round of tolerance `control`, if any."""
        step_sizes = self.step_sizes(tolerance)
        plain = np.maximum(self.variance(step_sizes), 0)
        if control is None:
            return plain
        floor = np.maximum(self.floor.intercept, 0) + np.maximum(self.floor.slope, 0) * step_sizes
        return self.sensitivity * control**2 + floor

    def steps(self, tolerance: float, control: float | None) -> Floats:
        step_sizes = self.step_sizes(tolerance)
        lengths = np.maximum(self.exit_time(step_sizes) / step_sizes, 1)
        return self.walks(tolerance, self.variances(tolerance, control)) * lengths

    def cost(self, tolerance: float, control: float | None) -> float:
        """Of a round, kappa sum N E[tau] / h over the nodes, in steps without a control."""
        return float(self.steps(tolerance, control).sum()) * (1 if control is None else self.control_cost)

    def correlation(self, tolerance: float, control: float | None) -> float:
        """|rho| = |corr(phi, xi)|, over all nodes: the control leaves the share 1 - rho^2 of the variance."""
        plain = self.variances(tolerance, None).sum()
        return math.sqrt(max(1 - self.variances(tolerance, control).sum() / plain, 0)) if plain else 0.0

    def speedups(self, tolerance: float) -> tuple[Floats, Floats]:
        """Coarser tolerances, and the gain from a plain round at each as the control of one at `tolerance`."""
        coarse = tolerance * _COARSENINGS
        costs = np.array([self.cost(each, None) + self.cost(tolerance, each) for each in coarse])
        return coarse, self.cost(tolerance, None) / costs

    def schedule(self, tolerance: float) -> list[float]:
        """Nodal tolerances from the coarsest to `tolerance`."""
        coarse, gains = self.speedups(tolerance)
        return [*self.schedule(float(coarse[gains.argmax()])), tolerance] if gains.max() >= _LEAST_GAIN else [tolerance]


def simultaneous_deviations(nodes: int) -> float:
    """The standard errors within which all of `nodes` independent errors lie, on either side, with CONFIDENCE."""
    return NormalDist().inv_cdf((1 + CONFIDENCE ** (1 / max(nodes, 1))) / 2)


def nodal_tolerance(interface_error: float, overshoot: float, nodes: int) -> float:
    """The A for which the interpolated error is under `interface_error` on every interface. With c <= 0 it is then
    under that in every subdomain too."""
    return 2 * interface_error / (overshoot * (1 + simultaneous_deviations(nodes) / DEVIATIONS))
