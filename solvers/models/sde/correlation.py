"""Correlated Brownian motions from independent ones."""

from typing import Any

import numpy as np

from solvers import checks
from solvers.arrays import Floats
from solvers.errors import InputError

_KEY = "model.correlation"
_ROUNDING = 1e-9


def correlation_factor(given: Any, motions: int) -> Floats:
    """An F of shape (motions, sources) for which F F^T is the correlation: None, one number for every pair, or a
    matrix. The sources that matter most come first, as suits Sobol' points."""
    if given is None:
        return np.eye(motions)
    if motions == 1:
        raise InputError(_KEY, "needs two or more Brownian motions, and model.diffusion has one")
    if checks.is_list(given):
        matrix = _matrix(given, motions)
    else:
        shared, least = checks.finite(_KEY, given), -1 / (motions - 1)
        if not least - _ROUNDING <= shared <= 1:
            raise InputError(_KEY, f"must lie between {least:.4g} and 1 for {motions} Brownian motions; got {given}")
        if shared >= 0:  # one common source and one for each, at a cost in proportion to their number
            factor = np.c_[np.full(motions, np.sqrt(shared)), np.sqrt(1 - shared) * np.eye(motions)]
            return factor[:, factor.any(axis=0)]
        matrix = shared + (1 - shared) * np.eye(motions)
    variances, axes = np.linalg.eigh(matrix)
    if variances[0] < -_ROUNDING:
        reason = f"no variables can be correlated so: it has the negative eigenvalue {variances[0]:.2g}"
        raise InputError(_KEY, f"{reason}. Check its entries, or give them to more digits")
    return (axes * np.sqrt(np.maximum(variances, 0)))[:, variances > _ROUNDING**1.5][:, ::-1]


def _matrix(given: Any, motions: int) -> Floats:
    if len(given) != motions or not all(checks.is_list(row) and len(row) == motions for row in given):
        raise InputError(_KEY, f"must be a number, or a {motions} x {motions} matrix: a row for each Brownian motion")
    matrix = np.array([[checks.finite(_KEY, each) for each in row] for row in given])
    if np.abs(matrix - matrix.T).max() > _ROUNDING or np.abs(np.diag(matrix) - 1).max() > _ROUNDING:
        raise InputError(_KEY, "must be symmetric, with ones on its diagonal; the sizes belong in model.diffusion")
    return matrix
