"""The dispersion model as the user states it, and its particles' paths in those units."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from solvers import checks
from solvers.arrays import Floats, Integers
from solvers.errors import InputError
from solvers.expressions.calculus import differentiate
from solvers.expressions.codegen import lane_code
from solvers.expressions.expression import Expression, number, substitute, variable
from solvers.expressions.names import as_expression, resolve_names
from solvers.kernels import random
from solvers.models.dispersion.particles import GROUP, SCHEMES, particle_kernel
from solvers.models.hierarchy import Carried
from solvers.models.sampler import Noise

_COARSEST_STEP = 0.0065  # of the time that the fastest eddy takes to cross the layer: the published 40 steps
_SAFE, _UNSTABLE = 1.3, 2.0  # lambda h, for symplectic Euler


@dataclass(frozen=True, kw_only=True)
class Dispersion:
    """Particles in a turbulent boundary layer, between two reflecting walls.

    Their height X and velocity U follow dX = U dt and dU = -U / tau dt + (1 + U^2 / s^2) s s' dt + s sqrt(2 / tau) dW.
    Any consistent units serve; the defaults are the published set-up, in kilometres and metres a second.

    Args:
        height: Of the layer.
        friction_velocity: The scale of the turbulence.
        deviation: s, as an expression in the height x, the two names above and the `parameters`.
        decorrelation_time: tau, likewise; it may also use s.
        regularisation: s and tau are held constant within this of a wall. The default is 0.01 of the height.
        release_height: A number, or "uniform". The default is 0.05 of the height.
        release_velocity: A number, or "random". The default is half the friction velocity.
        time: At which the quantity is wanted, or several increasing times.
        scheme: "geometric-langevin", "symplectic-euler" or "baoab".
        steps: Those of level 0; by default they follow from tau.
        adaptive: Whether steps shrink near the ground.
        reference_height: Below which they do. The default is 0.05 of the height.
        parameters: Names for numbers or expressions.
        quantity: "position", "concentration" or "profile".
        interval: The two heights between which a "concentration" counts the share of the particles.
        bins: The number of equal layers in a "profile".
        smoothing: The order to which their indicators are smoothed, or "none".
        smoothing_width: By default it follows from the tolerance.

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


class Layer:
    """Works in units of the height, and of the largest s."""

    def __init__(self, problem: Dispersion, signed: bool = True) -> None:
        self.height = height = checks.positive("model.height", problem.height)
        friction = checks.positive("model.friction_velocity", problem.friction_velocity)
        self._scheme, self._adaptive = checks.choice("model.scheme", problem.scheme, SCHEMES), bool(problem.adaptive)
        margin = self._share("model.regularisation", problem.regularisation, 0.01, 0.5)
        if not margin:
            raise InputError("model.regularisation", "must be positive: the decorrelation time vanishes at the ground")
        names = resolve_names(
            problem.parameters, {"x": variable("x"), "height": number(height), "friction_velocity": number(friction)}
        )
        deviation = as_expression(problem.deviation, "model.deviation", names)
        memory = as_expression(problem.decorrelation_time, "model.decorrelation_time", {"s": deviation} | names)
        deviation, memory = (substitute(each, {"x": variable("x") * height}) for each in (deviation, memory))
        heights = np.linspace(margin, 1 - margin, 2001)
        self._speed = float(self._positive(deviation, heights, "model.deviation").max())
        self._unit = height / self._speed  # of time
        self._deviation, rate = deviation / self._speed, number(self._unit) / memory
        reference = np.clip([self._share("model.reference_height", problem.reference_height, 0.05)], margin, 1 - margin)
        rates = self._unit / self._positive(memory, np.append(heights, reference), "model.decorrelation_time")
        self._stiffest = float(rates[-1] if self._adaptive else rates.max())
        self._limits = (margin, -1.0 if signed else 1.0, float(rates[-1]))
        code = lane_code([self._deviation, rate, differentiate(deviation, "x") / deviation], ["x"])
        self._constants = code.constants
        self.kernel = particle_kernel(code.function, code.source, len(code.constants), self._scheme, self._adaptive)

        uniform, drawn = problem.release_height == "uniform", problem.release_velocity == "random"
        self._release = None if uniform else self._share("model.release_height", problem.release_height, 0.05)
        velocity = friction / 2 if problem.release_velocity is None else problem.release_velocity
        drawn |= uniform and problem.release_velocity is None
        self._velocity = None if drawn else checks.finite("model.release_velocity", velocity) / self._speed

    def _share(self, key: str, value: object, default: float, most: float = 1.0) -> float:
        share = default if value is None else checks.finite(key, value) / self.height
        if not 0 <= share <= most:
            raise InputError(key, f"must lie between 0 and {most * self.height:g}; got {value}")
        return share

    def _positive(self, formula: Expression, heights: Floats, key: str) -> Floats:
        values = np.broadcast_to(formula.evaluate({"x": heights}), heights.shape)
        if not (good := np.isfinite(values) & (values > 0)).all():
            raise InputError(
                key,
                f"must be positive and finite, but is {values[~good][0]:g} at x = {self.height * heights[~good][0]:g}",
            )
        return values

    def coarsest_step(self, given: float | None, key: str) -> float:
        """The user's, if it is stable, or else one that is."""
        limit = self._unit / self._stiffest if self._scheme == "symplectic-euler" else math.inf
        if given is None:
            return min(_COARSEST_STEP * self._unit, _SAFE * limit)
        if given >= _UNSTABLE * limit:
            raise InputError(
                key,
                f"makes a step of {given:.3g}, and symplectic Euler is stable here only below {_UNSTABLE * limit:.3g}. "
                'Shorten it, leave it out, or use scheme = "geometric-langevin"',
            )
        return given

    def start(self, noise: Noise, coupled: bool) -> Carried:
        padded = noise.count + -noise.count % GROUP
        x: Floats = np.full(padded, self._release or 0.0)
        u: Floats = np.full(padded, self._velocity or 0.0)
        if self._release is None or self._velocity is None:
            generator = noise.generator()
            x = generator.random(padded) if self._release is None else x
            if self._velocity is None:
                held = np.clip(x, self._limits[0], 1 - self._limits[0])
                u = self._deviation.evaluate({"x": held}) * generator.standard_normal(padded)
        states = random.states(noise.seed, *(np.array([each]) for each in (noise.stream, noise.first, padded)))
        return Carried(states, np.array([[x, u, np.ones(padded)]] * (1 + coupled), dtype=np.float32), noise.count)

    def travel(self, carried: Carried, times: Floats, steps: Integers, split: int) -> tuple[Floats, int]:
        """The heights at `times[1:]`, as shares of the layer's, (times, paths, count); and the steps of all lanes."""
        paths, _, padded = carried.positions.shape
        heights = np.empty((len(steps), paths, padded), dtype=np.float32)
        spans = np.diff(times) / self._unit
        taken = self.kernel(
            self._constants, self._limits, GROUP, spans, steps, split, carried.states, carried.positions, heights
        )
        return heights[..., : carried.count].astype(float), taken
