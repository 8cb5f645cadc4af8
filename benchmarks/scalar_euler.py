"""The Euler walk of the `disc` problem as a user would write it in numba: the baseline and the test reference.

Its formulas are worked out by hand, so that each sine and cosine is computed once.
"""

import math

import numba
import numpy as np

from solvers.arrays import Floats
from solvers.walks.endings import SHIFT


@numba.njit(fastmath=True, error_model="numpy")
def scalar_euler(
    start_x: float, start_y: float, step: float, count: int, rng: np.random.Generator
) -> tuple[Floats, int]:
    """The score of each walk, and the steps of all, in the problem's own coordinates."""
    scores, steps, deviation = np.empty(count), 0, math.sqrt(2 * step)
    for k in range(count):
        x, y, weight, score = start_x, start_y, 1.0, 0.0
        while (x - 1) ** 2 + (y - 1) ** 2 < (1 - SHIFT * deviation) ** 2:
            inverse = 1 / (1.1 + math.sin(x + y))
            b, c = math.cos(x + y) * inverse, -(x * x + y * y) * inverse
            p, q = 2 * (y - 2) * x, 3 * (x - 2) * y
            sin_p, cos_p, sin_q, cos_q = math.sin(p), math.cos(p), math.sin(q), math.cos(q)
            laplacian = -8 * cos_p * ((y - 2) ** 2 + x * x) - 9 * sin_q * (y * y + (x - 2) ** 2)
            slopes = -4 * sin_p * (x + y - 2) + 3 * cos_q * (x + y - 2)
            score -= (laplacian + b * slopes + c * (2 * cos_p + sin_q + 3.1)) * weight * step
            weight *= math.exp(c * step)
            x += b * step + deviation * rng.standard_normal()
            y += b * step + deviation * rng.standard_normal()
            steps += 1
        length = math.hypot(x - 1, y - 1)
        x, y = 1 + (x - 1) / length, 1 + (y - 1) / length
        scores[k] = score + weight * (2 * math.cos(2 * (y - 2) * x) + math.sin(3 * (x - 2) * y) + 3.1)
    return scores, steps
