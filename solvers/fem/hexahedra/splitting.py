"""How one element of a line is refined: by a higher order, by halving it, or by grading it toward a singular end.

To *grade* an element is to cut it at the shares g, g^2, g^3, ... of its width from one end. The pieces are *layers*.

- A *line* is the row of one-dimensional elements across a box, along one axis.
- An element's *tail* is the last four terms of the solution's Legendre series on it; see `tails.py`.
- The tail's *slowness* is the ratio of its last two terms to the two before, over that ratio for r log r, where r is
  the distance from an end. It is near 0 for a smooth solution, and 1 or more for a singular one such as r^alpha.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from solvers.fem.hexahedra.tails import LOWEST_ORDER, Tail


@dataclass(frozen=True)
class SplittingPolicy:
    """The tuning of the choice between orders and cuts. It sets the cost of a solve, and not its error estimate."""

    # The ratio g. For r^alpha on a line, (sqrt(2) - 1)^2 = 0.17 is the classical optimum for any alpha.
    grading: float = 0.2
    # The power alpha from which the number of layers is predicted: that at an edge of a re-entrant right angle.
    assumed_power: float = 2 / 3
    # A tail is slow above this slowness, which lies between that of r log r (about 1) and of a resolved wave (near 0).
    slow: float = 0.55
    # An end is singular if the sum of the tail there is this share of the sum of its sizes. For r^alpha the share is 1.
    one_signed: float = 0.8
    # The predictions are rough, so one step adds at most so many layers and orders. Without these limits a jump in the
    # Dirichlet data, or a bump, takes 60% to 70% more unknowns.
    most_layers: int = 3
    most_orders: int = 4
    # An element that would pass these orders is halved. A slow tail gains little from an order. Without the lower limit
    # for such tails, an output of a small source with a sharp rim errs by 1.4 times its estimate.
    highest_order: int = 20
    highest_slow_order: int = 13
    # The halves keep this share of the order, but have at least the least. With the whole order a bump takes 30% more
    # unknowns, and without the least it takes one mesh more.
    halved_order_share: float = 0.75
    least_halved_order: int = 8


SPLITTING = SplittingPolicy()


class Pieces(NamedTuple):
    """What an element becomes: the shares of its width at which it is cut, ascending, and the order of each piece."""

    cuts: list[float]
    orders: list[int]


def split(order: int, tail: Tail, excess: float, *, at_low_end: bool, at_high_end: bool, room: float) -> Pieces:
    """Return the pieces that should divide an element's error by `excess`, or the element whole if none can.

    `tail` has this element's numbers alone, and `room` is its width over the smallest width allowed. The flags
    `at_low_end` and `at_high_end` say whether the element touches those ends of its line, as a solution can be singular
    only on the faces of a box. The tail's fields of the same names are sizes, and not flags.

    The excess is proportional to `tail.last`. So an element whose last terms are zero stays whole, and nothing is
    divided by them.
    """
    if excess <= 1:
        return Pieces([], [order])

    if tail.slowness(np.array(order)) > SPLITTING.slow:
        # At a singular end all four terms have one sign, so the size of their sum is nearly the sum of their sizes.
        one_signed = SPLITTING.one_signed * tail.total
        low_is_singular = at_low_end and bool(tail.at_low_end > one_signed)
        high_is_singular = at_high_end and bool(tail.at_high_end > one_signed)
        if low_is_singular or high_is_singular:
            return _graded(order, _layers(excess, room), low_is_singular, high_is_singular)
        higher = order + SPLITTING.most_orders
        highest = SPLITTING.highest_slow_order
    else:
        # Every two orders divide the error by before / last.
        wanted = math.ceil(2 * math.log(excess) / math.log(tail.before / tail.last))
        higher = order + min(max(wanted, 1), SPLITTING.most_orders)
        highest = SPLITTING.highest_order

    if higher <= highest:
        return Pieces([], [higher])
    if room > 2:
        halved_order = max(int(order * SPLITTING.halved_order_share), SPLITTING.least_halved_order)
        return Pieces([0.5], [halved_order, halved_order])
    return Pieces([], [order])


def _layers(excess: float, room: float) -> int:
    """Return how many layers to add. The error of r^alpha goes as the width^alpha, so each multiplies it by g^alpha.

    With a `room` under 1 / g, even one layer would be thinner than allowed, and the answer is 0. The singular element
    then stays whole: `split` does not fall back on halving it.
    """
    wanted = math.ceil(math.log(excess) / math.log(SPLITTING.grading**-SPLITTING.assumed_power))
    fitting = int(math.log(room) / -math.log(SPLITTING.grading))
    return max(min(wanted, SPLITTING.most_layers, fitting), 0)


def _graded(order: int, layers: int, toward_low: bool, toward_high: bool) -> Pieces:
    """Grade an element toward one end or both. The thinnest layer has the lowest order, and each next one more."""
    layer_cuts = [SPLITTING.grading ** (layers - k) for k in range(layers)]
    layer_orders = [LOWEST_ORDER + k for k in range(layers)]
    cuts: list[float] = []
    orders = [max(order, LOWEST_ORDER + layers)]
    if toward_low:
        cuts = layer_cuts
        orders = layer_orders + orders
    if toward_high:
        cuts = cuts + [1 - cut for cut in reversed(layer_cuts)]
        orders = orders + layer_orders[::-1]
    return Pieces(cuts, orders)
