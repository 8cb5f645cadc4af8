"""The multilevel Richardson-Romberg estimate of Lemaire and Pages, which weights the levels to cancel bias.

The bias of level l is taken to be a power series in h^alpha, which falls by `decay` = M^(-alpha) from one level to the
next. `decay` has an entry for each quantity.

Here h is a level's mesh width or time step, alpha is the weak order, and each level is M times finer than the last.
A *correction* is a level's value less that of the level below.
"""

from collections.abc import Sequence

import numpy as np

from pdd.multilevel.levels import Level
from solvers.arrays import Floats


def romberg_weights(count: int, decay: Floats) -> Floats:
    """Return the weights, (count, quantities), of the first level and of each correction above it.

    They cancel the terms h^alpha to h^((count - 1) alpha) of the bias. With x_l = decay^l, the polynomial through the
    levels' values has at x = 0 the Lagrange weights w_l = product over k != l of x_k / (x_k - x_l). A correction is
    part of its own level and of all finer ones, so its weight is the sum of theirs.
    """
    distinct, of_quantity = np.unique(decay, return_inverse=True)
    x = distinct[:, None, None] ** np.arange(count)  # (decays, 1, k)
    gaps = x - x.transpose(0, 2, 1) + x * np.eye(count)  # (decays, l, k); the diagonal makes the factor for k = l one
    lagrange = (x / gaps).prod(axis=2).T
    weights = np.cumsum(lagrange[::-1], axis=0)[::-1]
    return weights[:, of_quantity]


def weighted_bias(levels: Sequence[Level], decay: Floats) -> Floats:
    """Return the bias of the weighted estimate from these levels.

    The change that the last level made, less what noise explains, is the bias of one level fewer. The last level is
    taken to have cut that by `decay`.

    `levels` are the estimate's terms: the values of its first level, and then each correction. The result has an
    entry for each quantity.
    """
    without_last = np.vstack([romberg_weights(len(levels) - 1, decay), np.zeros_like(decay)])
    added_weights = romberg_weights(len(levels), decay) - without_last
    change = (added_weights * [level.mean for level in levels]).sum(axis=0)
    squared_noise = (added_weights**2 * [level.squared_error for level in levels]).sum(axis=0)
    return np.sqrt(np.maximum(change**2 - squared_noise, 0)) * decay
