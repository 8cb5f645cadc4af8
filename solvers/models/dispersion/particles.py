"""The kernel that takes a fine and a coarse path of each particle through time, on uniform or adaptive steps.

Particles are moved a *group* at a time, and a group is several vectors of WIDTH lanes. Path 0 is the fine one, and path
1 any coarse one. A *leg* is the time from one output to the next.

A particle has the height x, in a layer of unit height, and the vertical velocity u. With the deviation s(x) of the
velocity and the rate lambda(x) at which it decorrelates, they follow

    dx = u dt,    du = -lambda u dt + (s^2 + u^2) (s' / s) dt + s sqrt(2 lambda) dW,

with reflection at both walls. Its *sign* multiplies its noise, and is flipped at each reflection, so that the two paths
stay close when only one has bounced. The *profile* is s, lambda and s' / s at a height. `relaxed(z)` is 1 - exp(-z).
"""

from collections.abc import Callable
from functools import cache
from typing import Any, NamedTuple

import numpy as np
from numba import f4, f8, i8, types, u4

from solvers.arrays import Floats, Integers
from solvers.kernels import lanes, random
from solvers.kernels.jit import Kernel, inline, rename
from solvers.kernels.lanes import WIDTH, Lanes, load, sqrt, store, where
from solvers.models.dispersion.schemes import Particles, Setting, profile_function, relaxed, step_function

GROUP = 4 * WIDTH  # particles that step together, which hides the latency of the roots and divisions
_MOST_PATHS = 2
_ROWS = 3  # of a path's state: x, u and the sign
_PATH_SIZE = _ROWS * GROUP
_STATE_SIZE = _MOST_PATHS * _PATH_SIZE
_WORDS_SIZE = random.STATE * GROUP

# On adaptive steps each path has a clock of three vectors, at these offsets.
_LEFT = 0  # the time that is left of its present step; zero if that step has been taken
_LENGTH = WIDTH  # the whole length of that step
_NOISE = 2 * WIDTH  # the noise that it has gathered within that step
_CLOCK_SIZE = 3 * WIDTH
# These two allow for rounding in single precision, so that no step is a mere sliver. They were chosen by trial.
_NEARLY_ALL = 0.999  # a step that would take this share of the rest of the leg takes all of it
_NEARLY_NONE = 1e-4  # a step is over when only this share of it is left


class _Group(NamedTuple):
    """The working memory of one group. A vector in it is found by k, the number of its first particle."""

    size: int  # equals GROUP, but the compiler does not know that, and so does not unroll the loops over it
    paths: int
    state: Floats  # (paths, _ROWS, GROUP), flattened
    words: Integers  # the random states, (random.STATE, GROUP), flattened
    spare: Floats  # the second normal of each particle's last pair
    work: Floats  # the normals of one coarse step on uniform steps, or the clocks on adaptive ones


@inline
def _load_particles(state: Floats, path: int, k: int) -> Particles:
    """Return x, u and the sign of one path, for the vector that starts at particle k of the group."""
    at = path * _PATH_SIZE + k
    return Particles(load(state, at), load(state, at + GROUP), load(state, at + 2 * GROUP))


@inline
def _load_heights(state: Floats, path: int, k: int) -> Lanes:
    return load(state, path * _PATH_SIZE + k)


@inline
def _store_particles(state: Floats, path: int, k: int, particles: Particles) -> None:
    at = path * _PATH_SIZE + k
    store(state, at, particles.x)
    store(state, at + GROUP, particles.u)
    store(state, at + 2 * GROUP, particles.sign)


@inline
def _next_normal(group: _Group, k: int, drawn: int) -> Lanes:
    """Return the next standard normal for each lane of the vector that starts at particle k.

    Normals are made in pairs. `drawn` counts those that the vector has had in this leg; if it is odd, one is spare.
    """
    if drawn % 2:
        return load(group.spare, k)
    first, second, following = random.normals(random.load_state(group.words, k, GROUP))
    random.store_state(group.words, k, GROUP, following)
    store(group.spare, k, second)
    return first


