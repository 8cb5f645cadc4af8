"""A model of one's own: a rod with a random conductivity and a random load.

It solves ((1 + a x) u')' = -50 Z^2 on (0, 1), with u = 0 at both ends, a uniform on (0, 1), and Z standard normal.
The quantity P is the integral of u.
"""

import numpy as np
from numpy.typing import NDArray


def integral(a: NDArray[np.float64], load: NDArray[np.float64], cells: int) -> NDArray[np.float64]:
    """Return P for each sample of `a` and of `load` = 50 Z^2, by central differences on so many equal cells.

    The flux (1 + a x) u' equals load * (turning_point - x), so no system need be solved. The turning point follows
    from u(1) = u(0).
    """
    x = (np.arange(cells) + 0.5) / cells
    resistance = 1 / (1 + a[:, None] * x)
    turning_point = (resistance @ x) / resistance.sum(axis=1)
    slopes = load[:, None] * (turning_point[:, None] - x) * resistance
    return np.cumsum(slopes, axis=1).sum(axis=1) / cells**2


def sample(level: int, count: int, rng: np.random.Generator) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
    """Return the fine and the coarse values of `count` samples on a level. The two share their random inputs."""
    a = rng.random(count)
    load = 50 * rng.standard_normal(count) ** 2
    return integral(a, load, 2 ** (level + 1)), integral(a, load, 2**level)
