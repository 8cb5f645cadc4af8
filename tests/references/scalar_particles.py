"""The published dispersion set-up as a user would write it in numba: the baseline and the test reference."""

import math

import numba
import numpy as np

from solvers.arrays import Floats


@numba.njit(fastmath=True, error_model="numpy")
def scalar_particles(euler: bool, steps: int, count: int, rng: np.random.Generator, end: float = 1.0) -> Floats:
    """Final heights, by symplectic Euler or by geometric Langevin."""
    heights, h = np.empty(count), end / steps
    for k in range(count):
        x, u = 0.05, 0.1
        for _ in range(steps):
            held = min(max(x, 0.01), 0.99)
            root = math.sqrt(1 - held)
            s = 0.26 * root * math.sqrt(root)
            rate, growth = s / (0.5 * held), -0.75 / (1 - held) if held == x else 0.0
            if euler:
                u += (growth * (s * s + u * u) - rate * u) * h + s * math.sqrt(2 * rate * h) * rng.standard_normal()
            else:
                kept = math.exp(-rate * h)
                u = kept * u + s * math.sqrt(1 - kept * kept) * rng.standard_normal()
                u += growth * (s * s + u * u) * h
            x += h * u
            if x < 0 or x > 1:
                x, u = -x if x < 0 else 2 - x, -u
        heights[k] = x
    return heights
