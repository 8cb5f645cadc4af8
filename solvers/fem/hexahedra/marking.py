"""The error of a solution on boxes, and the refinement of their lines that it calls for.

Every box across an interval of an axis has the same line there, so the mesh is conforming, and an edge gets long, thin
elements. An element of a line gets a higher order where the solution's Legendre terms fall quickly, and is cut
geometrically where they show a singular end.
"""

import dataclasses
import math
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from solvers.arrays import Floats
from solvers.fem.hexahedra.functions import BoxFunction
from solvers.fem.hexahedra.lines import Line, along, element
from solvers.problems.solid.exclusions import SolidExclusions

Mesh = list[list[Line]]  # for each axis, the line across each of its intervals
CHECK_ORDERS = 2  # by which the check is lower
LOWEST_ORDER, HIGHEST_ORDER = 4, 20
GRADING = 0.2  # the share of an element that its part at a singular end has
SMALLEST = 1e-8  # element, of the domain's size
# The error over the difference from the check: at the least, at the least if singular places are left out, at the most.
_LEAST_FACTOR, _LEAST_WITH_EXCLUSIONS, _LARGEST_FACTOR = 0.15, 0.4, 3.0
_SLOW, _ONE_SIGNED = 0.55, 0.8  # the slowness, and the share of the terms' sizes that their sum has at an end
_MARKED, _GAIN = 0.6, 25  # the share of the goal from which an element is refined; the most that a step aims to gain
_MOST_LAYERS, _MOST_ORDERS = 3, 4  # that are added at once


def _slowness(last: Floats, before: Floats, orders: Floats) -> Floats:
    """The ratio of the last Legendre terms to those two orders before, over what it is for r log r."""
    return last / (before + 1e-300) * ((orders + 0.5) / (orders - 1.5)) ** 3 / np.where(orders > LOWEST_ORDER, 1, 1.6)


@dataclass(frozen=True)
class SolidReport:
    """The largest `error`, which is near the point `worst`, and the largest value.

    `terms` has an array (5, elements) for each axis, with the largest over each slab of elements: of the last two
    Legendre terms along that axis, of the two before, of the sums of the four at the two ends, and of their sizes.
    """

    error: float
    worst: Floats
    largest_value: float
    terms: list[Floats]

    @classmethod
    def of_all(cls, parts: Sequence["SolidReport"]) -> "SolidReport":
        worst = max(parts, key=lambda each: each.error)
        terms = [np.max(each, axis=0) for each in zip(*(each.terms for each in parts), strict=True)]
        return cls(worst.error, worst.worst, float(np.max([each.largest_value for each in parts])), terms)

    @classmethod
    def empty(cls, mesh: Mesh) -> "SolidReport":
        return cls(-1.0, np.zeros(3), 0.0, [np.zeros((5, sum(len(each.orders) for each in lines))) for lines in mesh])


def _by_element(values: Floats, lines: Sequence[Line], skipped: int | None = None) -> Floats:
    """The largest of the values at each element's nodes."""
    for axis, line in ((k, each) for k, each in enumerate(lines) if k != skipped):
        ends = values.take(np.cumsum(line.orders), axis)
        values = np.maximum(np.maximum.reduceat(values, line.firsts, axis), ends)
    return values


def _terms(solution: BoxFunction, axis: int, exclusions: SolidExclusions) -> Floats:
    """(5, elements along x, y and z). Of order 4, the linear term says nothing of the others."""
    line, found = solution.lines[axis], []
    for back in range(4):
        rows = [element(each).modes[[each - back]] * (each - back > 1) for each in line.orders]
        found.append(along(line.assembled(rows), solution.values, axis))
    weights = exclusions.weights(
        [each.places(np.array(each.breaks)) if k == axis else each.nodes for k, each in enumerate(solution.lines)], axis
    )
    sizes, even, odd = np.abs(found), found[0] + found[2], found[1] + found[3]
    paired = np.expand_dims(np.array(line.orders) > LOWEST_ORDER, [k for k in range(3) if k != axis])
    terms = (
        sizes[0] + sizes[1] * np.where(paired, 1, 0.25),
        sizes[2] + sizes[3],
        np.abs(even - odd),
        np.abs(even + odd),
        sizes.sum(axis=0),
    )
    return np.array([_by_element(each * weights, solution.lines, axis) for each in terms])