def _uniform_leg(profile_at: Any, step: Any, euler: bool, helper: Callable[[Any], Any]) -> Any:
    """Build the compiled function that takes a group through one leg, on steps of equal length.

    `profile_at(setting, x)` returns the Profile at the heights x. `step(setting, particles, profile, h, normal)`
    returns the Particles after the time h, given the profile at their heights and a standard normal. `euler` says
    whether the scheme is symplectic Euler, whose noise does not decay within a step. `helper` is the decorator that
    compiles a function.
    """

    @helper
    def uniform_leg(setting: Setting, group: _Group, duration: float, steps: int, split: int) -> int:
        """Take the group through `steps` coarse steps of `split` fine ones. Return the steps of all its paths."""
        h = lanes.spread(np.float32(duration / (steps * split)))
        one = lanes.like(h, 1)
        for coarse in range(steps):
            for fine in range(split):
                for k in range(0, group.size, WIDTH):
                    normal = _next_normal(group, k, coarse * split + fine)
                    now = _load_particles(group.state, 0, k)
                    _store_particles(group.state, 0, k, step(setting, now, profile_at(setting, now.x), h, normal))
                    store(group.work, fine * GROUP + k, normal)
            if group.paths == 1:
                continue
            for k in range(0, group.size, WIDTH):
                # The coarse path takes the fine normals, each weighted by its decay up to the end of the coarse step.
                # The weights are known at the start of that step, so the scaled sum is a standard normal.
                profile = profile_at(setting, _load_heights(group.state, 1, k))
                decay = one if euler else 1 - relaxed(profile.rate * h)
                total = load(group.work, k)
                variance = one
                for fine in range(1, split):
                    total = decay * total + load(group.work, fine * GROUP + k)
                    variance = decay * decay * variance + 1
                normal = total / sqrt(variance)
                now = _load_particles(group.state, 1, k)
                _store_particles(group.state, 1, k, step(setting, now, profile, h * split, normal))
        return steps * (split + group.paths - 1) * GROUP

    return uniform_leg


def _adaptive_leg(profile_at: Any, step: Any, euler: bool, helper: Callable[[Any], Any]) -> Any:
    """Build the compiled function that takes a group through one leg, on steps that shrink where lambda is large.

    The arguments are those of `_uniform_leg`.
    """

    @helper
    def begin_step(setting: Setting, group: _Group, path: int, k: int, longest: float, remaining: Lanes) -> Lanes:
        """Start a new step in each lane whose last one is over. Return the time that is left of each lane's step.

        A step is `longest` times reference_rate / lambda, if that is shorter. `remaining` is the rest of the leg.
        """
        clock = path * _CLOCK_SIZE
        rate = profile_at(setting, _load_heights(group.state, path, k)).rate
        h = lanes.minimum(setting.reference_rate / rate, 1) * longest
        h = where(h > _NEARLY_ALL * remaining, remaining, h)
        under_way = load(group.work, clock + _LEFT) > 0
        left = where(under_way, load(group.work, clock + _LEFT), h)
        store(group.work, clock + _LENGTH, where(under_way, load(group.work, clock + _LENGTH), h))
        store(group.work, clock + _LEFT, left)
        return left

    @helper
    def gathered(noise: Lanes, rate: Lanes, h: Lanes, interval: Lanes, normal: Lanes) -> Lanes:
        """Return the `noise` of a step of length h, after one more `interval` of it with this standard `normal`.

        The weights are such that the noise is a standard normal once the intervals add up to h. `rate` is lambda.
        """
        if euler:
            return noise + sqrt(interval / h) * normal
        # The thermalisation damps earlier noise by exp(-lambda interval).
        lost = relaxed(rate * interval)
        step_variance = relaxed(2 * rate * h)
        return noise + (sqrt(lost * (2 - lost) / step_variance) * normal - lost * noise)

    @helper
    def adaptive_leg(setting: Setting, group: _Group, duration: float, steps: int, split: int) -> int:
        """Take the group through a leg, in at least `steps` coarse steps. Return the steps of all its paths.

        The two paths have different times. Each interval between those of either draws one normal, and each path
        gathers the normals within its own step.
        """
        taken = 0
        for k in range(0, group.size, WIDTH):
            remaining = lanes.spread(np.float32(duration))
            drawn = 0
            group.work[:] = 0
            while lanes.bits(remaining > 0):
                active = remaining > 0
                interval = remaining
                for path in range(group.paths):
                    longest = duration / steps / (split if path == 0 else 1)
                    interval = lanes.minimum(interval, begin_step(setting, group, path, k, longest, remaining))
                normal = _next_normal(group, k, drawn)
                drawn += 1
                remaining = remaining - interval

                for path in range(group.paths):
                    clock = path * _CLOCK_SIZE
                    now = _load_particles(group.state, path, k)
                    profile = profile_at(setting, now.x)
                    h = load(group.work, clock + _LENGTH)
                    left = load(group.work, clock + _LEFT) - interval
                    noise = gathered(load(group.work, clock + _NOISE), profile.rate, h, interval, normal)
                    due = active & ((left <= _NEARLY_NONE * h) | (remaining <= 0))
                    x, u, sign = step(setting, now, profile, h, noise)
                    moved = Particles(where(due, x, now.x), where(due, u, now.u), where(due, sign, now.sign))
                    _store_particles(group.state, path, k, moved)
                    store(group.work, clock + _LEFT, where(due, 0, left))
                    store(group.work, clock + _NOISE, where(due, 0, noise))
                    taken += lanes.count_bits(lanes.bits(due))
        return taken

    return adaptive_leg


