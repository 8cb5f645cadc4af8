"""The error of a solution on boxes, and the marking of the elements that must be refined.

Every box across an interval of an axis has the same line there. So the mesh is conforming, an edge gets long, thin
elements, and to refine one element of a line is to refine a whole *slab* of the domain.

The *check* is the solution on the same elements, two orders lower. Let d be the largest difference from it on an
element of order p, and q the ratio of the errors at the orders p and p - 2. The check's error is at most d plus the
solution's, so

    error <= d q / (1 - q).

The estimate is d times a *factor* that stands for q / (1 - q). It is judged from the Legendre terms; see tails.py.

- A smooth solution's error falls as its terms do, so q is their decay. For q <= 1/2 the factor is at most 2 q.
  That holds only once the element resolves the solution well, so a steep front calls for a margin.
- At an edge where u goes as r^alpha, the error goes as h^alpha. Here h, the gap between the edge and the next node,
  goes as 1 / (p (p + 1)). Grading leaves order 4 at the edge, where h is 3/10 of the check's. So the factor is
  1 / ((10/3)^alpha - 1). That is 0.81 for alpha = 2/3, 2.0 for alpha = 1/3, and under 0.83 / alpha for any alpha.
  Waves in the data would hide the slow terms of an edge, so sizing.py makes the first elements there thin.

`ErrorPolicy` says which numbers follow from this and which are calibrated. The benchmark `solids.calibration` measures
the estimate over the true error, and docs/solids.md has its table.

- A *box* is one subdomain of a solid: a cell of a grid. Its mesh is the product of three *lines* of 1D elements.
- The *exclusions* are the surroundings of point sources and of jumps in Dirichlet data, which the error leaves out.
- An element's *tail* is its last four Legendre terms along an axis. Their *decay* is the ratio over two orders.
- The *slowness* is that decay over the decay for r log r: near 0 where u is smooth, and 1 or more at a singularity.
"""

import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from solvers.arrays import Floats
from solvers.fem.hexahedra.functions import BoxFunction
from solvers.fem.hexahedra.lines import Line
from solvers.fem.hexahedra.splitting import split
from solvers.fem.hexahedra.tails import Tail, largest_by_element, tail_along
from solvers.problems.solid.exclusions import SolidExclusions

Mesh = list[list[Line]]  # for each axis, the line across each of its intervals

CHECK_ORDERS = 2  # by which the check is lower; one order would add nothing to a solution that is even or odd
SMALLEST = 1e-8  # the least width of an element, as a share of the domain's size: about the root of the rounding unit


@dataclass(frozen=True)
class ErrorPolicy:
    """The factors that turn a difference from the check into an error. The module's docstring has the formulas."""

    # Derived: the factor of a smooth solution is this times the decay q, as q / (1 - q) <= 2 q for q <= 1/2.
    smooth_factor: float = 2.0
    # Calibrated: at a steep front the terms may fall faster than the error does. So the factor is at least the first
    # number times q, or the second if that is less. Over 21 tanh and atan fronts the true error is then up to 0.84 of
    # the estimate. Without this it is up to 1.5 times the estimate, and 1.1 times the tolerance.
    front_factor: float = 6.0
    largest_front_factor: float = 0.5
    # Calibrated: the factor of a singular solution is this times the square of its slowness. For the interpolants of
    # r^(2/3), r^(1/2) and r^(1/3) at order 4 that gives 1.6, 2.7 and 4.5: about twice the derived 0.81, 1.2 and 2.0.
    singular_factor: float = 0.75
    # Derived, with a margin: 1 / ((10/3)^alpha - 1) is below this for alpha >= 0.24. In one material the worst edge,
    # between a Dirichlet and a Neumann wall at a re-entrant right angle, has alpha = 1/3. Without this cap a re-entrant
    # edge takes three times the unknowns.
    largest_factor: float = 3.0
    # Derived: good conductors that touch along an edge have lower powers, which the tail does not tell apart. Below
    # this power the caution is least_seen_power / alpha. The largest factor so becomes 0.9 / alpha, over 0.83 / alpha.
    # Without it the flux across a checkerboard of contrast 100 errs by 2.2 times its estimate.
    least_seen_power: float = 0.3
    # Derived: an output's error over its change from the check. A flux or an integral converges as the energy does, as
    # h^(2 alpha). So its factor is under 0.42 / alpha, and this times least_seen_power / alpha is 0.45 / alpha. With 1,
    # that flux errs by 1.4 times its estimate.
    output_factor: float = 1.5
    # Calibrated: the least factor. An element's own terms do not show the error that reaches it from other elements.
    least_factor: float = 0.15
    # An axis has no say in the factor if its last terms are under this share of another axis's. Without this a jump in
    # the Dirichlet data takes three times the unknowns.
    negligible_axis: float = 0.1

    def caution(self, power: float) -> float:
        """Return the multiplier of errors at singular edges, if u goes as the distance to this power at the worst."""
        return max(self.least_seen_power / power, 1)


