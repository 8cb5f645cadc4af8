"""Trial paths of an SDE: a few paths on fixed noise, whose whole state can be looked at.

They serve to choose the steps, to look for rare values, and to draw pictures. No estimate includes them.

A *scheme* has an expression for each variable after one step, and a *machine* runs it for many paths. A *leg* is an
interval of time that is crossed in equal steps. A *path quantity*, such as a minimum or an integral, depends on the
whole path. A *gain* amplifies the randomness, so that a few paths reach rare values.
"""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from solvers.arrays import Floats, Mask
from solvers.expressions.expression import Expression, Program, variable
from solvers.models.sampler import SETUP_STREAM, Noise
from solvers.models.sde.coupling import Coupling
from solvers.models.sde.machine import Legs, Machine, Randomness
from solvers.models.sde.path_quantities.observables import Observables
from solvers.models.sde.problem import SDESystem

_STREAMS_PER_GAIN = 100  # gains that differ by a hundredth or more draw from different streams


class TrialPaths:
    """Runs trial paths of the `system` with this `scheme`, on an interpreter that has at least these `operations`.

    Attributes:
        names: The variables that a path shows: those of the system, and then those of its path quantities.
        machine: The machine that runs single paths.
    """

    def __init__(self, system: SDESystem, scheme: Sequence[Expression], operations: frozenset[str]) -> None:
        self.system = system
        self._scheme = scheme
        self.names = [*system.variables, *(quantity.variable for quantity in system.path)]
        routine = self._coupling(self.names).routine(split=1, checked=False)
        self.machine = Machine(routine, system.factor, operations)

    def _coupling(self, names: Sequence[str]) -> Coupling:
        """Return a coupling whose quantities are these variables themselves."""
        observables = Observables.of(self.system, [variable(name) for name in names], conditioned=False)
        return Coupling(self.system, self._scheme, observables)

    @cached_property
    def _pair_machine(self) -> Machine:
        routine = self._coupling(self.system.variables).routine(split=2)
        return Machine(routine, self.system.factor, self.machine.operations)

    def _randomness(self, count: int, noise_gain: float = 1.0, parameter_gain: float = 1.0) -> Randomness:
        stream = SETUP_STREAM + round(_STREAMS_PER_GAIN * noise_gain * parameter_gain)
        noise = Noise(seed=0, stream=stream, first=0, count=count)
        inputs = self.system.inputs
        parameters = inputs.values(parameter_gain * noise.normals(len(inputs.parameters)))
        return Randomness(noise.states(), gain=noise_gain, inputs=parameters)

    def paths(self, legs: Legs, count: int, noise_gain: float = 1.0, parameter_gain: float = 1.0) -> Floats:
        """Return the `names` of `count` paths at the observed times, (times, names, count).

        `noise_gain` multiplies the Brownian increments, and `parameter_gain` the normals behind the random parameters.
        """
        return self.machine.run(legs, count, self._randomness(count, noise_gain, parameter_gain))

    def starts(self, count: int) -> Floats:
        """Return the first values, (variables, count), of the paths that `paths` gives with no gains."""
        return self.machine.positions(self._randomness(count).inputs, count)[:, :count]

    def pairs(self, legs: Legs, count: int, parameter_gain: float = 1.0) -> tuple[Floats, Floats]:
        """Return the states, each (times, variables, count), of paths with half the steps' length and with all of it.

        The two take the same noise, so their difference shows the error of the steps.
        """
        both = self._pair_machine.run(legs, count, self._randomness(count, parameter_gain=parameter_gain))
        fine, coarse = np.split(both, 2, axis=1)
        return fine, coarse

    def by_name(self, time: Floats, rows: Floats) -> dict[str, Floats]:
        """Return the variables for evaluating an expression, from a time and rows for the first few of the `names`."""
        return {"t": time, **dict(zip(self.names, rows, strict=False))}

    def quantities(self, times: Floats, paths: Floats) -> Floats:
        """Return the system's quantities, (times * quantities, count), on what `paths` gave at these times."""
        program = Program(self.system.quantities)
        count = paths.shape[-1]
        values = []
        for time, rows in zip(times, paths, strict=True):
            values += [np.broadcast_to(quantity, count) for quantity in program(self.by_name(time, rows))]
        return np.array(values)


def every_nth(count: int, n: int) -> Mask:
    """Return a mask that picks every nth of `count` legs, and always the last."""
    return np.arange(count)[::-1] % n == 0


def finite_sizes(values: Floats) -> Floats:
    """Return the absolute values, with zero for those that are not finite."""
    return np.abs(np.nan_to_num(values, posinf=0, neginf=0))
