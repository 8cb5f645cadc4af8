"""The longest stable time step of an SDE, and whether its noise commutes, both from the states that trial paths visit.

The *rate* of a system is the fastest at which nearby paths part or meet, in inverse time. A step is stable if its
product with the rate is small enough. A set of *states* is a mapping from t and the variables to arrays of one length.

The system is dx_i = a_i dt + sum over j of b_ij dW_j. *Trial paths* are a few paths on fixed noise, which are no part
of the estimate.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from solvers.arrays import Floats
from solvers.expressions.calculus import along
from solvers.expressions.expression import Expression, Program, number, variable
from solvers.models.sampler import SETUP_STREAM, Noise
from solvers.models.sde import schemes
from solvers.models.sde.machine import Legs
from solvers.models.sde.trial_paths import TrialPaths, every_nth, finite_sizes

_EULER_LIMIT = 2.0  # Euler's method for x' = -rate x is stable while the step times the rate is below this


@dataclass(frozen=True)
class _Tuning:
    """How the rate is found. Values with no derivation were chosen by trial.

    `rate_growth` and `commutator_share` may not change: a stored checkpoint resumes by repeating its run's decisions,
    and would lose its samples if those differed.

    `least_rate`: without it, a system with no rate divides by zero.
    `noise_quantile`: with the maximum, a CIR bond took 1.5 times the steps.
    `rarest_draw`: without such draws, a lognormal rate of decay took over 30 times the steps.
    `least_steps`: without it, a system that is stiff only half way took over 20 times the steps.
    """

    safe_product: float = 0.5  # the step times the rate, for a step that is safely stable: a quarter of Euler's limit
    least_rate: float = 1e-9  # over the horizon; it keeps the step finite for a system with no rate at all
    rate_margin: int = 2  # trial steps are safe for this many times the guessed rate; a rate within that settles it
    rate_growth: int = 4  # the most by which one trial raises the guess, as paths that blow up exaggerate the rate
    noise_quantile: float = 0.75  # of the noise's rate over the states; its maximum may be infinite, as for sqrt(x)
    rarest_draw: float = 5.2  # the standard deviations that one normal draw in 1e7 exceeds
    random_directions: int = 2  # for each random parameter, in which such a draw is tried besides the axes

    paths: int = 64  # in a trial
    least_steps: int = 7  # of a trial path
    most_steps: int = 2048  # of a trial path, which stops short of the horizon if it would need more
    most_values: int = 2**21  # that are kept of the trial paths, or of the Jacobians along them
    least_states: int = 4  # at which the Jacobian is found, however large it is
    most_states: int = 2**14  # however small it is

    commutator_tolerance: float = 1e-4  # relative; it is well above the error of a Python function's differences
    commutator_share: float = 0.1  # the noise commutes unless that is exceeded at more than this share of the states


_TUNING = _Tuning()


class StableStep(NamedTuple):
    """The longest step that is safely stable, and whether the noise commutes along paths with such steps."""

    length: float
    noise_commutes: bool


class Stability:
    """Measures the rate of a system along its trial paths."""

    def __init__(self, trials: TrialPaths) -> None:
        self._trials = trials
        self._system = trials.system

    def stable_step(self, horizon: float) -> StableStep:
        """Return the step for paths up to the time `horizon`.

        The rate at the start is the first guess. It is raised until paths with steps for it meet no much higher rate.
        """
        start = self._trials.by_name(np.zeros(1), self._system.median_start[:, None])
        guess = max(self._rate(start), _TUNING.least_rate / horizon)
        while True:
            steps = _trial_steps(_TUNING.rate_margin * horizon * guess / _TUNING.safe_product)
            states = self._visited_states(min(horizon, steps * _TUNING.safe_product / guess), steps)
            met = self._rate(states)
            if met <= _TUNING.rate_margin * guess or steps == _TUNING.most_steps:
                rate = max(guess, min(met, _TUNING.rate_growth * guess))
                return StableStep(_TUNING.safe_product / rate, self._noise_commutes(states))
            guess = min(met, max(_TUNING.rate_growth * guess, 1 / horizon))

    def step_for_rare_parameters(self, horizon: float, usual_step: float) -> float:
        """Return the longest step that is just stable for the rarest random parameters that a run may draw.

        One sample that blew up would spoil the mean of its level. The rate is found at the states of ordinary paths
        with the `usual_step`, with the rare parameters put in place of theirs.

        The step is infinite if there are no random parameters, or if the rate is zero.
        """
        inputs = self._system.inputs
        count = len(inputs.parameters)
        if not count:
            return math.inf
        steps = _trial_steps(horizon / usual_step)
        states = self._visited_states(min(horizon, steps * usual_step), steps)

        noise = Noise(seed=0, stream=SETUP_STREAM, first=0, count=_TUNING.random_directions * count)
        directions = np.hstack([np.eye(count), -np.eye(count), noise.normals(count)])
        rare_normals = _TUNING.rarest_draw * directions / np.linalg.norm(directions, axis=0)
        in_turn = np.arange(len(states["t"])) % directions.shape[1]
        parameters = inputs.values(rare_normals[:, in_turn])
        states |= dict(zip(self._system.variables[-count:], parameters.values(), strict=True))

        rate = self._rate(states)
        if rate == 0:
            return math.inf
        return max(_EULER_LIMIT / rate, usual_step / _TUNING.most_steps)

    def _visited_states(self, end: float, steps: int) -> dict[str, Floats]:
        """Return a selection of the states that trial paths visit in so many equal steps up to the time `end`."""
        size = len(self._system.variables)
        times = np.linspace(0, end, steps + 1)
        observed = every_nth(steps, math.ceil(steps * _TUNING.paths * size / _TUNING.most_values))
        paths = self._trials.paths(Legs(times, np.ones(steps, np.int64), observed), _TUNING.paths)
        states = np.hstack(list(paths))
        state_times = np.repeat(times[1:][observed], _TUNING.paths)

        wanted = np.clip(_TUNING.most_values // size**2, _TUNING.least_states, _TUNING.most_states)
        stride = math.ceil(states.shape[1] / wanted)
        if stride % 2 == 0:  # the paths are a power of two in number, so an odd stride takes from them all in turn
            stride += 1
        return self._trials.by_name(state_times[::stride], states[:, ::stride])

    @cached_property
    def _drift_slopes(self) -> Program:
        """The derivative of each a_i in the direction whose entries are the variables dx0, dx1, ..."""
        direction = [variable(f"d{name}") for name in self._system.variables]
        return Program(schemes.directional_derivatives(self._system, self._system.drift, direction))

    @cached_property
    def _noise_rates(self) -> Program:
        """The sum over j of (d b_ij / d x_i)^2, for each i."""
        rates = []
        for name, row in zip(self._system.variables, self._system.diffusion, strict=True):
            slopes = _partial_derivatives(list(row.values()), name)
            rates.append(sum((slope * slope for slope in slopes), number(0)))
        return Program(rates)

    def _rate(self, states: dict[str, Floats]) -> float:
        """Return the rate of the drift plus that of the noise.

        The first is the spectral radius of the matrix of the largest |d a_i / d x_k| over these states.
        """
        size = len(self._system.variables)
        count = len(states["t"])
        # One evaluation gives the whole Jacobian: the states are repeated once for each unit direction.
        arguments = {name: np.tile(values, size) for name, values in states.items()}
        for name, unit_row in zip(self._system.variables, np.eye(size), strict=True):
            arguments[f"d{name}"] = np.repeat(unit_row, count)
        jacobian = []
        for slopes in self._drift_slopes(arguments):
            sizes = finite_sizes(np.broadcast_to(slopes, size * count))
            jacobian.append(sizes.reshape(size, count).max(axis=1))
        drift_rate = np.abs(np.linalg.eigvals(jacobian)).max()

        noise_rates = [finite_sizes(np.broadcast_to(rates, count)) for rates in self._noise_rates(states)]
        noise_rate = np.quantile(noise_rates, _TUNING.noise_quantile, axis=1).max()
        return float(drift_rate + noise_rate)

    def _noise_commutes(self, states: dict[str, Floats]) -> bool:
        """Return whether (b u . grad) b v = (b v . grad) b u at these states, for two random increments u and v."""
        system = self._system
        sources = system.factor.shape[1]
        if sources == 1:
            return True
        increments = system.factor @ np.random.default_rng(0).standard_normal((sources, 2))
        arguments = dict(states)
        for j, (u_j, v_j) in enumerate(increments):
            arguments[f"u{j}"] = u_j
            arguments[f"v{j}"] = v_j
        b_u = schemes.noise(system, "u")
        b_v = schemes.noise(system, "v")
        one_way = Program(schemes.directional_derivatives(system, b_u, direction=b_v))(arguments)
        other_way = Program(schemes.directional_derivatives(system, b_v, direction=b_u))(arguments)
        for one, other in zip(one_way, other_way, strict=True):
            differs = np.abs(one - other) > _TUNING.commutator_tolerance * np.abs(one + other)
            if differs.mean() > _TUNING.commutator_share:
                return False
        return True


def _trial_steps(wanted: float) -> int:
    """Return the `wanted` number of steps, rounded up and kept within the limits for a trial path."""
    return max(math.ceil(min(wanted, _TUNING.most_steps)), _TUNING.least_steps)


def _partial_derivatives(expressions: list[Expression], name: str) -> list[Expression]:
    return along(expressions, lambda other: number(1 if other == name else 0))