@dataclass(frozen=True)
class MarkingPolicy:
    """The tuning of which elements are refined. It sets the cost of a solve, and not its error estimate."""

    # An element is refined if its error is over this share of the goal, so that the next mesh seldom just misses it.
    goal_share: float = 0.6
    # One step aims to divide the largest error by at least and at most so much. Without the upper limit a steep front
    # takes 45% more unknowns.
    least_gain: float = 1.5
    most_gain: float = 25.0
    # Terms under this share of the largest value are rounding: it is some 50 rounding units.
    rounding: float = 1e-14


ERRORS = ErrorPolicy()
MARKING = MarkingPolicy()


@dataclass(frozen=True)
class SolidReport:
    """The estimated error of a solution on some boxes, and what refinement needs to know of it.

    `error` is the largest on any element, and `worst` is the middle of that element. `largest_value` is the largest
    size of the solution. `tails` has an entry for each axis, whose arrays run over all the mesh's elements along that
    axis. They hold the largest over each slab of the tail times the factor.
    """

    error: float
    worst: Floats
    largest_value: float
    tails: list[Tail]

    @classmethod
    def of_all(cls, parts: Sequence["SolidReport"]) -> "SolidReport":
        """Merge the reports of several boxes of one mesh."""
        worst_part = max(parts, key=lambda part: part.error)
        return cls(
            error=worst_part.error,
            worst=worst_part.worst,
            largest_value=float(np.max([part.largest_value for part in parts])),
            tails=[Tail.largest_of(part.tails[axis] for part in parts) for axis in range(3)],
        )

    @classmethod
    def empty(cls, mesh: Mesh) -> "SolidReport":
        """Return the report of no boxes. Its error is negative, so that any other report's comes before it."""
        tails = [Tail(*np.zeros((len(Tail._fields), _element_count(lines)))) for lines in mesh]
        return cls(error=-1.0, worst=np.zeros(3), largest_value=0.0, tails=tails)


def _element_count(lines: Sequence[Line]) -> int:
    return sum(len(line.orders) for line in lines)


def compared(
    solution: BoxFunction,
    check: BoxFunction,
    exclusions: SolidExclusions,
    mesh: Mesh,
    place: Sequence[int],
    caution: float,
) -> SolidReport:
    """Estimate the error of the solution on one box, from its difference from the check outside the `exclusions`.

    `place` has the number of the box's interval along each axis of the `mesh`. Where the solution is singular, its
    error is multiplied by the `caution`; see `ErrorPolicy.caution`.
    """
    lines = solution.lines
    counted = exclusions.counted([line.nodes for line in lines])
    differences = np.abs(solution.values - check.on_nodes(lines)) * counted
    tails = [tail_along(axis, solution, exclusions) for axis in range(3)]

    factors = np.clip(_factors(tails, lines), ERRORS.least_factor, ERRORS.largest_factor)
    factors[factors > 1] *= caution  # q > 1/2 there, which is too slow for a smooth solution
    errors = np.nan_to_num(largest_by_element(differences, lines) * factors, nan=np.inf, posinf=np.inf)

    worst_element = np.unravel_index(errors.argmax(), errors.shape)
    middle = [line.break_places[k : k + 2].mean() for line, k in zip(lines, worst_element, strict=True)]
    return SolidReport(
        error=float(errors.max()),
        worst=np.array(middle),
        largest_value=float(np.abs(solution.values).max()),
        tails=[_by_slab(tails[axis], factors, axis, mesh[axis], place[axis]) for axis in range(3)],
    )


