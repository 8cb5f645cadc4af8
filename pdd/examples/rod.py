"""((1 + a x) u')' = -50 Z^2 on (0, 1), with u = 0 at the ends, a uniform and Z normal. P is the integral of u."""

import numpy as np
from numpy.typing import NDArray


def integral(a: NDArray[np.float64], load: NDArray[np.float64], cells: int) -> NDArray[np.float64]:
    """By central differences. In one dimension the flux is linear in x, so no system need be solved."""
    x = (np.arange(cells) + 0.5) / cells
    resistance = 1 / (1 + a[:, None] * x)
    turning_point = (resistance @ x) / resistance.sum(axis=1)
    slopes = load[:, None] * (turning_point[:, None] - x) * resistance
    return np.cumsum(slopes, axis=1).sum(axis=1) / cells**2


def sample(level: int, count: int, rng: np.random.Generator) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
    """The fine and the coarse value of each sample share its random inputs."""
    a, load = rng.random(count), 50 * rng.standard_normal(count) ** 2
    return integral(a, load, 2 ** (level + 1)), integral(a, load, 2**level)
