"""One time step of particles in a boundary layer of unit height, on vectors of single-precision lanes.

With the deviation s and the rate lambda = 1 / tau, the equations are split into three parts:

    flight:          dX = U dt, with reflection at both walls;
    kick:            dU = (s^2 + U^2) (s' / s) dt;
    thermalisation:  dU = -lambda U dt + s sqrt(2 lambda) dW, which can be solved exactly at a fixed height.

A particle keeps the sign S = (-1)^reflections, and takes S times its noise. A fine and a coarse path are then driven
alike in the unfolded layer, even while only one of them has bounced (Katsiolides et al., arXiv:1612.07717).
"""

from collections.abc import Callable
from typing import Any, NamedTuple

from solvers.kernels import elementary, lanes
from solvers.kernels.jit import inline
from solvers.kernels.lanes import Lanes, sqrt, where

SCHEMES = ("geometric-langevin", "symplectic-euler", "baoab")

# Taylor's series of (1 - exp(-z)) / z, with the highest power first.
_RELAXATION_SERIES = (-1 / 720, 1 / 120, -1 / 24, 1 / 6, -1 / 2, 1.0)
_SERIES_LIMIT = 0.2  # below this z, the first term left out, z^6 / 5040, is under the rounding of single precision


class Setting(NamedTuple):
    """What is the same for all particles."""

    constants: Any  # the numbers in the formulas of the profile
    margin: float  # within this of a wall, the profile is held constant
    flip: float  # the factor for S at a reflection: -1, or 1 for a coupling that ignores reflections
    reference_rate: float  # adaptive steps are shortened where lambda is above this


class Profile(NamedTuple):
    """The turbulence at the particles' heights."""

    deviation: Lanes  # s
    rate: Lanes  # lambda
    growth: Lanes  # s' / s


class Particles(NamedTuple):
    """The heights `x`, the vertical velocities `u`, and the signs S of one vector of particles."""

    x: Lanes
    u: Lanes
    sign: Lanes


@inline
def relaxed(z: Lanes) -> Lanes:
    """Return 1 - exp(-z), without the cancellation at small z."""
    series = z * elementary.horner(z, _RELAXATION_SERIES)
    return where(z < _SERIES_LIMIT, series, 1 - elementary.exp(0 - z))


@inline
def _fly(x: Lanes, u: Lanes, sign: Lanes, h: Lanes, flip: float) -> Particles:
    """Move for the time h. The unfolded layer has the period 2, and [-1, 0] is the mirror image of [0, 1]."""
    x += h * u
    x -= 2 * lanes.nearest(0.5 * x)
    reflected = x < 0
    return Particles(lanes.absolute(x), where(reflected, 0 - u, u), where(reflected, flip * sign, sign))


@inline
def _kick(u: Lanes, profile: Profile, h: Lanes) -> Lanes:
    return u + h * profile.growth * (profile.deviation * profile.deviation + u * u)


@inline
def _thermalise(u: Lanes, profile: Profile, h: Lanes, normal: Lanes) -> Lanes:
    """Return exp(-lambda h) u + s sqrt(1 - exp(-2 lambda h)) times the standard normal."""
    lost = relaxed(profile.rate * h)
    return u - lost * u + profile.deviation * sqrt(lost * (2 - lost)) * normal


def profile_function(formulas: Any, helper: Callable[[Any], Any]) -> Any:
    """Return `profile_at(setting, x)` for kernels, given the generated `formulas` of s, lambda and s' / s.

    `helper` is the decorator that compiles a function under a name of its own for these formulas.
    """

    @helper
    def profile_at(setting: Setting, x: Lanes) -> Profile:
        held = lanes.minimum(lanes.maximum(x, setting.margin), 1 - setting.margin)
        deviation, rate, growth = formulas(setting.constants, (held,))
        return Profile(deviation, rate, where(held == x, growth, 0))

    return profile_at


def step_function(scheme: str, profile_at: Any, helper: Callable[[Any], Any]) -> Any:
    """Return `step(setting, particles, profile, h, normal)` for kernels, for one of SCHEMES.

    It returns the particles after the time h. `profile` is that at their present heights, and `normal` is standard.
    """

    def geometric_langevin(setting: Setting, now: Particles, profile: Profile, h: Lanes, normal: Lanes) -> Particles:
        u = _thermalise(now.u, profile, h, now.sign * normal)
        u = _kick(u, profile, h)
        return _fly(now.x, u, now.sign, h, setting.flip)

    def symplectic_euler(setting: Setting, now: Particles, profile: Profile, h: Lanes, normal: Lanes) -> Particles:
        kicked = _kick(now.u, profile, h)
        damping = h * profile.rate * now.u
        noise = profile.deviation * sqrt(2 * h * profile.rate) * now.sign * normal
        return _fly(now.x, kicked - damping + noise, now.sign, h, setting.flip)

    def baoab(setting: Setting, now: Particles, profile: Profile, h: Lanes, normal: Lanes) -> Particles:
        half = 0.5 * h
        u = _kick(now.u, profile, half)
        x, u, sign = _fly(now.x, u, now.sign, half, setting.flip)
        u = _thermalise(u, profile_at(setting, x), h, sign * normal)
        x, u, sign = _fly(x, u, sign, half, setting.flip)
        u = _kick(u, profile_at(setting, x), half)
        return Particles(x, u, sign)

    steps = {"geometric-langevin": geometric_langevin, "symplectic-euler": symplectic_euler, "baoab": baoab}
    return helper(steps[scheme])
