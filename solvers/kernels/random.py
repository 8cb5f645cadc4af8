"""Random numbers that are a pure function of (seed, stream, sample), so that any rank can make any sample.

The counter-based Philox4x32-10 (Salmon, Moraes, Dror and Shaw, 2011) gives each sample 128 bits. These are the state
of a xoshiro128++ (Blackman and Vigna, 2021), which supplies that sample's steps at a quarter of the cost.

A word is 32 random bits. A state is the four words of one xoshiro128++, and kernels hold those of WIDTH samples as four
lanes. An array of states has STATE rows, and a column for each sample.
"""

from typing import Any, TypeAlias

import numpy as np

from solvers.arrays import Integers
from solvers.kernels.elementary import cos_sin_turns, log
from solvers.kernels.jit import inline, kernel
from solvers.kernels.lanes import WIDTH, Lanes, convert, load, reinterpret, spread, sqrt, store

State: TypeAlias = tuple[Lanes, Lanes, Lanes, Lanes]
STATE = 4  # words in a state

# Philox4x32-10's constants, from Salmon et al., "Parallel random numbers: as easy as 1, 2, 3" (2011).
_PHILOX_ROUNDS = 10
_PHILOX_MULTIPLIER_0 = np.uint64(0xD2511F53)
_PHILOX_MULTIPLIER_1 = np.uint64(0xCD9E8D57)
_PHILOX_KEY_STEP_0 = np.uint64(0x9E3779B9)  # the first 32 bits of the golden ratio's fraction
_PHILOX_KEY_STEP_1 = np.uint64(0xBB67AE85)  # the first 32 bits of sqrt(3) - 1

# xoshiro128++'s constants, in bits, from Blackman and Vigna, "Scrambled linear pseudorandom number generators" (2021).
_XOSHIRO_OUTPUT_ROTATION = 7
_XOSHIRO_SHIFT = 9
_XOSHIRO_STATE_ROTATION = 11

_WORD_BITS = 32
# These take the low and the high word of a uint64. They are unsigned so that numba keeps the results unsigned.
_LOW_MASK = np.uint64(2**_WORD_BITS - 1)
_HIGH_SHIFT = np.uint64(_WORD_BITS)
_LANE_NUMBERS = np.arange(WIDTH, dtype=np.uint64)


@inline
def philox(seed: Any, c0: Any, c1: Any, c2: Any, c3: Any) -> tuple[Any, Any, Any, Any]:
    """Return the four words that Philox4x32-10 makes of the counter (c0, c1, c2, c3), with the 64-bit `seed` as key.

    Words are held in uint64, as scalars or lanes, so that a full product is one instruction. Their upper halves are
    ignored, and are cleared only before a product and at the end.
    """
    key0 = seed & _LOW_MASK
    key1 = seed >> _HIGH_SHIFT
    for _ in range(_PHILOX_ROUNDS):
        product0 = (c0 & _LOW_MASK) * _PHILOX_MULTIPLIER_0
        product1 = (c2 & _LOW_MASK) * _PHILOX_MULTIPLIER_1
        c0 = (product1 >> _HIGH_SHIFT) ^ c1 ^ key0
        c1 = product1
        c2 = (product0 >> _HIGH_SHIFT) ^ c3 ^ key1
        c3 = product0
        key0 = key0 + _PHILOX_KEY_STEP_0
        key1 = key1 + _PHILOX_KEY_STEP_1
    return c0 & _LOW_MASK, c1 & _LOW_MASK, c2 & _LOW_MASK, c3 & _LOW_MASK


@inline
def first_state(seed: Any, stream: Any, first: Any) -> State:
    """Return the starting states of the WIDTH samples of `stream` from number `first` on. The arguments are uint64.

    Philox's counter is the low and the high word of the sample's number, then those of the stream's.
    """
    samples = load(_LANE_NUMBERS, 0) + first
    w0, w1, w2, w3 = philox(seed, samples, samples >> _HIGH_SHIFT, spread(stream), spread(stream >> _HIGH_SHIFT))
    return convert(w0, np.uint32), convert(w1, np.uint32), convert(w2, np.uint32), convert(w3, np.uint32)


