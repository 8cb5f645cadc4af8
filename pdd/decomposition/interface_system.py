"""(I - G) e = d: from what the walks found on their patches to the correction of every node."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from pdd.sampling.moments import Moments
from solvers.arrays import Floats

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


def solver_for(exits: sparse.csc_array) -> Callable[[Floats], Floats]:
    """Applies the inverse of I - G."""
    if not exits.nnz:
        return np.asarray
    system = sparse.eye_array(exits.shape[0], format="csc") - exits
    return splu(system, "MMD_AT_PLUS_A", diag_pivot_thresh=0.01, options={"SymmetricMode": True}).solve


def correct(exits: sparse.csc_array, defects: Floats, moments: Moments, generator: np.random.Generator) -> Correction:
    """The noise is found by passing simulated errors of the defects d through the same system."""
    solve = solver_for(exits)
    change = solve(defects)
    # G is sampled too: a walk sees the correction at one point of the rim, not its mean over the rim.
    variances = moments.variance + np.maximum(exits @ change**2 - (exits @ change) ** 2, 0)
    deviations = np.sqrt(variances / moments.count)
    largest = np.abs(solve(deviations[:, None] * generator.standard_normal((len(defects), _DRAWS)))).max(axis=0)
    return Correction(change, deviations, _OVERSHOOT * float(largest.mean() + _DEVIATIONS * largest.std()))