def _factors(tails: Sequence[Tail], lines: Sequence[Line]) -> Floats:
    """Return each element's factor before it is clipped: the largest that the tail along any axis calls for."""
    orders = np.ix_(*(line.orders for line in lines))
    negligible = ERRORS.negligible_axis * np.max([tail.last for tail in tails], axis=0)
    by_axis = []
    for tail, axis_orders in zip(tails, orders, strict=True):
        at_front = np.minimum(ERRORS.front_factor * tail.decay(), ERRORS.largest_front_factor)
        if_smooth = np.maximum(ERRORS.smooth_factor * tail.decay(), at_front)
        with np.errstate(over="ignore"):  # the slowness is vast where the terms before the last are zero
            if_singular = ERRORS.singular_factor * tail.slowness(axis_orders) ** 2
        by_axis.append(np.where(tail.last < negligible, 0, np.maximum(if_smooth, if_singular)))
    return np.max(by_axis, axis=0)


def _by_slab(tail: Tail, factors: Floats, axis: int, lines: Sequence[Line], interval: int) -> Tail:
    """Return the largest of a box's tail times its factors, over each slab across the axis.

    `lines` are all the mesh's along that axis, and the box lies in this `interval`. Slabs that miss the box get zero.
    """
    first = _element_count(lines[:interval])
    slabs = slice(first, first + len(lines[interval].orders))
    other_axes = tuple(k for k in range(3) if k != axis)
    largest = np.zeros((len(tail), _element_count(lines)))
    for row, part in zip(largest, tail, strict=True):
        row[slabs] = (part * factors).max(axis=other_axes)
    return Tail(*largest)


def refined(mesh: Mesh, report: SolidReport, goal: float, smallest: float) -> Mesh | None:
    """Return a finer mesh, on which the error should be under the `goal`, or a good step nearer to it.

    No element is made narrower than `smallest`. Returns None if there is nothing to refine, or if the element with the
    largest last terms cannot be refined.
    """
    largest = max(tail.last.max() for tail in report.tails)
    allowed = _allowed_terms(report, largest, goal)
    if not allowed > 0:
        return None

    finer: Mesh = []
    for lines, tail in zip(mesh, report.tails, strict=True):
        element_tails = (Tail(*numbers) for numbers in zip(*tail, strict=True))
        finer.append([])
        for line in lines:
            breaks = [0.0]
            orders: list[int] = []
            for (start, end), order, width in zip(pairwise(line.breaks), line.orders, line.widths, strict=True):
                element_tail = next(element_tails)
                excess = float(element_tail.last / allowed)
                pieces = split(
                    order, element_tail, excess, at_low_end=start == 0, at_high_end=end == 1, room=width / smallest
                )
                if element_tail.last == largest and pieces.orders == [order]:
                    return None
                breaks += [start + (end - start) * cut for cut in pieces.cuts]
                breaks.append(end)
                orders += pieces.orders
            finer[-1].append(dataclasses.replace(line, breaks=tuple(breaks), orders=tuple(orders)))
    return finer


def _allowed_terms(report: SolidReport, largest: float, goal: float) -> float:
    """Return the size of the last terms above which an element is refined, given the `largest` on any element."""
    allowed = 0.0
    if report.error:
        terms_per_error = min(largest / report.error, 1)
        allowed = MARKING.goal_share * goal * terms_per_error
    allowed = max(allowed, largest / MARKING.most_gain, MARKING.rounding * report.largest_value)
    return min(allowed, largest / MARKING.least_gain)