@cache
def particle_kernel(formulas: Any, source: str, constant_count: int, scheme: str, adaptive: bool) -> Kernel:
    """Return the kernel `run_particles` for a `scheme`: "geometric-langevin", "symplectic-euler" or "baoab".

    `formulas` is the generated function that gives s, lambda and s' / s at a height. `source` is its text, and it takes
    `constant_count` numbers.
    """
    identity = (source, scheme, adaptive)

    def helper(function: Any) -> Any:
        return inline(rename(function, identity))

    profile_at = profile_function(formulas, helper)
    step = step_function(scheme, profile_at, helper)
    make_leg = _adaptive_leg if adaptive else _uniform_leg
    take_leg = make_leg(profile_at, step, euler=scheme == "symplectic-euler", helper=helper)

    def run_particles(
        setting: Setting,
        group_size: int,
        durations: Floats,
        steps: Integers,
        split: int,
        states: Integers,
        positions: Floats,
        heights: Floats,
    ) -> int:
        """Take particles through legs of these `durations`. Return the number of steps that all their paths took.

        In leg k the coarse path takes `steps[k]` steps, and the fine one `split` times as many; adaptive paths may take
        more. `positions` (paths, 3, particles) has x, u and the sign, and `states` (random.STATE, particles) has the
        random generators. Both are moved on in place. `heights` (legs, paths, particles) is filled with x at the end of
        each leg. The particles must be whole groups, and `group_size` must be GROUP.
        """
        _, paths, particles = heights.shape
        state = lanes.scratch(_STATE_SIZE, np.float32)
        words = lanes.scratch(_WORDS_SIZE, np.uint32)
        spare = lanes.scratch(GROUP, np.float32)
        work = np.zeros(max(split * GROUP, _MOST_PATHS * _CLOCK_SIZE), np.float32)
        group = _Group(group_size, paths, state, words, spare, work)
        taken = 0
        for first in range(0, particles, GROUP):
            for k in range(0, group_size, WIDTH):
                random.store_state(words, k, GROUP, random.load_state(states, first + k, states.shape[1]))
                for row in range(paths * _ROWS):
                    store(state, row * GROUP + k, load(positions, row * particles + first + k))

            for leg in range(len(durations)):
                taken += take_leg(setting, group, durations[leg], steps[leg], split)
                for path in range(paths):
                    for k in range(0, group_size, WIDTH):
                        store(heights, (leg * paths + path) * particles + first + k, _load_heights(state, path, k))

            for k in range(0, group_size, WIDTH):
                random.store_state(states, first + k, states.shape[1], random.load_state(words, k, GROUP))
                for row in range(paths * _ROWS):
                    store(positions, row * particles + first + k, load(state, row * GROUP + k))
        return taken

    signature = (
        types.NamedTuple((types.UniTuple(f8, constant_count), f8, f8, f8), Setting),  # margin, flip, reference_rate
        i8,  # group_size
        f8[::1],  # durations
        i8[::1],  # steps
        i8,  # split
        u4[:, ::1],  # states
        f4[:, :, ::1],  # positions
        f4[:, :, ::1],  # heights
    )
    return Kernel(rename(run_particles, identity), signature)
