"""The dispersion model as the user states it, and the layer that releases and moves its particles.

s is the deviation of a particle's velocity, tau the time in which that decorrelates, and lambda = 1 / tau. Each
particle has a fine path, and if it is *coupled* also a coarse one, with longer steps on the same noise.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from solvers import checks
from solvers.arrays import Floats, Integers
from solvers.errors import InputError
from solvers.expressions.calculus import differentiate
from solvers.expressions.codegen import lane_code
from solvers.expressions.expression import Expression, number, substitute, variable
from solvers.expressions.names import as_expression, resolve_names
from solvers.models.dispersion.particles import GROUP, particle_kernel
from solvers.models.dispersion.schemes import SCHEMES, Setting
from solvers.models.hierarchy import Carried
from solvers.models.sampler import Noise, generator_states

_EULER_LIMIT = 2.0  # symplectic Euler damps U by the factor 1 - lambda h, so it is stable for lambda h below this


@dataclass(frozen=True)
class _Defaults:
    """What is taken where the user says nothing. `Dispersion` documents the first four.

    `euler_step` may not change: a stored checkpoint resumes by repeating its run's decisions, and would lose its
    samples if those differed.
    """

    regularisation: float = 0.01  # of the layer's height
    release_height: float = 0.05  # of the layer's height
    reference_height: float = 0.05  # of the layer's height
    release_velocity: float = 0.5  # of the friction velocity
    step: float = 0.0065  # of the time that the largest s takes to cross the layer: the published set-up's 40 steps
    euler_step: float = 1.3  # the most that lambda h may then be for symplectic Euler; chosen by trial
    heights: int = 2001  # at which s and tau are checked, and their extremes sought


_DEFAULTS = _Defaults()


@dataclass(frozen=True, kw_only=True)
class Dispersion:
    """Particles in a turbulent boundary layer, between two reflecting walls.

    Their height X and velocity U follow dX = U dt and dU = -U / tau dt + (1 + U^2 / s^2) s s' dt + s sqrt(2 / tau) dW.
    Any consistent units serve; the defaults are the published set-up, in kilometres and metres a second.

    Args:
        height: The height of the layer.
        friction_velocity: The scale of the turbulence.
        deviation: s, as an expression in the height x, the two names above and the `parameters`.
        decorrelation_time: tau, as an expression in the same names and s.
        regularisation: s and tau are held constant within this of a wall. The default is 0.01 of the height.
        release_height: A number, or "uniform". The default is 0.05 of the height.
        release_velocity: A number, or "random". The default is half the friction velocity.
        time: The time at which the quantity is wanted, or several increasing times.
        scheme: "geometric-langevin", "symplectic-euler" or "baoab".
        steps: The number of steps on level 0; by default it follows from s and tau.
        adaptive: Whether steps shrink near the ground.
        reference_height: The height below which steps shrink. The default is 0.05 of the height.
        parameters: Names for numbers or expressions.
        quantity: "position", "concentration" or "profile".
        interval: The two heights between which a "concentration" counts the share of the particles.
        bins: The number of equal layers in a "profile".
        smoothing: The order to which the indicators of an interval or of the bins are smoothed, or "none".
        smoothing_width: The distance from an edge over which that is done. By default it follows from the tolerance.

    Example:
        pdd.solve(pdd.Dispersion(quantity="concentration", interval=[0.1, 0.2]), 0.01)
    """

    height: float = 1.0
    friction_velocity: float = 0.2
    deviation: float | str = "1.3*friction_velocity*(1 - x/height)^0.75"
    decorrelation_time: float | str = "0.5*x/s"
    regularisation: float | None = None
    release_height: float | str | None = None
    release_velocity: float | str | None = None
    time: float | Sequence[float] = 1.0
    scheme: str = "geometric-langevin"
    steps: int | None = None
    adaptive: bool = False
    reference_height: float | None = None
    parameters: Mapping[str, float | str] = field(default_factory=dict)
    quantity: str = "position"
    interval: Sequence[float] | None = None
    bins: int = 20
    smoothing: int | str = 4
    smoothing_width: float | None = None


class Journey(NamedTuple):
    """The particles' heights as shares of the layer's, (times, paths, count), and the steps that all lanes took."""

    heights: Floats
    steps: int


class Layer:
    """Releases particles and moves them. If it is not `signed`, the coupling of the paths ignores reflections.

    Its methods take times in the user's units. Within, the unit of length is the layer's height, and the unit of speed
    is the largest s.

    Attributes:
        height: The layer's height, in the user's units.
        kernel: What has to be compiled before `travel` is called.
    """

    def __init__(self, problem: Dispersion, signed: bool = True) -> None:
        self.height = checks.positive("model.height", problem.height)
        friction_velocity = checks.positive("model.friction_velocity", problem.friction_velocity)
        self._scheme = checks.choice("model.scheme", problem.scheme, SCHEMES)
        margin = self._share("model.regularisation", problem.regularisation, _DEFAULTS.regularisation, most=0.5)
        if not margin:
            raise InputError("model.regularisation", "must be positive: the decorrelation time vanishes at the ground")

        deviation, decorrelation_time = self._read_formulas(problem, friction_velocity)
        heights = np.linspace(margin, 1 - margin, _DEFAULTS.heights)
        speed_unit = float(self._positive_values(deviation, heights, "model.deviation").max())
        self._time_unit = self.height / speed_unit
        self._deviation = deviation / speed_unit

        reference = self._share("model.reference_height", problem.reference_height, _DEFAULTS.reference_height)
        heights = np.append(heights, np.clip(reference, margin, 1 - margin))
        rates = self._time_unit / self._positive_values(decorrelation_time, heights, "model.decorrelation_time")
        reference_rate = float(rates[-1])
        # Adaptive steps shrink wherever the rate is above the reference one, so that one decides their stability.
        self._stiffest_rate = reference_rate if problem.adaptive else float(rates.max())

        rate = number(self._time_unit) / decorrelation_time
        growth = differentiate(deviation, "x") / deviation
        code = lane_code([self._deviation, rate, growth], ["x"])
        self._setting = Setting(code.constants, margin, flip=-1.0 if signed else 1.0, reference_rate=reference_rate)
        adaptive = bool(problem.adaptive)
        self.kernel = particle_kernel(code.function, code.source, len(code.constants), self._scheme, adaptive)

        self._release_height = self._read_release_height(problem)
        velocity = _read_release_velocity(problem, friction_velocity)
        self._release_velocity = None if velocity is None else velocity / speed_unit

    def _read_formulas(self, problem: Dispersion, friction_velocity: float) -> tuple[Expression, Expression]:
        """Return s and tau in the user's units, as expressions in x, the share of the layer's height."""
        fixed = {"x": variable("x"), "height": number(self.height), "friction_velocity": number(friction_velocity)}
        names = resolve_names(problem.parameters, fixed)
        deviation = as_expression(problem.deviation, "model.deviation", names)
        tau = as_expression(problem.decorrelation_time, "model.decorrelation_time", {"s": deviation} | names)
        scaled = {"x": variable("x") * self.height}
        return substitute(deviation, scaled), substitute(tau, scaled)

    def _read_release_height(self, problem: Dispersion) -> float | None:
        """Return the share of the layer's height at which particles start, or None if it is uniformly random."""
        if problem.release_height == "uniform":
            return None
        return self._share("model.release_height", problem.release_height, _DEFAULTS.release_height)

    def _share(self, key: str, height: object, default: float, most: float = 1.0) -> float:
        """Return a height that the user gave under `key` as a share of the layer's, or else the `default` share."""
        share = default if height is None else checks.finite(key, height) / self.height
        if not 0 <= share <= most:
            raise InputError(key, f"must lie between 0 and {most * self.height:g}; got {height}")
        return share

    def _positive_values(self, formula: Expression, heights: Floats, key: str) -> Floats:
        """Return the formula's values at these shares of the height. Raise InputError unless all are positive."""
        values = np.broadcast_to(formula.evaluate({"x": heights}), heights.shape)
        good = np.isfinite(values) & (values > 0)
        if not good.all():
            bad = good.argmin()
            place = self.height * heights[bad]
            raise InputError(key, f"must be positive and finite, but is {values[bad]:g} at x = {place:g}")
        return values

    def coarsest_step(self, given: float | None, key: str) -> float:
        """Return the time step of level 0: `given`, or a default if it is None. Refuse an unstable one as `key`."""
        # The other schemes solve the damping exactly, so it does not limit their steps.
        damping_time = self._time_unit / self._stiffest_rate if self._scheme == "symplectic-euler" else math.inf
        if given is None:
            return min(_DEFAULTS.step * self._time_unit, _DEFAULTS.euler_step * damping_time)
        limit = _EULER_LIMIT * damping_time
        if given >= limit:
            raise InputError(
                key,
                f"makes a step of {given:.3g}, and symplectic Euler is stable here only below {limit:.3g}. "
                'Shorten it, leave it out, or use scheme = "geometric-langevin"',
            )
        return given

    def start(self, noise: Noise, coupled: bool) -> Carried:
        """Release a particle for each sample, padded to whole groups. If `coupled`, each has a coarse path too."""
        padded = noise.count + -noise.count % GROUP
        x, u = self._released(noise, padded)
        signs = np.ones(padded)
        paths = 2 if coupled else 1
        positions = np.array([[x, u, signs]] * paths, dtype=np.float32)
        return Carried(generator_states(noise.seed, noise.stream, noise.first, padded), positions, noise.count)

    def _released(self, noise: Noise, count: int) -> tuple[Floats, Floats]:
        """Return the first heights and velocities. A random velocity is normal, with the deviation s at its height."""
        height = self._release_height
        velocity = self._release_velocity
        if height is not None and velocity is not None:
            return np.full(count, height), np.full(count, velocity)
        generator = noise.generator()
        x = generator.random(count) if height is None else np.full(count, height)
        if velocity is not None:
            return x, np.full(count, velocity)
        held = np.clip(x, self._setting.margin, 1 - self._setting.margin)
        return x, self._deviation.evaluate({"x": held}) * generator.standard_normal(count)

    def travel(self, carried: Carried, times: Floats, steps: Integers, split: int) -> Journey:
        """Move the particles on, in place, from `times[0]`, and return their heights at `times[1:]`.

        From `times[k]` to `times[k + 1]` the coarse path takes `steps[k]` steps, and the fine one `split` times as
        many. Adaptive paths may take more. A `split` of 1 means that there is no coarse path.
        """
        paths, _, padded = carried.positions.shape
        heights = np.empty((len(steps), paths, padded), dtype=np.float32)
        durations = np.diff(times) / self._time_unit
        taken = self.kernel(self._setting, GROUP, durations, steps, split, carried.states, carried.positions, heights)
        return Journey(heights[..., : carried.count].astype(float), steps=taken)


def _read_release_velocity(problem: Dispersion, friction_velocity: float) -> float | None:
    """Return the particles' first velocity, or None if it is random, as it is by default for a uniform release."""
    given = problem.release_velocity
    if given == "random" or (given is None and problem.release_height == "uniform"):
        return None
    if given is None:
        return _DEFAULTS.release_velocity * friction_velocity
    return checks.finite("model.release_velocity", given)
