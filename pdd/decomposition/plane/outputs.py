"""One subdomain's part in the outputs of a field in the plane, and in the errors of the gradients at the probes.

An element's *energy* is about the integral of k |grad e|^2 over it, where e is the difference of the solution from its
check. Its *lost energy* is the same for the solution's own error, which is smaller wherever u is smooth.

- An *output* is a flux, an integral or an average of u that the user has asked for.
- The *check* is the solution on the same mesh at a lower order. Their difference shows the error.
- A *probe* is a point at which u is reported.
- An element's *mass* bounds the integral of a source that would make the same error as its quadrature or rounding.
- *Doubts* are parts of an output's error that are added whatever their signs.
- The *slack* is the error from mesh edges that follow their curves inexactly.
"""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from solvers.arrays import Floats
from solvers.fem.adaptivity.marking import ElementErrors
from solvers.fem.functionals import Solved, contribution
from solvers.fem.functions import FEFunction
from solvers.fem.spaces import Contribution
from solvers.interfaces.two_orders import Masses
from solvers.problems.outputs import Functional

_TINY = np.finfo(float).tiny
# The rounding in a flux, as a share of the walls' conductance times the largest value; and that in the nodal values
# from which a gradient is taken, as a share of the largest of them.
_FLUX_ROUNDING = 1e-15
_VALUE_ROUNDING = 1e-13
_INSET = 1e-3  # the share of the way to the centroid at which gradients are compared, as a corner may be singular
# The error of a gradient over its difference from the check's is this many times that ratio for u, and no less than
# the second number. Both were chosen by trial.
_GRADIENT_CAUTION = 2
_LEAST_GRADIENT_FACTOR = 0.5


class OutputWeights(NamedTuple):
    """What turns an element's `doubts` and its `energy` into its part in one output's error, over that tolerance."""

    doubts: float
    energy: float


class SubdomainOutputs:
    """The outputs on one subdomain, from its solution `main`, that solution's `check`, its `errors` and its `masses`.

    `largest_value` is the largest size of the solution in any subdomain.
    """

    def __init__(
        self, main: Solved, check: Solved, errors: ElementErrors, masses: Masses, largest_value: float
    ) -> None:
        self._errors = errors
        equation = main.form.equation
        self._parts = {output.name: contribution(output, main, check, errors) for output in equation.outputs}
        self._is_flux = {output.name: output.part is not None for output in equation.outputs}
        self._largest_value = largest_value
        self._flux_rounding = equation.flux_unit * masses.rounding.sum()

        # A flux is off by about the energy that the solution has lost, over the difference in u that drives it.
        ranges = np.ptp(main.function.values, axis=1)
        by_slack = main.substructure.stiffness * errors.slack.sum(axis=0) * ranges
        lost_energy = np.minimum(errors.difference.factors, 1) ** 2 * errors.energy + by_slack
        self._lost_flux = equation.flux_unit * lost_energy / (largest_value + _TINY)

    def energy_sums(self) -> Floats:
        """Return the sum of the elements' energies, and the same weighted by error over difference."""
        return np.array([self._errors.energy.sum(), self._errors.energy @ self._errors.difference.factors])

    def contribution(self, output: Functional) -> Contribution:
        """Return this subdomain's part in the value and the error of an `output`, in the user's units."""
        part = self._parts[output.name]
        rounding = 0.0
        if self._is_flux[output.name]:
            rounding = self._flux_rounding + _FLUX_ROUNDING * part.sensitivity * self._largest_value
        return Contribution(part.value, part.change, self._doubts(output.name).sum(), rounding, part.sensitivity)

    def weigh(self, weights: Mapping[str, OutputWeights]) -> float:
        """Give each element its part in the errors of the outputs that have `weights`, which are by name.

        Return the largest part of any element that can be refined.
        """
        errors = self._errors
        errors.in_outputs = np.zeros(len(errors.mesh))
        for name, weight in weights.items():
            errors.in_outputs += weight.doubts * self._doubts(name) + weight.energy * errors.energy
        return float(errors.in_outputs[errors.open].max(initial=0))

    def _doubts(self, name: str) -> Floats:
        """Return the part of an output's error in each element that cannot cancel."""
        doubts = self._parts[name].doubts
        return doubts + self._lost_flux if self._is_flux[name] else doubts


def gradient_errors(solution: FEFunction, check: FEFunction, errors: ElementErrors, points: Floats) -> Floats:
    """Return the error of the solution's gradient at some `points` (n, 2), all in local units.

    It is estimated from the most that the gradient of the `check` differs by, anywhere in each point's element.
    """
    elements = solution.maps.locate(points).elements
    main = solution.select(elements)
    centroid = 1 / 3
    reference = main.element.nodes + _INSET * (centroid - main.element.nodes)
    differences = main.gradients(reference) - check.select(elements).gradients(reference)
    factors = np.maximum(_GRADIENT_CAUTION * errors.difference.factors[elements], _LEAST_GRADIENT_FACTOR)
    # By Markov's inequality, a polynomial's slope is at most about its size times its order squared over the height.
    in_values = _VALUE_ROUNDING * np.abs(main.values).max(axis=1) + errors.slack[:, elements].sum(axis=0)
    from_values = in_values * main.element.order**2 / errors.mesh.heights[elements]
    return factors * np.linalg.norm(differences, axis=2).max(axis=1) + from_values
