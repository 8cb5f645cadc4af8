"""Estimates of each element's error, in the maximum norm."""

from dataclasses import dataclass

import numpy as np
from numpy.polynomial import chebyshev

from solvers.arrays import Floats, Mask
from solvers.fem.element import LagrangeTriangle, element_with
from solvers.fem.maps import ElementMaps, determinants
from solvers.problems.equation import Equation

CHECK_ORDERS = 2  # by which the solve that checks a solution is lower
_SAFETY = 3  # on the gain from those orders, as the solution's own expansion predicts it
_LEAST_FACTOR = 0.02
_EXPLAINED = 2  # the difference that the solution's last terms explain is at most this many times those
_AMPLIFICATION = 5  # and what spreads from an element, this many times its own
_USUAL_POWER, _LEAST_POWER = 0.8, 0.1
_SINGULAR_FACTOR = (
    0.1875  # times the order: where u goes as the usual power, the error is this many times the difference
)

_LINE_POINTS = 25
_CORNERS = np.array([[0.0, 0.0], [1.0, 0.0], [0.0, 1.0]])
_LINE_ENDS = np.stack([np.tile(_CORNERS, (2, 1)), np.vstack([np.roll(_CORNERS, 1, axis=0), (1 - _CORNERS) / 2])])
# The edges and the medians, as offsets from the centre.
_LINES = chebyshev.chebpts2(_LINE_POINTS)[:, None] / 2 * np.diff(_LINE_ENDS, axis=0)[0, :, None]
_LINES = (_LINES + _LINE_ENDS.mean(axis=0)[:, None] - 1 / 3).reshape(-1, 2)
# They are drawn just inside the triangle, as a jump along its edge does no harm. Where the data still grow there, as
# toward a pole on the boundary, they are taken from as far in as the quadrature goes.
_NEAR_EDGE, _LESS_NEAR, _QUADRATURE_INSET, _GROWING = 1e-7, 1e-6, 1e-2, 1.2
_TO_CHEBYSHEV = np.linalg.inv(chebyshev.chebvander(chebyshev.chebpts2(_LINE_POINTS), _LINE_POINTS - 1)).T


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


class QuadratureErrors:
    """How much of the integral of f - b . grad u - c u the quadrature may get wrong in each element.

    Where the data jump, both orders can make the same error, so it is bounded from the data. A jump on a line gives
    the last Chebyshev coefficients there about the size of that error; those of smooth data fall far below it.
    """

    def __init__(self, equation: Equation, maps: ElementMaps) -> None:
        def sample(where: ElementMaps, inset: float) -> Floats:
            """f, c and b on the lines: (fields, elements, points)."""
            fields = [equation.source(points := where.points(1 / 3 + (1 - inset) * _LINES))]
            if not equation.constant_coefficients:
                data = equation.coefficients(points, weak=True)
                fields += [data.c, data.b1, data.b2]
            return np.array([np.broadcast_to(each, points.shape[:2]) for each in fields])

        self._maps, self._bounds = maps, np.zeros((4, len(maps)))
        if equation.constant_coefficients and equation.f.constant is not None:
            return
        values = sample(maps, _NEAR_EDGE)
        sizes = _roughness(values)
        if len(rough := np.flatnonzero((sizes > 1e-3 * np.abs(values).max(axis=2)).any(axis=0))):
            near, chosen = values[:, rough], maps.select(rough)
            if (growing := np.abs(near) > _GROWING * np.abs(sample(chosen, _LESS_NEAR))).any():
                sizes[:, rough] = _roughness(np.where(growing, sample(chosen, _QUADRATURE_INSET), near))
        self._bounds[: len(sizes)] = 1.7 * sizes * np.abs(determinants(maps.axes)) / 2

    def __call__(self, values: Floats) -> Floats:
        """For the solution with these nodal values."""
        source, absorption, *drifts = self._bounds
        slopes = np.ptp(values, axis=1) / np.linalg.norm(self._maps.axes, axis=2).min(axis=1)
        return source + absorption * np.abs(values).max(axis=1) + np.hypot(*drifts) * slopes


def _roughness(values: Floats) -> Floats:
    """The largest over each element's lines of their last Chebyshev coefficients, less if those are falling fast."""
    lines = values.reshape(-1, _LINE_POINTS)
    sizes = np.abs(lines @ _TO_CHEBYSHEV)
    last, middle = sizes[:, -6:-1].mean(axis=1), sizes[:, 10:15].mean(axis=1)
    last = np.maximum(last - 1e-14 * np.abs(lines).max(axis=1), 0)
    last *= np.minimum(4 * last / (middle + last + np.finfo(float).tiny), 1) ** 2
    return last.reshape(*values.shape[:2], -1).max(axis=2)
