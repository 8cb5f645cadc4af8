"""Lagrange elements on an interval, each of its own order. A subdomain's mesh is the product of three such lines."""

import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache, cached_property
from typing import TypeVar

import numpy as np
from numpy.polynomial import legendre

from solvers.arrays import Floats, Integers

Item = TypeVar("Item")
_MORE_POINTS = 2  # of quadrature, than the order


@dataclass(frozen=True)
class Element:
    """On [0, 1]: Lobatto `nodes`, Gauss `points` and `weights`, and the matrix from values to Legendre `modes`."""

    nodes: Floats
    points: Floats
    weights: Floats
    modes: Floats

    def shapes(self, shares: Floats, derivative: bool = False) -> Floats:
        """(shares, nodes): the basis functions, or their derivatives."""
        series = 2 * legendre.legder(self.modes) if derivative else self.modes
        return legendre.legvander(2 * shares - 1, len(series) - 1) @ series

    @cached_property
    def at_points(self) -> tuple[Floats, Floats]:
        return self.shapes(self.points), self.shapes(self.points, derivative=True)

    @cached_property
    def node_slopes(self) -> Floats:
        return self.shapes(self.nodes, derivative=True)


@cache
def element(order: int) -> Element:
    inner = legendre.legroots(legendre.legder([0] * order + [1])) if order > 1 else np.empty(0)
    nodes, (points, weights) = np.array([-1, *inner, 1]), legendre.leggauss(order + _MORE_POINTS)
    return Element((1 + nodes) / 2, (1 + points) / 2, weights / 2, np.linalg.inv(legendre.legvander(nodes, order)))


