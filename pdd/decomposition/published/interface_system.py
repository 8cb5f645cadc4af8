"""(I - G) e = d: from what the walks found on their patches to the correction of every node."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from pdd.sampling.moments import Moments
from solvers.arrays import Floats
from solvers.factors import factor

_DRAWS = 24
# The largest of many normals has a Gumbel law, whose 95% point is 1.87 deviations above its mean. The rest allows
# for the few draws, and for the interpolant's overshoot between nodes.
_DEVIATIONS, _OVERSHOOT = 2.0, 1.1


@dataclass(frozen=True)
class Correction:
    """`change` and its `deviations` at each free node. With 95% confidence its noise is nowhere above `noise`."""

    change: Floats
    deviations: Floats
    noise: float


class ExitMatrix:
    """G = `moments` @ `modes`: from the nodes to Legendre coefficients on the panels, and from those back to the nodes.

    Where walks end is smooth, so a few modes on each panel carry G, and I - G is factored in those.
    """

    def __init__(self, moments: sparse.csr_array, modes: sparse.csr_array) -> None:
        self._moments, self._modes = moments, modes
        system = (sparse.eye_array(modes.shape[0]) - modes @ moments).tocsc()
        self._factors = factor(system) if system.nnz else None

    def __matmul__(self, values: Floats) -> Floats:
        return self._moments @ (self._modes @ values)

    def solve(self, defects: Floats) -> Floats:
        """Applies the inverse of I - G."""
        return defects + self._moments @ self._factors.solve(self._modes @ defects) if self._factors else defects


def correct(exits: ExitMatrix, defects: Floats, moments: Moments, generator: np.random.Generator) -> Correction:
    """The noise is found by passing simulated errors of the defects d through the same system."""
    change = exits.solve(defects)
    # G is sampled too: a walk sees the correction at one point of the rim, not its mean over the rim.
    variances = moments.variance + np.maximum(exits @ change**2 - (exits @ change) ** 2, 0)
    deviations = np.sqrt(variances / moments.count)
    largest = np.abs(exits.solve(deviations[:, None] * generator.standard_normal((len(defects), _DRAWS)))).max(axis=0)
    return Correction(change, deviations, _OVERSHOOT * float(largest.mean() + _DEVIATIONS * largest.std()))
