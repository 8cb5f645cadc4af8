"""Scrambled Sobol' points, any run of which can be made on its own, and the Brownian bridge that orders their use.

A coordinate is held as a word of BITS binary digits after the point. That of point n is the exclusive or of the axis's
direction numbers at the set bits of n's Gray code, n ^ (n >> 1). A replicate is one scrambling of all the points.
"""

from functools import cache

import numpy as np

from solvers.arrays import Floats, Integers
from solvers.errors import InputError
from solvers.kernels.jit import inline, kernel

BITS = 32
_WORD_MASK = 2**BITS - 1
_CHECKED_DIRECTIONS = 5  # a spot check, which takes 2^5 points

# The first three of the four multipliers in the hash of Laine and Karras, "Stratified sampling for stochastic
# transparency" (2011), as used by Burley, "Practical hash-based Owen scrambling" (2020). Each is even, so that
# x ^= x * multiplier changes a bit according to the lower ones alone.
_HASH_MULTIPLIER_1 = 0x6C50B47C
_HASH_MULTIPLIER_2 = 0xB82F1E52
_HASH_MULTIPLIER_3 = 0xC7AFE638


@cache
def directions(dimension: int) -> Integers:
    """Return Joe and Kuo's direction numbers, (dimension, BITS), as SciPy holds them.

    SciPy's own engines are not used for the points: they skip ahead in linear time, and are slow to scramble.
    """
    import scipy
    from scipy.stats import qmc

    engine = qmc.Sobol(dimension, scramble=False, bits=BITS)
    numbers = np.ascontiguousarray(getattr(engine, "_sv", ()), dtype=np.uint32)
    # That name is private, so it is checked against the public points: point 2^(k + 1) - 1 is direction k.
    point_numbers = 2 ** np.arange(1, _CHECKED_DIRECTIONS + 1) - 1
    points = engine.random(2**_CHECKED_DIRECTIONS)[point_numbers]
    expected = points.T * 2.0**BITS
    if numbers.shape != (dimension, BITS) or (numbers[:, :_CHECKED_DIRECTIONS] != expected).any():
        reason = f"SciPy {scipy.__version__} keeps its Sobol' numbers in a form that pdd does not know"
        raise InputError("method.estimator", f'{reason}; use "mlmc", or install an earlier SciPy')
    return numbers


@inline
def _reversed(word: int) -> int:
    """Reverse the order of 32 bits, by swapping neighbouring groups of 1, 2, 4, 8 and 16."""
    word = ((word >> 1) & 0x55555555) | ((word & 0x55555555) << 1)
    word = ((word >> 2) & 0x33333333) | ((word & 0x33333333) << 2)
    word = ((word >> 4) & 0x0F0F0F0F) | ((word & 0x0F0F0F0F) << 4)
    word = ((word >> 8) & 0x00FF00FF) | ((word & 0x00FF00FF) << 8)
    return (word >> 16) | ((word & 0xFFFF) << 16)


@inline
def _scrambled(reversed_word: int, shift: int, odd_factor: int) -> float:
    """Return the scrambled coordinate, in (0, 1), of a word that is given with its bits reversed.

    The scramble is nested, as Owen's is: with the digits reversed, sums and products change each digit according to
    the more significant ones alone. A uniformly random `shift` makes every point uniform.
    """
    mixed = (reversed_word + shift) * odd_factor
    mixed ^= mixed * _HASH_MULTIPLIER_1
    mixed ^= mixed * _HASH_MULTIPLIER_2
    mixed ^= mixed * _HASH_MULTIPLIER_3
    return (_reversed(mixed & _WORD_MASK) + 0.5) * 2.0**-BITS


@kernel("f8[:, :, ::1](u4[:, ::1], u4[:, :, ::1], i8, i8)")
def scrambled_points(numbers: Integers, keys: Integers, first: int, count: int) -> Floats:
    """Return `count` points from number `first` on, in every replicate, as (axes, replicates, count).

    `numbers` are the `directions`. `keys`, (axes, replicates, 2), are random words that choose the scrambles.
    """
    points = np.empty((keys.shape[0], keys.shape[1], count))
    reversed_words = np.empty(count, np.int64)
    for axis in range(keys.shape[0]):
        word = 0
        gray_code = first ^ (first >> 1)
        for bit in range(BITS):
            word ^= numbers[axis, bit] * ((gray_code >> bit) & 1)
        for k in range(count):
            reversed_words[k] = _reversed(word)
            # The Gray codes of n and n + 1 differ at the lowest bit that is clear in n.
            bit = 0
            while ((first + k) >> bit) & 1:
                bit += 1
            word ^= numbers[axis, min(bit, BITS - 1)]
        for replicate in range(keys.shape[1]):
            shift = np.int64(keys[axis, replicate, 0])
            odd_factor = np.int64(keys[axis, replicate, 1]) | 1
            for k in range(count):
                points[axis, replicate, k] = _scrambled(reversed_words[k], shift, odd_factor)
    return points


def bridge(normals: Floats, durations: Floats) -> Floats:
    """Build Brownian paths coarse to fine from standard `normals`, (steps, ...), and return their scaled increments.

    The steps have these `durations`. `normals[0]` sets the end of each path, `normals[1]` its middle step, and so on by
    halving, so that the first and best Sobol' coordinates set the largest features. Each increment is divided by the
    root of its duration, so the result is again independent standard normals, in the same shape.
    """
    steps = len(normals)
    column_shape = (-1,) + (1,) * (normals.ndim - 1)
    times = np.append(0, np.cumsum(durations))
    path = np.zeros((steps + 1, *normals.shape[1:]))
    path[steps] = np.sqrt(times[-1]) * normals[0]
    used = 1
    # The path is known at the ends of these intervals of steps, and not yet inside them.
    left = np.array([0])
    right = np.array([steps])
    while True:
        divisible = right - left > 1
        if not divisible.any():
            break
        left = left[divisible]
        right = right[divisible]
        middle = (left + right) // 2
        share = ((times[middle] - times[left]) / (times[right] - times[left])).reshape(column_shape)
        mean = path[left] + share * (path[right] - path[left])
        deviation = np.sqrt(share * (times[right] - times[middle]).reshape(column_shape))
        path[middle] = mean + deviation * normals[used : used + len(middle)]
        used += len(middle)
        left = np.concatenate([left, middle])
        right = np.concatenate([middle, right])
    return np.diff(path, axis=0) / np.sqrt(np.diff(times)).reshape(column_shape)
