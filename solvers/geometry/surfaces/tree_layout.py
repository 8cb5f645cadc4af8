"""Build a tree of bounding boxes over triangles, laid out for the vector searches of `triangle_tree.py`.

A *node* has up to WIDTH children, and a *leaf* has WIDTH triangles, so either is tested in one pass over the lanes.
Each is one row of numbers, in which a quantity takes WIDTH neighbouring entries: one for each lane. The *slot* of a
triangle is WIDTH times the number of its leaf, plus its lane.

*Lanes* are the WIDTH slots of a vector register, which the processor handles in one instruction.
A *tier* is all the nodes at one height in the tree.
"""

import math
from typing import NamedTuple

import numpy as np

from solvers.arrays import Floats, Integers
from solvers.geometry.vectors import TINY
from solvers.kernels.lanes import WIDTH

# Where each quantity starts in the row of a node. First come those with an entry for each child.
LOW = 0  # the x, the y and the z of the lower corner of its box
HIGH = 3 * WIDTH  # those of the upper corner
DIAGONAL = 6 * WIDTH  # the squared diagonal of its box
CHILD = 7 * WIDTH  # its number if it is a node, or -1 - k if it is leaf k
MEMBER = 8 * WIDTH  # the number of some leaf under it
# Then come the node's own. Its *private box* is one that no triangle enters but those under the node.
PRIVATE_LOW = 9 * WIDTH
PRIVATE_HIGH = PRIVATE_LOW + 3
PARENT = PRIVATE_HIGH + 3
NODE_SIZE = 10 * WIDTH

# The row of a leaf has the x, y and z of its triangles' three corners, and then of their unit normals.
CORNER_SIZE = 3 * WIDTH
NORMAL = 3 * CORNER_SIZE
LEAF_SIZE = 4 * CORNER_SIZE

_SAMPLE = 32  # about so many triangles of a group show along which axis it is longest


class TriangleTree(NamedTuple):
    """The rows of the `leaves` and of the `nodes`. Leaf k is under node k // WIDTH, and the root is the last node.

    `order` has the triangle in each slot. Some triangles are in two slots, so that all the leaves are full.
    """

    leaves: Floats
    nodes: Floats
    order: Integers

    @classmethod
    def of(cls, corners: Floats, slack: float = 0) -> "TriangleTree":
        """Build the tree over the triangles with these (n, 3, 3) `corners`. Its boxes are wider by the `slack`."""
        order, cut_axes = _halve_at_medians(corners)
        a, b, c = corners[order].reshape(-1, WIDTH, 3, 3).transpose(2, 0, 3, 1)  # each by leaf, axis and lane
        normals = np.cross(b - a, c - a, axis=1)
        normals /= np.maximum(np.linalg.norm(normals, axis=1, keepdims=True), TINY)
        leaves = np.concatenate([a, b, c, normals], axis=1).reshape(len(a), LEAF_SIZE)
        low = np.minimum(np.minimum(a, b), c).min(axis=2) - slack
        high = np.maximum(np.maximum(a, b), c).max(axis=2) + slack
        return cls(leaves=np.ascontiguousarray(leaves), nodes=_nodes(low, high, cut_axes), order=order)


def _halve_at_medians(corners: Floats) -> tuple[Integers, list[Integers]]:
    """Halve the triangles across their longest extent, again and again, until each group fills one leaf.

    Return the triangle in each slot. Return also, for each round of halving, the axis across which each group was cut.
    """
    halvings = max(math.ceil(math.log2(len(corners) / WIDTH)), 0)
    slots = WIDTH * 2**halvings
    order = np.arange(slots) * len(corners) // slots
    # Only the order of the centroids matters. These are three times their offsets from one corner, by axis.
    centres = np.ascontiguousarray((corners[:, 0] + corners[:, 1] + corners[:, 2] - 3 * corners[0, 0]).T)
    cut_axes = []
    for halving in range(halvings):
        groups = order.reshape(2**halving, -1)
        group_size = groups.shape[1]
        samples = groups[:, :: max(group_size // _SAMPLE, 1)]
        axes = np.ptp(centres[:, samples], axis=2).argmax(axis=0)
        halves = np.argpartition(centres[axes[:, None], groups], group_size // 2, axis=1)
        order = np.take_along_axis(groups, halves, axis=1).ravel()
        cut_axes.append(axes)
    return order, cut_axes


def _private_boxes(low: Floats, high: Floats, cut_axes: list[Integers]) -> dict[int, Floats]:
    """Return the private boxes, (groups, 2, 3), after each round of halving, by the number of groups.

    `low` and `high`, (leaves, 3), bound each leaf. A half has its group's box, cut back to where the other half begins.
    """
    boxes = {1: np.array([[[-np.inf] * 3, [np.inf] * 3]])}
    for axes in cut_axes:
        count = len(axes)
        groups = np.arange(count)
        second_begins = low.reshape(count, 2, -1, 3)[groups, 1, :, axes].min(axis=1)
        first_ends = high.reshape(count, 2, -1, 3)[groups, 0, :, axes].max(axis=1)
        first = boxes[count].copy()
        first[groups, 1, axes] = np.minimum(first[groups, 1, axes], second_begins)
        second = boxes[count].copy()
        second[groups, 0, axes] = np.maximum(second[groups, 0, axes], first_ends)
        boxes[2 * count] = np.stack([first, second], axis=1).reshape(-1, 2, 3)
    return boxes


def _nodes(low: Floats, high: Floats, cut_axes: list[Integers]) -> Floats:
    """Return the rows of the nodes, from the lowest tier up, over leaves with the (n, 3) bounds `low` and `high`."""
    private_boxes = _private_boxes(low, high, cut_axes)
    members = np.arange(len(low))
    children = -1 - members
    tiers: list[Floats] = []
    nodes_so_far = 0
    while not tiers or len(children) > 1:
        width = min(len(children), WIDTH)  # only the root may have fewer children; its other lanes hold infinity
        count = len(children) // width
        diagonals = ((high - low) ** 2).sum(axis=1)
        by_child = np.column_stack([low, high, diagonals, children, members])
        by_lane = np.full((count, by_child.shape[1], WIDTH), np.inf)
        by_lane[:, :, :width] = by_child.reshape(count, width, -1).transpose(0, 2, 1)

        tier = np.zeros((count, NODE_SIZE))
        tier[:, :PRIVATE_LOW] = by_lane.reshape(count, -1)
        tier[:, PRIVATE_LOW:PARENT] = private_boxes[count].reshape(count, -1)
        tier[:, PARENT] = nodes_so_far + count + np.arange(count) // WIDTH
        tiers.append(tier)

        low = low.reshape(count, width, 3).min(axis=1)
        high = high.reshape(count, width, 3).max(axis=1)
        members = members[width // 2 :: width]
        children = nodes_so_far + np.arange(count)
        nodes_so_far += count
    return np.concatenate(tiers)
