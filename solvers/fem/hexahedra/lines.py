"""Lagrange elements on an interval, each of its own order, and products with tensors along one axis.

A box's mesh is the product of three such *lines*, and a function on it is a tensor (x nodes, y nodes, z nodes).

- A *place* is a coordinate in the user's units. A *share* is a fraction of the way along a line or an element.
- The *nodes* are the Lobatto points of the elements. Two elements have one node in common.
- The *sites* are the nodes of each element in turn, so that a common node comes twice. A derivative has two values
  there.
- The *points* are those of Gauss's rule.
"""

import dataclasses
import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache, cached_property
from typing import TypeVar

import numpy as np
from numpy.polynomial import legendre

from solvers.arrays import Floats, Integers

Item = TypeVar("Item")

# Gauss's rule has p + 2 points at order p, so it is exact for a basis function times data of degree p + 3.
_EXTRA_POINTS = 2
# The finer rule, which judges the error of that one, has two more points. So it is exact for four more degrees.
_FINER_EXTRA_POINTS = 4
# The shares of an element at which `Line.near` samples it. They are uneven, so that no symmetry hides a difference.
_SAMPLE_SHARES = np.array([0.1, 0.45, 0.9])
# Two lines count as congruent if their lengths agree to so many bits. The other 9 are left to rounding.
_LENGTH_BITS = 44


@dataclass(frozen=True)
class Element:
    """The Lagrange polynomials on [0, 1] with these `nodes`.

    `modes` is the matrix from the values at the nodes to the coefficients of the Legendre polynomials.
    """

    nodes: Floats
    modes: Floats

    @classmethod
    def through(cls, roots: Floats) -> "Element":
        """Return the element whose nodes are these points of [-1, 1], moved to [0, 1]."""
        return cls(nodes=(1 + roots) / 2, modes=np.linalg.inv(legendre.legvander(roots, len(roots) - 1)))

    def shapes(self, shares: Floats, derivative: bool = False) -> Floats:
        """Return the basis functions or their derivatives at these shares, as a matrix (shares, nodes)."""
        series = 2 * legendre.legder(self.modes) if derivative else self.modes
        return legendre.legvander(2 * shares - 1, len(series) - 1) @ series

    @cached_property
    def node_slopes(self) -> Floats:
        """The matrix from the values at the nodes to the derivatives there."""
        return self.shapes(self.nodes, derivative=True)

    @property
    def node_weights(self) -> Floats:
        """The integral of each basis function, which is its constant Legendre term."""
        return self.modes[0]


@cache
def element(order: int) -> Element:
    """Return the element on Lobatto's nodes: the two ends, and the roots of the derivative of P_order."""
    inner = legendre.legroots(legendre.legder([0] * order + [1])) if order > 1 else np.empty(0)
    return Element.through(np.array([-1, *inner, 1]))


@dataclass(frozen=True)
class GaussRule:
    """Gauss's rule on an element or on a line.

    `values` and `slopes` (points, nodes) are the basis functions and their derivatives at the `points`.
    """

    points: Floats
    weights: Floats
    values: Floats
    slopes: Floats


@cache
def _element_rule(order: int, count: int) -> GaussRule:
    """Return the rule with so many points on [0, 1], for the element of this order."""
    roots, weights = legendre.leggauss(count)
    points = (1 + roots) / 2
    return GaussRule(
        points=points,
        weights=weights / 2,
        values=element(order).shapes(points),
        slopes=element(order).shapes(points, derivative=True),
    )


@cache
def _gauss_element(count: int) -> Element:
    return Element.through(legendre.leggauss(count)[0])