@dataclass(frozen=True)
class Line:
    """Elements of these `orders` between the `breaks`, which are shares of the way from `low` to `high`."""

    low: float
    high: float
    breaks: tuple[float, ...]
    orders: tuple[int, ...]

    def __len__(self) -> int:
        return sum(self.orders) + 1

    def lowered(self, orders: int) -> "Line":
        return dataclasses.replace(self, orders=tuple(each - orders for each in self.orders))

    def places(self, shares: Floats) -> Floats:
        return np.where(shares < 1, self.low + (self.high - self.low) * shares, self.high)

    def shares(self, places: Floats) -> Floats:
        return np.clip((places - self.low) / (self.high - self.low), 0, 1)

    @cached_property
    def firsts(self) -> Integers:
        """The first node of each element."""
        return np.cumsum([0, *self.orders[:-1]])

    @cached_property
    def widths(self) -> Floats:
        return np.diff(self.breaks) * (self.high - self.low)

    def _spread(self, parts: Sequence[Floats]) -> Floats:
        starts, sizes = self.breaks, np.diff(self.breaks)
        return np.concatenate([start + size * each for start, size, each in zip(starts, sizes, parts, strict=False)])

    @cached_property
    def node_shares(self) -> Floats:
        return np.append(self._spread([element(each).nodes[:-1] for each in self.orders]), 1)

    @cached_property
    def nodes(self) -> Floats:
        return self.places(self.node_shares)

    @cached_property
    def sites(self) -> Integers:
        """The nodes of each element in turn, so that those between two elements come twice."""
        return np.concatenate(
            [first + np.arange(each + 1) for first, each in zip(self.firsts, self.orders, strict=True)]
        )

    @cached_property
    def site_weights(self) -> Floats:
        """Of Lobatto's rule."""
        return np.concatenate(
            [element(each).modes[0] * width for each, width in zip(self.orders, self.widths, strict=True)]
        )

    @cached_property
    def site_slopes(self) -> Floats:
        """(sites, nodes): the derivatives of the basis functions."""
        return self.assembled(
            [element(each).node_slopes / width for each, width in zip(self.orders, self.widths, strict=True)]
        )

    @cached_property
    def site_tests(self) -> Floats:
        """(nodes, sites): their derivatives times the weights."""
        return self.site_slopes.T * self.site_weights

    @cached_property
    def node_slopes(self) -> Floats:
        """(nodes, nodes): the derivatives of the basis functions, as a weighted mean where two elements meet."""
        found = np.zeros((len(self), len(self)))
        np.add.at(found, self.sites, self.site_tests.T)
        return found / self.masses[:, None]

    @cached_property
    def points(self) -> Floats:
        """Those of Gauss's rule, by which the load and the outputs are integrated."""
        return self.places(self._spread([element(each).points for each in self.orders]))

    @cached_property
    def weights(self) -> Floats:
        return np.concatenate(
            [element(each).weights * width for each, width in zip(self.orders, self.widths, strict=True)]
        )

    def assembled(self, blocks: Sequence[Floats]) -> Floats:
        """From some rows for each element, on its own nodes: all those rows, on the nodes of the line."""
        found, row = np.zeros((sum(map(len, blocks)), len(self))), 0
        for first, block in zip(self.firsts, blocks, strict=True):
            found[row : row + len(block), first : first + block.shape[1]] = block
            row += len(block)
        return found

    @cached_property
    def values(self) -> Floats:
        """(points, nodes): the basis functions."""
        return self.assembled([element(each).at_points[0] for each in self.orders])

    @cached_property
    def slopes(self) -> Floats:
        """(points, nodes): their derivatives."""
        return self.assembled(
            [element(each).at_points[1] / width for each, width in zip(self.orders, self.widths, strict=True)]
        )

    @cached_property
    def masses(self) -> Floats:
        """The integral of each basis function."""
        return np.bincount(self.sites, self.site_weights)

    def elements_at(self, shares: Floats) -> Integers:
        return np.searchsorted(self.breaks[1:-1], shares)

    def near(self, place: float) -> Floats:
        """The place, and a few others in its element."""
        k = int(self.elements_at(self.shares(np.array(place))))
        return np.append(
            place, self.places(self.breaks[k] + (self.breaks[k + 1] - self.breaks[k]) * np.array([0.1, 0.45, 0.9]))
        )

    def shapes(self, shares: Floats, derivative: bool = False) -> Floats:
        """(shares, nodes): the basis functions, or their derivatives."""
        found, numbers = np.zeros((len(shares), len(self))), self.elements_at(shares)
        for k in np.unique(numbers).tolist():
            own, order = numbers == k, self.orders[k]
            block = element(order).shapes(
                (shares[own] - self.breaks[k]) / (self.breaks[k + 1] - self.breaks[k]), derivative
            )
            found[own, self.firsts[k] : self.firsts[k] + order + 1] = block / self.widths[k] if derivative else block
        return found


def along(matrix: Floats, tensor: Floats, axis: int) -> Floats:
    """The matrix times each line of a three-dimensional tensor along this axis."""
    if axis == 1:
        return matrix @ tensor
    if axis == 0:
        return (matrix @ tensor.reshape(len(tensor), -1)).reshape(len(matrix), *tensor.shape[1:])
    return (tensor.reshape(-1, tensor.shape[2]) @ matrix.T).reshape(*tensor.shape[:2], len(matrix))


def transformed(matrices: Sequence[Floats], tensor: Floats) -> Floats:
    """The tensor product of three matrices, times the tensor."""
    for axis in range(3):
        tensor = along(matrices[axis], tensor, axis)
    return tensor


def others(items: Sequence[Item], axis: int) -> tuple[Item, Item]:
    """Of three things, those of the other two axes."""
    return items[axis == 0], items[2 - (axis == 2)]


def to_front(tensor: Floats, axis: int) -> Floats:
    """As np.moveaxis to the first place, which takes as long as a small product."""
    return tensor.transpose(((0, 1, 2), (1, 0, 2), (2, 0, 1))[axis])


def from_front(tensor: Floats, axis: int) -> Floats:
    return tensor.transpose(((0, 1, 2), (1, 0, 2), (1, 2, 0))[axis])


def face_of(axis: int, end: int) -> tuple[slice, ...]:
    """The index of a face of a tensor, which keeps all three dimensions."""
    return (*[slice(None)] * axis, slice(-1, None) if end else slice(1))
