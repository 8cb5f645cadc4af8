"""Each element's error in the maximum norm, from the difference between the solutions at two orders.

The *check* is the solution of the same problem on the same mesh, CHECK_ORDERS lower. Its difference from the solution
is about its own error. If those orders cut the error by the factor g, the *gain*, then the solution's error is about
g / (1 - g) times that difference. The gain is read from how fast each element's expansion in orthogonal modes falls.

Part of the difference in an element arises there, and is its *own*. The rest has *spread* to it from other elements.
"""

from dataclasses import dataclass

import numpy as np

from solvers.arrays import Floats, Mask
from solvers.fem.element import LagrangeTriangle, element_with

CHECK_ORDERS = 2  # One would not do: where u is even or odd in an element, every other degree adds nothing.
_TINY = np.finfo(float).tiny


@dataclass(frozen=True)
class EstimatePolicy:
    """The factors between a difference and an error. All were chosen by trial."""

    # The gain is only predicted, so the error that follows from it is taken so many times over.
    safety: float = 3
    # However fast the expansion falls, the error is taken to be at least this share of the difference. Without this
    # floor the true error of smooth waves, at tolerances under 1e-8, is up to 1.5 times the estimate.
    least_factor: float = 0.02
    # An element's own difference is at most so many times the solution's terms that the check lacks. Without this bound
    # an absorption layer takes 40% more unknowns.
    explained: float = 2
    # What spreads from an element is at most so many times its own difference.
    amplification: float = 5
    # Where u goes as the `usual_power` of the distance from a corner, the error falls only as a power of the order. It
    # is then this number times the order times the difference.
    singular_factor_per_order: float = 0.1875
    usual_power: float = 0.8
    # A power that seems lower than this counts as this, which bounds the factor at a jump. Without this bound an
    # absorption layer takes 7 meshes in place of 4.
    least_power: float = 0.1


ESTIMATES = EstimatePolicy()


@dataclass(frozen=True)
class OrderDifference:
    """How a solution differs from its check. Each array has an entry for each element.

    Attributes:
        own: The largest difference that arises in the element.
        spread: The largest difference that has come from elsewhere.
        factors: The solution's error over the difference: far under 1 where u is smooth, over 1 at a singular point.
        singular_factor: That ratio at a singular point of the usual strength.
    """

    own: Floats
    spread: Floats
    factors: Floats
    singular_factor: float

    @classmethod
    def of(cls, values: Floats, check: Floats) -> "OrderDifference":
        """Compare the nodal `values` of the solution with those of its `check`. Each is (elements, its nodes)."""
        element = element_with(values.shape[1])
        lower = element_with(check.shape[1])
        degrees = element.degrees

        def size(coefficients: Floats, chosen: Mask) -> Floats:
            """Return the largest nodal value, in each element, of the sum of the `chosen` modes."""
            return np.abs(coefficients[:, chosen] @ element.from_modes[chosen]).max(axis=1)

        modes = values @ element.to_modes
        beyond_check = size(modes, degrees > lower.order)
        beyond_next_lower = size(modes, degrees > lower.order - CHECK_ORDERS)
        gain = beyond_check / np.maximum(beyond_next_lower, beyond_check + _TINY)

        singular_factor = ESTIMATES.singular_factor_per_order * element.order
        factors = ESTIMATES.safety * gain / np.maximum(1 - gain, np.finfo(float).eps)
        factors = np.clip(factors, ESTIMATES.least_factor, singular_factor)
        is_singular = factors == singular_factor
        factors[is_singular] *= _sharpness(values[is_singular], element)

        # The linear part of the difference has spread here. So has whatever the solution's last terms do not explain.
        difference = modes.copy()
        difference[:, degrees <= lower.order] -= check @ lower.to_modes
        linear = size(difference, degrees <= 1)
        nonlinear = size(difference, degrees > 1)
        own = np.minimum(nonlinear, ESTIMATES.explained * beyond_check)
        return cls(own=own, spread=nonlinear - own + linear, factors=factors, singular_factor=singular_factor)

    def weighted(self, weights: Floats) -> "OrderDifference":
        """Count only the share `weights` of each element's error, as inside a disc that the tolerance leaves out.

        A weight under 1 is the share that shows outside the disc. It covers all that spreads from the element, so the
        amplification, which `errors` will apply, is divided out.
        """
        is_excluded = weights < 1
        shares = np.where(is_excluded, weights / ESTIMATES.amplification, 1)
        return OrderDifference(
            own=self.own * shares,
            spread=self.spread * shares,
            factors=np.where(is_excluded, np.minimum(self.factors, self.singular_factor), self.factors),
            singular_factor=self.singular_factor,
        )

    def errors(self, largest_own: float, largest_spread: float) -> Floats:
        """Return the solution's error in each element, together with what spreads from that element.

        The arguments are the largest differences of either kind in the whole domain. A spread that no element is large
        enough to have caused is added everywhere, as if it came from a singular point.
        """
        unexplained = max(largest_spread - ESTIMATES.amplification * largest_own, 0)
        # Less spreads from a smooth element, whose error oscillates and so averages out nearby.
        may_spread = ESTIMATES.amplification * np.minimum(self.factors, 1) * self.own
        return self.factors * (self.own + np.minimum(largest_spread, may_spread)) + self.singular_factor * unexplained


def _sharpness(values: Floats, element: LagrangeTriangle) -> Floats:
    """Return by how much to raise the factor of singular elements, which have these nodal `values` (n, nodes).

    Where u goes as a low power p of the distance from a corner, two orders differ by ever less of their error. The
    factor is raised by (usual power / p)^2. p is found from the share h^p of the element's range that lies between a
    corner and the next node, which is the share h of the way along an edge.
    """
    at_corners = values[:, element.edge_nodes[:, [0, -1]]]
    beside_corners = values[:, element.edge_nodes[:, [1, -2]]]
    largest_step = np.abs(at_corners - beside_corners).max(axis=(1, 2), initial=0)
    shares = largest_step / (np.ptp(values, axis=1) + _TINY)
    powers = np.log(np.clip(shares, _TINY, 1)) / np.log(element.lobatto[1])
    return (ESTIMATES.usual_power / np.clip(powers, ESTIMATES.least_power, ESTIMATES.usual_power)) ** 2