@dataclass(frozen=True)
class Line:
    """Elements of these `orders` between the `breaks`, which are shares of the way from `low` to `high`.

    Its length is its number of nodes.

    The properties `points`, `weights`, `values` and `slopes` are those of its Gauss `rule`.
    """

    low: float
    high: float
    breaks: tuple[float, ...]
    orders: tuple[int, ...]

    def __len__(self) -> int:
        return sum(self.orders) + 1

    @cached_property
    def at_origin(self) -> "Line":
        """This line moved to start at 0. Its length is rounded, so that congruent lines are then equal."""
        mantissa, exponent = math.frexp(self.high - self.low)
        length = math.ldexp(round(mantissa * 2**_LENGTH_BITS), exponent - _LENGTH_BITS)
        return dataclasses.replace(self, low=0.0, high=length)

    def lowered(self, orders: int) -> "Line":
        """Return the line with the same elements, each so many orders lower."""
        return dataclasses.replace(self, orders=tuple(order - orders for order in self.orders))

    def places(self, shares: Floats) -> Floats:
        """Convert shares to places. A share of 1 gives exactly `high`, so that neighbouring lines meet."""
        return np.where(shares < 1, self.low + (self.high - self.low) * shares, self.high)

    def shares(self, places: Floats) -> Floats:
        """Convert places to shares. A place beyond the line gives its nearer end."""
        return np.clip((places - self.low) / (self.high - self.low), 0, 1)

    @cached_property
    def break_places(self) -> Floats:
        return self.places(np.array(self.breaks))

    @cached_property
    def firsts(self) -> Integers:
        """The number of the first node of each element."""
        return np.cumsum([0, *self.orders[:-1]])

    def nodes_of(self, number: int) -> slice:
        """Return the numbers of the nodes of one element."""
        first = self.firsts[number]
        return slice(first, first + self.orders[number] + 1)

    @cached_property
    def widths(self) -> Floats:
        """The width of each element, in the user's units."""
        return np.diff(self.breaks) * (self.high - self.low)

    @cached_property
    def node_shares(self) -> Floats:
        without_last = self._line_shares([element(order).nodes[:-1] for order in self.orders])
        return np.append(without_last, 1)

    @cached_property
    def nodes(self) -> Floats:
        """The place of each node."""
        return self.places(self.node_shares)

    @cached_property
    def sites(self) -> Integers:
        """The number of the node at each site."""
        pairs = zip(self.firsts, self.orders, strict=True)
        return np.concatenate([first + np.arange(order + 1) for first, order in pairs])

    @cached_property
    def site_weights(self) -> Floats:
        """The weight of each site in Lobatto's rule."""
        return self._line_weights([element(order).node_weights for order in self.orders])

    @cached_property
    def site_slopes(self) -> Floats:
        """The derivatives of the basis functions at the sites, as a matrix (sites, nodes)."""
        return self.assembled(self._line_slopes([element(order).node_slopes for order in self.orders]))

    @cached_property
    def site_tests(self) -> Floats:
        """The matrix (nodes, sites) from a flux q at the sites to the integral of q v' for each basis function v."""
        return self.site_slopes.T * self.site_weights

    @cached_property
    def masses(self) -> Floats:
        """The integral of each basis function. These are the diagonal of the mass matrix by Lobatto's rule."""
        return np.bincount(self.sites, self.site_weights)

    @cached_property
    def node_slopes(self) -> Floats:
        """The matrix from the values at the nodes to the derivatives there, as a weighted mean where elements meet."""
        weighted_sums = np.zeros((len(self), len(self)))
        np.add.at(weighted_sums, self.sites, self.site_tests.T)
        return weighted_sums / self.masses[:, None]

    @cached_property
    def rule(self) -> GaussRule:
        """Gauss's rule, by which the load and the outputs are integrated."""
        return self._gauss_rule(_EXTRA_POINTS)

    @property
    def points(self) -> Floats:
        return self.rule.points

    @property
    def weights(self) -> Floats:
        return self.rule.weights

    @property
    def values(self) -> Floats:
        return self.rule.values

    @property
    def slopes(self) -> Floats:
        return self.rule.slopes

    @cached_property
    def finer_rule(self) -> GaussRule:
        """A rule with more points, which measures the error of integrating the data."""
        return self._gauss_rule(_FINER_EXTRA_POINTS)

    @cached_property
    def finer_point_slopes(self) -> Floats:
        """The matrix from data at the finer rule's points to their derivatives there, element by element."""
        blocks = self._line_slopes([_gauss_element(order + _FINER_EXTRA_POINTS).node_slopes for order in self.orders])
        size = sum(map(len, blocks))
        matrix = np.zeros((size, size))
        first = 0
        for block in blocks:
            points = slice(first, first + len(block))
            matrix[points, points] = block
            first = points.stop
        return matrix

    def assembled(self, blocks: Sequence[Floats]) -> Floats:
        """Stack one matrix (rows, the element's nodes) for each element into a matrix (all rows, the line's nodes)."""
        matrix = np.zeros((sum(map(len, blocks)), len(self)))
        row = 0
        for number, block in enumerate(blocks):
            matrix[row : row + len(block), self.nodes_of(number)] = block
            row += len(block)
        return matrix

    def elements_at(self, shares: Floats) -> Integers:
        """Return the number of the element at each share. A break belongs to the element below it."""
        return np.searchsorted(self.breaks[1:-1], shares)

    def near(self, place: float) -> Floats:
        """Return the place, followed by three others that are spread over its element."""
        number = int(self.elements_at(self.shares(np.array(place))))
        start, end = self.breaks[number : number + 2]
        return np.append(place, self.places(start + (end - start) * _SAMPLE_SHARES))

    def shapes(self, shares: Floats, derivative: bool = False) -> Floats:
        """Return the basis functions, or their derivatives by the place, as a matrix (shares, nodes)."""
        matrix = np.zeros((len(shares), len(self)))
        numbers = self.elements_at(shares)
        for number in np.unique(numbers).tolist():
            inside = numbers == number
            start, end = self.breaks[number : number + 2]
            block = element(self.orders[number]).shapes((shares[inside] - start) / (end - start), derivative)
            matrix[inside, self.nodes_of(number)] = block / self.widths[number] if derivative else block
        return matrix

    def _gauss_rule(self, extra_points: int) -> GaussRule:
        rules = [_element_rule(order, order + extra_points) for order in self.orders]
        return GaussRule(
            points=self.places(self._line_shares([rule.points for rule in rules])),
            weights=self._line_weights([rule.weights for rule in rules]),
            values=self.assembled([rule.values for rule in rules]),
            slopes=self.assembled(self._line_slopes([rule.slopes for rule in rules])),
        )

    def _line_shares(self, element_shares: Sequence[Floats]) -> Floats:
        """Convert some shares of each element to shares of the line, and join them."""
        parts = zip(self.breaks[:-1], np.diff(self.breaks), element_shares, strict=True)
        return np.concatenate([start + size * shares for start, size, shares in parts])

    def _line_weights(self, element_weights: Sequence[Floats]) -> Floats:
        """Scale each element's weights on [0, 1] to its width, and join them."""
        return np.concatenate([weights * width for weights, width in zip(element_weights, self.widths, strict=True)])

    def _line_slopes(self, element_slopes: Sequence[Floats]) -> list[Floats]:
        """Scale each element's derivatives on [0, 1] to its width."""
        return [slopes / width for slopes, width in zip(element_slopes, self.widths, strict=True)]