@kernel("void(u8, i8[::1], i8[::1], i8[::1], u4[:, ::1])")
def fill_states(seed: int, streams: Integers, firsts: Integers, counts: Integers, result: Integers) -> None:
    """Write into `result` the array that `states` returns. Up to WIDTH - 1 of its spare columns are overwritten."""
    start = 0
    for run in range(len(counts)):
        for offset in range(0, counts[run], WIDTH):
            state = first_state(seed, np.uint64(streams[run]), np.uint64(firsts[run] + offset))
            store_state(result, start + offset, result.shape[1], state)
        start += counts[run]


def states(seed: int, streams: Integers, firsts: Integers, counts: Integers) -> Integers:
    """Return the starting states of some runs of samples, one run after another, as (STATE, sum(counts) + WIDTH).

    Run r is the `counts[r]` samples of `streams[r]` from number `firsts[r]` on. The last WIDTH columns are spare, so
    that a kernel can load whole lanes at any sample.
    """
    result = np.empty((STATE, counts.sum() + WIDTH), dtype=np.uint32)
    result[:, -WIDTH:] = 1  # any state will do but zero, which xoshiro never leaves
    fill_states(seed, streams, firsts, counts, result)
    return result


@inline
def load_state(words: Integers, k: int, stride: int) -> State:
    """Return the WIDTH columns from k on of an array of states, whose rows have length `stride`."""
    return load(words, k), load(words, stride + k), load(words, 2 * stride + k), load(words, 3 * stride + k)


@inline
def store_state(words: Integers, k: int, stride: int, state: State) -> None:
    """Write `state` to the WIDTH columns from k on of an array of states, whose rows have length `stride`."""
    for row in range(STATE):
        store(words, row * stride + k, state[row])


@inline
def advance(state: State) -> tuple[Lanes, State]:
    """Take one step of xoshiro128++, and return a random word and the next state."""
    s0, s1, s2, s3 = state
    total = s0 + s3
    s2_xor_s0 = s2 ^ s0
    s3_xor_s1 = s3 ^ s1
    rotated_total = (total << _XOSHIRO_OUTPUT_ROTATION) | (total >> (_WORD_BITS - _XOSHIRO_OUTPUT_ROTATION))
    word = rotated_total + s0
    next0 = s0 ^ s3_xor_s1
    next1 = s1 ^ s2_xor_s0
    next2 = s2_xor_s0 ^ (s1 << _XOSHIRO_SHIFT)
    next3 = (s3_xor_s1 << _XOSHIRO_STATE_ROTATION) | (s3_xor_s1 >> (_WORD_BITS - _XOSHIRO_STATE_ROTATION))
    return word, (next0, next1, next2, next3)


@inline
def uniform(word: Lanes) -> Lanes:
    """Return a uniform number in (0, 1], in single precision: (n + 1/2) / 2^31, rounded, for the word's top 31 bits n.

    One bit is dropped because only signed integers convert to reals.
    """
    top_bits = reinterpret(word >> 1, np.int32)
    return convert(top_bits, np.float32) * 2.0**-31 + 2.0**-32


@inline
def coarse_uniforms(word: Lanes) -> tuple[Lanes, Lanes]:
    """Return two uniform numbers in (0, 1), in single precision: (n + 1/2) / 2^16 for each half n of the word.

    They serve schemes whose moments need be right only to about 1e-5.
    """
    low = reinterpret(word & 0xFFFF, np.int32)
    high = reinterpret(word >> 16, np.int32)
    first = convert(low, np.float32) * 2.0**-16 + 2.0**-17
    second = convert(high, np.float32) * 2.0**-16 + 2.0**-17
    return first, second


@inline
def exponential(uniform: Lanes) -> Lanes:
    """Turn a uniform number in (0, 1] into an exponential one of mean 1."""
    return 0 - log(uniform)


@inline
def normal_pair(first: Lanes, second: Lanes, variance: Any) -> tuple[Lanes, Lanes]:
    """Turn two uniform numbers into two independent normal ones of mean 0 and this `variance` (Box-Muller)."""
    radius = sqrt(2 * variance * exponential(first))
    cosine, sine = cos_sin_turns(second)
    return radius * cosine, radius * sine


@inline
def normals(state: State) -> tuple[Lanes, Lanes, State]:
    """Return two independent standard normal numbers in single precision, and the state two steps on.

    The least uniform number is 2^-32, so they reach sqrt(64 log 2) = 6.66 at most.
    """
    radius_word, state = advance(state)
    angle_word, state = advance(state)
    first, second = normal_pair(uniform(radius_word), uniform(angle_word), 1.0)
    return first, second, state
