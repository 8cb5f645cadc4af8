"""Each element's error in the maximum norm, from the difference between two orders."""

from dataclasses import dataclass

import numpy as np

from solvers.arrays import Floats, Mask
from solvers.fem.element import LagrangeTriangle, element_with

CHECK_ORDERS = 2  # by which the solve that checks a solution is lower
_SAFETY = 3  # on the gain from those orders, as the solution's own expansion predicts it
_LEAST_FACTOR = 0.02
_EXPLAINED = 2  # the difference that the solution's last terms explain is at most this many times those
_AMPLIFICATION = 5  # and what spreads from an element, this many times its own
_USUAL_POWER, _LEAST_POWER = 0.8, 0.1
_SINGULAR_FACTOR = (
    0.1875  # times the order: where u goes as the usual power, the error is this many times the difference
)


@dataclass(frozen=True)
class OrderDifference:
    """In each element, how a solution differs from a check that is CHECK_ORDERS lower. That is about the check's error.

    `own` is the part that arises in the element, as far as the last terms of the solution explain it, and `spread`
    the part that comes from elsewhere. The solution's own error is `factors` times the check's: far less where u is
    smooth, and more at a singular point.
    """

    own: Floats
    spread: Floats
    factors: Floats
    singular_factor: float

    @classmethod
    def of(cls, values: Floats, check: Floats) -> "OrderDifference":
        """From the nodal values of both, (elements, nodes)."""
        element, lower = element_with(values.shape[1]), element_with(check.shape[1])
        modes, degrees = values @ element.to_modes, element.degrees

        def size(coefficients: Floats, chosen: Mask) -> Floats:
            return np.abs(coefficients[:, chosen] @ element.from_modes[chosen]).max(axis=1)

        difference = modes.copy()
        difference[:, degrees <= lower.order] -= check @ lower.to_modes
        curved, last = size(difference, degrees > 1), size(modes, degrees > lower.order)
        gain = last / np.maximum(size(modes, degrees > lower.order - CHECK_ORDERS), last + np.finfo(float).tiny)
        singular = _SINGULAR_FACTOR * element.order
        factors = np.clip(_SAFETY * gain / np.maximum(1 - gain, 0.5), _LEAST_FACTOR, singular)
        factors[factors == singular] *= _sharpness(values[factors == singular], element)
        own = np.minimum(curved, _EXPLAINED * last)
        return cls(own, curved - own + size(difference, degrees <= 1), factors, singular)

    def weighted(self, weights: Floats) -> "OrderDifference":
        """With only these shares of each element's error counted. One under 1 is all that spreads from it."""
        partly = weights < 1
        factors = np.where(partly, np.minimum(self.factors, self.singular_factor), self.factors)
        shares = np.where(partly, weights / _AMPLIFICATION, 1)
        return OrderDifference(self.own * shares, self.spread * shares, factors, self.singular_factor)

    def errors(self, own: float, spread: float) -> Floats:
        """The solution's in each element, with what spreads from it, given the largest `own` and `spread` anywhere.

        A spread that no element is large enough to have caused is counted in full.
        """
        unexplained = self.singular_factor * max(spread - _AMPLIFICATION * own, 0)
        reach = _AMPLIFICATION * np.minimum(self.factors, 1) * self.own  # a smooth element's error averages out nearby
        return self.factors * (self.own + np.minimum(spread, reach)) + unexplained


def _sharpness(values: Floats, element: LagrangeTriangle) -> Floats:
    """Where u goes as a low power of the distance from a corner, two orders differ by ever less of their error.

    The power shows in how much of an element's range lies between a corner and the next node.
    """
    steps = np.abs(values[:, element.edge_nodes[:, [0, -1]]] - values[:, element.edge_nodes[:, [1, -2]]])
    shares = steps.max(axis=(1, 2), initial=0) / (np.ptp(values, axis=1) + np.finfo(float).tiny)
    powers = np.log(np.clip(shares, 1e-9, 1)) / np.log(element.lobatto[1])
    return (_USUAL_POWER / np.clip(powers, _LEAST_POWER, _USUAL_POWER)) ** 2