def along(matrix: Floats, tensor: Floats, axis: int) -> Floats:
    """Multiply a matrix into one axis of a three-dimensional tensor."""
    if axis == 0:
        product = matrix @ tensor.reshape(len(tensor), -1)
        return product.reshape(len(matrix), *tensor.shape[1:])
    if axis == 1:
        return matrix @ tensor
    product = tensor.reshape(-1, tensor.shape[2]) @ matrix.T
    return product.reshape(*tensor.shape[:2], len(matrix))


def transformed(matrices: Sequence[Floats], tensor: Floats) -> Floats:
    """Multiply three matrices into the three axes of a tensor."""
    for axis in range(3):
        tensor = along(matrices[axis], tensor, axis)
    return tensor


_OTHER_AXES = ((1, 2), (0, 2), (0, 1))
_TO_FRONT = ((0, 1, 2), (1, 0, 2), (2, 0, 1))
_FROM_FRONT = ((0, 1, 2), (1, 0, 2), (1, 2, 0))


def others(items: Sequence[Item], axis: int) -> tuple[Item, Item]:
    """Given one item for each axis, return the two that belong to the other axes, in order."""
    first, second = _OTHER_AXES[axis]
    return items[first], items[second]


def to_front(tensor: Floats, axis: int) -> Floats:
    """Return a view with this axis first. np.moveaxis does the same, but takes as long as a small product."""
    return tensor.transpose(_TO_FRONT[axis])


def from_front(tensor: Floats, axis: int) -> Floats:
    """Undo `to_front`."""
    return tensor.transpose(_FROM_FRONT[axis])


def face_of(axis: int, end: int) -> tuple[slice, ...]:
    """Return the index of a tensor's low (0) or high (1) face across an axis. The face keeps all three dimensions."""
    layer = slice(-1, None) if end else slice(1)
    return (slice(None),) * axis + (layer,)
