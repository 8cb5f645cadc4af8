"""Correlated Brownian motions, as combinations of independent ones that are called sources."""

from typing import Any

import numpy as np

from solvers import checks
from solvers.arrays import Floats
from solvers.errors import InputError

_KEY = "model.correlation"
_ENTRY_ROUNDING = 1e-9  # a matrix may miss symmetry, a unit diagonal or semi-definiteness by so much
_NEGLIGIBLE_VARIANCE = _ENTRY_ROUNDING**1.5  # about 3e-14: a smaller eigenvalue is the rounding of a zero


def correlation_factor(given: Any, motions: int) -> Floats:
    """Return a matrix F, (motions, sources), for which F F^T is the correlation of the motions.

    `given` is None for independent motions, one number for every pair, or a matrix. The sources that matter most come
    first, as suits Sobol' points.
    """
    if given is None:
        return np.eye(motions)
    if motions == 1:
        raise InputError(_KEY, "needs two or more Brownian motions, and model.diffusion has one")
    if checks.is_list(given):
        return _principal_factor(_checked_matrix(given, motions))
    rho = checks.finite(_KEY, given)
    least = -1 / (motions - 1)
    if not least - _ENTRY_ROUNDING <= rho <= 1:
        raise InputError(_KEY, f"must lie between {least:.4g} and 1 for {motions} Brownian motions; got {given}")
    if rho >= 0:
        return _common_source_factor(rho, motions)
    return _principal_factor(rho + (1 - rho) * np.eye(motions))


def _common_source_factor(rho: float, motions: int) -> Floats:
    """Return F for W_j = sqrt(rho) Z + sqrt(1 - rho) Z_j. It is sparse, so its cost is in proportion to the motions."""
    common = np.full(motions, np.sqrt(rho))
    private = np.sqrt(1 - rho) * np.eye(motions)
    factor = np.column_stack([common, private])
    return factor[:, factor.any(axis=0)]


def _principal_factor(correlation: Floats) -> Floats:
    """Return F with the principal components as its columns, the largest first."""
    variances, axes = np.linalg.eigh(correlation)
    if variances[0] < -_ENTRY_ROUNDING:
        reason = f"no variables can be correlated so: it has the negative eigenvalue {variances[0]:.2g}"
        raise InputError(_KEY, f"{reason}. Check its entries, or give them to more digits")
    components = axes * np.sqrt(np.maximum(variances, 0))
    return components[:, variances > _NEGLIGIBLE_VARIANCE][:, ::-1]


def _checked_matrix(given: Any, motions: int) -> Floats:
    if len(given) != motions or not all(checks.is_list(row) and len(row) == motions for row in given):
        raise InputError(_KEY, f"must be a number, or a {motions} x {motions} matrix: a row for each Brownian motion")
    matrix = np.array([[checks.finite(_KEY, entry) for entry in row] for row in given])
    asymmetry = np.abs(matrix - matrix.T).max()
    diagonal_error = np.abs(np.diag(matrix) - 1).max()
    if max(asymmetry, diagonal_error) > _ENTRY_ROUNDING:
        raise InputError(_KEY, "must be symmetric, with ones on its diagonal; the sizes belong in model.diffusion")
    return matrix