def compared(
    solution: BoxFunction,
    check: BoxFunction,
    exclusions: SolidExclusions,
    mesh: Mesh,
    place: Sequence[int],
    caution: float,
) -> SolidReport:
    """For the box at this `place` of the mesh. The error where it is singular is multiplied by the `caution`."""
    lines, nodes = solution.lines, [each.nodes for each in solution.lines]
    differences = np.abs(solution.values - check.on_nodes(lines)) * exclusions.counted(nodes)
    breaks = [each.places(np.array(each.breaks)) for each in lines]
    terms, orders = (
        np.array([_terms(solution, axis, exclusions) for axis in range(3)]),
        np.ix_(*(each.orders for each in lines)),
    )
    # A smooth solution's error falls as its terms do. A singular one's falls ever more slowly with a lower power.
    rates = [
        np.maximum(2 * own[0] / (own[1] + 1e-300), 0.75 * np.minimum(_slowness(own[0], own[1], each), 9) ** 2)
        for own, each in zip(terms, orders, strict=True)
    ]
    factors = np.where(terms[:, 0] < 0.1 * terms[:, 0].max(axis=0), 0, rates).max(axis=0)
    factors = np.clip(factors, _LEAST_WITH_EXCLUSIONS if len(exclusions.places) else _LEAST_FACTOR, _LARGEST_FACTOR)
    factors[factors > 1] *= caution
    errors, report = (
        np.nan_to_num(_by_element(differences, lines) * factors, nan=np.inf, posinf=np.inf),
        SolidReport.empty(mesh),
    )
    for axis, own in enumerate(terms * factors):
        first = sum(len(each.orders) for each in mesh[axis][: place[axis]])
        report.terms[axis][:, first : first + own.shape[1 + axis]] = own.max(
            axis=tuple(1 + k for k in range(3) if k != axis)
        )
    worst = [
        each[k : k + 2].mean() for each, k in zip(breaks, np.unravel_index(errors.argmax(), errors.shape), strict=True)
    ]
    return SolidReport(float(errors.max()), np.array(worst), float(np.abs(solution.values).max()), report.terms)


def refined(mesh: Mesh, report: SolidReport, goal: float, smallest: float) -> Mesh | None:
    """So that the error may come under the `goal`. None if what causes it lies in elements of the `smallest` width."""
    largest = max(each[0].max() for each in report.terms)
    allowed = _MARKED * goal * min(largest / report.error, 1) if report.error else 0
    allowed = min(max(allowed, largest / _GAIN, 1e-14 * report.largest_value), largest / 1.5)
    if not allowed > 0:
        return None
    found: Mesh = [[] for _ in mesh]
    for lines, terms, new in zip(mesh, report.terms, found, strict=True):
        columns = iter(terms.T)
        for line in lines:
            breaks, orders = [0.0], list[int]()
            for (start, end), order, width, own in zip(
                pairwise(line.breaks), line.orders, line.widths, columns, strict=False
            ):
                cuts, own_orders = _parts(order, own, own[0] / allowed, (start == 0, end == 1), width / smallest)
                if own[0] == largest and own_orders == [order]:
                    return None
                breaks, orders = [*breaks, *(start + (end - start) * each for each in cuts), end], orders + own_orders
            new.append(dataclasses.replace(line, breaks=tuple(breaks), orders=tuple(orders)))
    return found


def _parts(
    order: int, terms: Floats, excess: float, at_ends: tuple[bool, bool], room: float
) -> tuple[list[float], list[int]]:
    """The shares at which to cut an element, and the orders of its parts. `room` is its width over the smallest."""
    if excess <= 1:
        return [], [order]
    last, before, *sums, sizes = terms
    slow = _slowness(last, before, np.array(order)) > _SLOW
    left, right = (
        bool(slow and at_end and each > _ONE_SIGNED * sizes) for at_end, each in zip(at_ends, sums, strict=True)
    )
    if left or right:
        wanted = math.ceil(math.log(excess) / math.log(GRADING ** (-2 / 3)))  # as at an edge of a re-entrant corner
        layers = max(min(wanted, _MOST_LAYERS, int(math.log(room) / -math.log(GRADING))), 0)
        cuts, orders = [GRADING ** (layers - k) for k in range(layers)], [LOWEST_ORDER + k for k in range(layers)]
        outer = max(order, LOWEST_ORDER + layers)
        return cuts * left + [1 - each for each in cuts[::-1]] * right, orders * left + [outer] + orders[::-1] * right
    more = _MOST_ORDERS if slow else math.ceil(2 * math.log(excess) / math.log(before / last))
    higher = order + min(max(more, 1), _MOST_ORDERS)
    if higher <= (HIGHEST_ORDER if not slow else HIGHEST_ORDER * 2 // 3):
        return [], [higher]
    return ([0.5], [max(order * 3 // 4, 8)] * 2) if room > 2 else ([], [order])
