"""Scrambled Sobol' points, any run of which can be made on its own, and the Brownian bridge that orders their use."""

from functools import cache

import numpy as np

from solvers.arrays import Floats, Integers
from solvers.errors import InputError
from solvers.kernels.jit import inline, kernel

BITS = 32
_CHECKED = 5  # directions


@cache
def directions(dimension: int) -> Integers:
    """Joe and Kuo's numbers, from scipy. Its own engines skip ahead in linear time, and are slow to scramble."""
    import scipy
    from scipy.stats import qmc

    engine = qmc.Sobol(dimension, scramble=False, bits=BITS)
    numbers = np.ascontiguousarray(getattr(engine, "_sv", ()), dtype=np.uint32)
    # That name is private, so it is checked against the public points: number 2^(k + 1) - 1 is direction k.
    points = engine.random(2**_CHECKED)[2 ** np.arange(1, _CHECKED + 1) - 1]
    if numbers.shape != (dimension, BITS) or (numbers[:, :_CHECKED] != points.T * 2.0**BITS).any():
        reason = f"SciPy {scipy.__version__} keeps its Sobol' numbers in a form that pdd does not know"
        raise InputError("method.estimator", f'{reason}; use "mlmc", or install an earlier SciPy')
    return numbers


@inline
def _reversed(word: int) -> int:
    word = ((word >> 1) & 0x55555555) | ((word & 0x55555555) << 1)
    word = ((word >> 2) & 0x33333333) | ((word & 0x33333333) << 2)
    word = ((word >> 4) & 0x0F0F0F0F) | ((word & 0x0F0F0F0F) << 4)
    word = ((word >> 8) & 0x00FF00FF) | ((word & 0x00FF00FF) << 8)
    return (word >> 16) | ((word & 0xFFFF) << 16)


@kernel("f8[:, :, ::1](u4[:, ::1], u4[:, :, ::1], i8, i8)")
def scrambled_points(numbers: Integers, keys: Integers, first: int, count: int) -> Floats:
    """Points `first` to `first + count`, as (dimension, replicate, point), with two `keys` for each of the first two.

    The scramble is nested, as Owen's: with the digits reversed, sums and products change each digit according to
    the more significant ones alone. The first key makes every point uniform.
    """
    points, plain = np.empty((keys.shape[0], keys.shape[1], count)), np.empty(count, np.int64)
    for axis in range(keys.shape[0]):
        word, gray = 0, first ^ (first >> 1)
        for bit in range(BITS):
            word ^= numbers[axis, bit] * ((gray >> bit) & 1)
        for k in range(count):
            plain[k], bit = _reversed(word), 0
            while ((first + k) >> bit) & 1:
                bit += 1
            word ^= numbers[axis, min(bit, BITS - 1)]
        for replicate in range(keys.shape[1]):
            shift, factor = np.int64(keys[axis, replicate, 0]), np.int64(keys[axis, replicate, 1]) | 1
            for k in range(count):
                mixed = (plain[k] + shift) * factor
                mixed ^= mixed * 0x6C50B47C
                mixed ^= mixed * 0xB82F1E52
                mixed ^= mixed * 0xC7AFE638
                points[axis, replicate, k] = (_reversed(mixed & 0xFFFFFFFF) + 0.5) * 2.0**-BITS
    return points


def bridge(normals: Floats, durations: Floats) -> Floats:
    """Independent standard normals along the first axis, one for each of the steps with these `durations`, such that
    the first of the given `normals` set the largest features of the Brownian paths that they make."""
    steps, column = len(normals), (-1, *[1] * (normals.ndim - 1))
    times, path = np.append(0, np.cumsum(durations)), np.zeros((steps + 1, *normals.shape[1:]))
    path[steps], used = np.sqrt(times[-1]) * normals[0], 1
    left, right = np.array([0]), np.array([steps])
    while (wide := right - left > 1).any():
        left, right = left[wide], right[wide]
        middle = (left + right) // 2
        share = ((times[middle] - times[left]) / (times[right] - times[left])).reshape(column)
        spread = np.sqrt(share * (times[right] - times[middle]).reshape(column))
        path[middle] = path[left] + share * (path[right] - path[left]) + spread * normals[used : used + len(middle)]
        left, right, used = np.concatenate([left, middle]), np.concatenate([middle, right]), used + len(middle)
    return np.diff(path, axis=0) / np.sqrt(np.diff(times)).reshape(column)
