"""The tolerance of each residual round, and what to do when a round fails to contract."""

import math
from dataclasses import dataclass

import numpy as np

from pdd.decomposition.interface_system import Correction
from solvers.arrays import Floats, Integers

PILOT_WALKS = 96  # from each node, to find the variances
_USUAL_WALKS = 320  # the mean over the nodes. More gain only as their root, where another round gains fivefold
_FINAL_STRETCH = 3  # a round may take this many times its usual work, if that makes it the last
_NODAL_SHARE = 0.35  # of the tolerance
_LEAST_BIAS = 0.22  # the tables and steps get 0.03 to 0.4 of a correction wrong, and noise can hide that much
_MOST_BIAS = 0.8
_SLOW = 0.6  # a round that leaves more than this share of the error has failed to contract
_BIASED = 0.3  # and one whose bias alone is this share of its correction needs finer tables
_MOST_STRENGTH = 243
_MOST_STEPS = 2e7  # for each node in one round, beyond which it is not strengthened: about 0.1 s
_LEAST_STEP_SCALE = 1 / 16


@dataclass(frozen=True)
class Plan:
    tolerance: float
    walks: Integers


class Schedule:
    """`strength` multiplies the walks of a round, and `step_scale` the length in time of their steps.

    `biased` says that the tables were too coarse where the last correction was largest.
    """

    def __init__(self) -> None:
        self.strength, self.step_scale = 1, 1.0
        self.error = np.inf  # of the nodal values
        self.gain = 1.0  # the share of that error which the last round left
        self._amplification = 4.0  # the bound on the noise over the standard error of one node
        self._noise = self._change = np.inf
        self._contraction = self._deviation = 0.0
        self._slow = self.biased = False
        self._last_change, self._repeated = np.empty(0), 0.0

    def plan(self, variances: Floats, walk_lengths: Floats, tolerance: float) -> Plan:
        """Aim at what the usual work will reach, or at the end if that is near. Every node gets the same error."""
        # A pilot can miss the rare large scores of its own node, but not those of all nodes.
        variances = 0.75 * variances + 0.25 * variances.mean()
        usual = np.sqrt(np.average(variances, weights=walk_lengths) / (_USUAL_WALKS * self.strength))
        final = min(_NODAL_SHARE * tolerance, 0.4 * self.error) / self._amplification
        self._deviation = float(final if final > usual / np.sqrt(_FINAL_STRETCH) else usual)
        walks = np.ceil(variances / max(self._deviation**2, np.finfo(float).tiny)).astype(np.int64)
        return Plan(self._amplification * self._deviation, np.maximum(walks, PILOT_WALKS))

    def observe(self, correction: Correction, standard_errors: Floats, misfit: float, others: float) -> None:
        """A correction measures the error that the round before left. What the noise of both rounds and the `others`
        errors of that one do not explain is bias, which goes with the whole error of the surrogate, `misfit` included.
        """
        change = float(np.abs(correction.change).max())
        unexplained = max(change - self._noise - correction.noise - others, 0)
        contraction = min(unexplained / self._change, _MOST_BIAS) if self._change else 0
        contraction = max(contraction, self._persistence(correction.change) * (change > correction.noise))
        bias = max(contraction, self._contraction / 2, _LEAST_BIAS)
        error = math.hypot(correction.noise, (change + misfit) * bias / (1 - bias))
        if typical := float(np.sqrt(np.mean(standard_errors**2))):
            self._amplification = correction.noise / max(typical, min(self._deviation, float(standard_errors.max())))
        self._slow, self.biased = error > _SLOW * (self.error + others), contraction > _BIASED
        if self.biased and self._contraction > _BIASED:  # the finer tables of the last round were not enough
            self.step_scale = max(self.step_scale / 2, _LEAST_STEP_SCALE)
        self.gain = min(error / self.error, 1) if self.error else 1
        self.error, self._noise, self._contraction = error, correction.noise, contraction
        self._change = change + misfit

    def _persistence(self, change: Floats) -> float:
        """The share of a correction that the next repeats, if that happens twice running. Noise does not repeat, so
        this finds a bias that is small beside the noise and the misfit, but is never corrected in full."""
        last, before = self._last_change, self._repeated
        comparable = last.shape == change.shape and last @ last > 0
        self._last_change, self._repeated = change, float(change @ last / (last @ last)) if comparable else 0.0
        return min(self._repeated, before, _MOST_BIAS)

    def strengthen(self, steps_per_node: float) -> bool:
        """After a round that refined nothing, answer a failure to contract. Returns False if no means is left."""
        if self._slow:
            if steps_per_node > _MOST_STEPS or self.strength >= _MOST_STRENGTH:
                return False
            self.strength *= 3
        return True
