"""Random numbers that are a pure function of (seed, stream, sample), so that any rank can make any sample.

The counter-based Philox4x32-10 (Salmon, Moraes, Dror and Shaw, 2011) gives each sample 128 bits. These are the state
of a xoshiro128++ (Blackman and Vigna, 2021), which supplies that sample's steps at a quarter of the cost.
"""

from typing import Any

import numpy as np

from solvers.arrays import Integers
from solvers.kernels.elementary import cos_sin_turns, log
from solvers.kernels.jit import inline, kernel
from solvers.kernels.lanes import WIDTH, Lanes, convert, load, reinterpret, spread, sqrt, store

STATE = 4  # 32-bit words
_ROUNDS = 10
_MULTIPLIERS = (np.uint64(0xD2511F53), np.uint64(0xCD9E8D57))
_KEY_STEPS = (np.uint64(0x9E3779B9), np.uint64(0xBB67AE85))
_LOW = np.uint64(0xFFFFFFFF)
_HALF = np.uint64(32)
_LANE_NUMBERS = np.arange(WIDTH, dtype=np.uint64)


@inline
def philox(seed: Any, c0: Any, c1: Any, c2: Any, c3: Any) -> tuple[Any, Any, Any, Any]:
    """Four random 32-bit words. Words are held in uint64, as scalars or lanes, so that a product is one instruction."""
    k0, k1 = seed & _LOW, seed >> _HALF
    for _ in range(_ROUNDS):
        p0, p1 = (c0 & _LOW) * _MULTIPLIERS[0], (c2 & _LOW) * _MULTIPLIERS[1]
        c0, c1, c2, c3 = (p1 >> _HALF) ^ c1 ^ k0, p1, (p0 >> _HALF) ^ c3 ^ k1, p0
        k0, k1 = k0 + _KEY_STEPS[0], k1 + _KEY_STEPS[1]
    return c0 & _LOW, c1 & _LOW, c2 & _LOW, c3 & _LOW


@inline
def first_state(seed: Any, stream: Any, first: Any) -> tuple[Lanes, Lanes, Lanes, Lanes]:
    """The states of WIDTH consecutive samples. The arguments are uint64."""
    samples = load(_LANE_NUMBERS, 0) + first
    w0, w1, w2, w3 = philox(seed, samples, samples >> _HALF, spread(stream), spread(stream >> _HALF))
    return convert(w0, np.uint32), convert(w1, np.uint32), convert(w2, np.uint32), convert(w3, np.uint32)


@kernel("void(u8, i8[::1], i8[::1], i8[::1], u4[:, ::1])")
def fill_states(seed: int, streams: Integers, firsts: Integers, counts: Integers, result: Integers) -> None:
    start = 0
    for run in range(len(counts)):
        for offset in range(0, counts[run], WIDTH):
            words = first_state(seed, np.uint64(streams[run]), np.uint64(firsts[run] + offset))
            store_state(result, start + offset, result.shape[1], words)
        start += counts[run]


def states(seed: int, streams: Integers, firsts: Integers, counts: Integers) -> Integers:
    """A column for each of the samples `firsts` to `firsts + counts` of each stream in turn, then WIDTH spare ones."""
    result = np.empty((STATE, counts.sum() + WIDTH), dtype=np.uint32)
    result[:, -WIDTH:] = 1
    fill_states(seed, streams, firsts, counts, result)
    return result


@inline
def load_state(words: Integers, k: int, stride: int) -> tuple[Lanes, Lanes, Lanes, Lanes]:
    """Columns k to k + WIDTH of an array with STATE rows of length `stride`."""
    return load(words, k), load(words, stride + k), load(words, 2 * stride + k), load(words, 3 * stride + k)


@inline
def store_state(words: Integers, k: int, stride: int, state: tuple[Lanes, Lanes, Lanes, Lanes]) -> None:
    for word in range(STATE):
        store(words, word * stride + k, state[word])


@inline
def advance(state: tuple[Lanes, Lanes, Lanes, Lanes]) -> tuple[Lanes, tuple[Lanes, Lanes, Lanes, Lanes]]:
    """A random word, and the next state."""
    s0, s1, s2, s3 = state
    total, mixed, crossed = s0 + s3, s2 ^ s0, s3 ^ s1
    word = ((total << 7) | (total >> 25)) + s0
    return word, (s0 ^ crossed, s1 ^ mixed, mixed ^ (s1 << 9), (crossed << 11) | (crossed >> 21))


@inline
def uniform(word: Lanes) -> Lanes:
    """Single precision, in (0, 1]."""
    return convert(reinterpret(word >> 1, np.int32), np.float32) * 2.0**-31 + 2.0**-32


@inline
def coarse_uniforms(word: Lanes) -> tuple[Lanes, Lanes]:
    """Two uniforms of 16 bits, for schemes whose moments need be right only to about 1e-5."""
    low, high = reinterpret(word & 0xFFFF, np.int32), reinterpret(word >> 16, np.int32)
    return convert(low, np.float32) * 2.0**-16 + 2.0**-17, convert(high, np.float32) * 2.0**-16 + 2.0**-17


@inline
def exponential(uniform: Lanes) -> Lanes:
    return 0 - log(uniform)


@inline
def normal_pair(first: Lanes, second: Lanes, variance: Any) -> tuple[Lanes, Lanes]:
    """Two independent normals from two uniforms (Box-Muller)."""
    radius = sqrt(2 * variance * exponential(first))
    cosine, sine = cos_sin_turns(second)
    return radius * cosine, radius * sine


@inline
def normals(state: tuple[Lanes, Lanes, Lanes, Lanes]) -> tuple[Lanes, Lanes, tuple[Lanes, Lanes, Lanes, Lanes]]:
    """Two standard normals in single precision, which reach 6.6 deviations, and the next state."""
    one, state = advance(state)
    other, state = advance(state)
    first, second = normal_pair(uniform(one), uniform(other), 1.0)
    return first, second, state
