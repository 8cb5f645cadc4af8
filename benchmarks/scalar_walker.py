"""The residual walker as a plain scalar numba loop: the baseline of its speed, and the reference of its tests.

It takes the same random numbers, so it makes the same walks up to rounding.
"""

import math
from typing import Any

import numba
import numpy as np

from solvers.arrays import Floats, Integers
from solvers.elliptic.terrain import Ground, Terrain, find_row
from solvers.elliptic.walker import FADED, leave, mismatch
from solvers.kernels import random
from solvers.kernels.jit import inline


@inline
def next_word(state: Any) -> tuple[int, Any]:
    """xoshiro128++."""
    s0, s1, s2, s3 = state
    total, mixed, crossed = np.uint32(s0 + s3), np.uint32(s2 ^ s0), np.uint32(s3 ^ s1)
    word = np.uint32(((total << 7) | (total >> 25)) + s0)
    following = np.uint32(s0 ^ crossed), np.uint32(s1 ^ mixed), np.uint32(mixed ^ (s1 << 9))
    return word, (*following, np.uint32((crossed << 11) | (crossed >> 21)))


@inline
def _gaps(before: float, after: float, length: float) -> float:
    return before * after if before + after < length else (length - before) * (length - after)


@numba.njit(fastmath=True, error_model="numpy")
def _walks(
    ground: Ground, index: Integers, records: Floats, sides: Floats, curve: Floats, starts: Floats, states: Integers
) -> tuple[Floats, Integers]:
    scores, steps = np.zeros(len(starts)), np.zeros(len(starts), np.int64)
    for k in range(len(starts)):
        state = states[0, k], states[1, k], states[2, k], states[3, k]
        x, y, weight, pending, score, crossed = np.float64(starts[k, 0]), np.float64(starts[k, 1]), 1.0, 0.0, 0.0, 0
        while not crossed:
            if weight < FADED:
                if not state[1] >> 31:
                    break
                weight, pending = 2 * weight, 2 * pending
            row = find_row(ground, index, x, y)
            s11, s21, s22 = records[row, 2], records[row, 3], records[row, 4]
            score -= pending * records[row, 0]
            one, state = next_word(state)
            other, state = next_word(state)
            time = -math.log(((one & 0xFFFF) + 0.5) / 65536)
            radius = math.sqrt(-2 * time * math.log(((one >> 16) + 0.5) / 65536))
            angle = ((other & 0xFFFF) + 0.5) * (2 * math.pi / 65536)
            bridge = -0.5 * time * math.log(((other >> 16) + 0.5) / 65536)
            bridge_y = -0.5 * time * math.log(((other & 0xFF) * 256 + ((one >> 16) & 0xFF) + 0.5) / 65536)
            first, second = radius * math.cos(angle), radius * math.sin(angle)
            x0, y0, weight0 = x, y, weight
            x, y = x + records[row, 5] * time + s11 * first, y + records[row, 6] * time + s21 * first + s22 * second
            weight *= math.exp(records[row, 7] * time)
            pending = records[row, 1] * weight
            steps[k] += 1
            crossed = int(_gaps(x0, x, ground.width) <= s11 * s11 * bridge)
            crossed += 2 * (_gaps(y0, y, ground.height) <= (s21 * s21 + s22 * s22) * bridge_y)
            if ground.radius > 0:
                u0, v0, u, v = x0 - ground.centre_x, y0 - ground.centre_y, x - ground.centre_x, y - ground.centre_y
                gap0, length = max(ground.radius - math.sqrt(u0 * u0 + v0 * v0), 0), math.sqrt(u * u + v * v)
                variance = (s11 * u + s21 * v) ** 2 + (s22 * v) ** 2
                crossed += 4 * (gap0 * (ground.radius - length) * length**2 < variance * bridge)
            if crossed:
                wall, share, x, y = leave(ground, crossed, x0, y0, x, y, s11, s21, s22)
                exit_row = find_row(ground, index, x, y)
                score += (weight0 + share * (weight - weight0)) * mismatch(sides, curve, wall, exit_row)
        scores[k] = score
    return scores, steps


def scalar_walk(
    terrain: Terrain, starts: Floats, seed: int, streams: Integers, firsts: Integers, counts: Integers
) -> tuple[Floats, Integers]:
    """The scores and steps that `walk` gives for the same arguments."""
    local = np.repeat(starts - terrain.origin, counts, axis=0).astype(np.float32)
    tables = (terrain.ground, terrain.index, terrain.records, terrain.sides, terrain.curve)
    scores, steps = _walks(*tables, local, random.states(seed, streams, firsts, counts))
    return scores * terrain.unit, steps
