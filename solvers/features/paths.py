"""An expression along segments and arcs: where it vanishes, and where it acts within a short distance."""

from collections.abc import Collection, Iterator
from dataclasses import dataclass

import numpy as np

from solvers.arrays import Floats, Integers, Mask
from solvers.expressions.expression import Expression
from solvers.expressions.intervals import JUMPING, bounds, sweep
from solvers.expressions.switches import NARROWING, narrows
from solvers.geometry.edges import Edges
from solvers.geometry.frame import Frame

FINEST = 2.0**-26  # in local lengths: the narrowest feature that is looked into
MOST_PIECES = 20_000
_ROOT_PIECE = 1e-9
_CUSPS = ("sqrt", "log", "^")


@dataclass(frozen=True)
class EdgeParts:
    """Parts of some `edges`: the number of the edge, and the `shares` (n, 2) of its length at their two ends."""

    edges: Edges
    which: Integers
    shares: Floats

    @classmethod
    def of(cls, edges: Edges, longest: float) -> "EdgeParts":
        which, t = edges.sample(1 / longest)
        same = np.flatnonzero(np.diff(which) == 0)
        return cls(edges, which[same], np.column_stack([t[same], t[same + 1]]))

    def __len__(self) -> int:
        return len(self.which)

    def __getitem__(self, chosen: Mask) -> "EdgeParts":
        return EdgeParts(self.edges, self.which[chosen], self.shares[chosen])

    @property
    def lengths(self) -> Floats:
        return self.edges.lengths[self.which] * (self.shares[:, 1] - self.shares[:, 0])

    def along(self, t: Floats) -> Floats:
        """The shares of their edges at these shares, (q,) or (n, q), of the pieces."""
        return self.shares[:, :1] * (1 - t) + self.shares[:, 1:] * t

    def at(self, t: Floats) -> Floats:
        return self.edges.at(self.which[:, None], self.along(t))

    @property
    def ends(self) -> Floats:
        return self.edges.at(self.which[:, None], self.shares)

    def split(self, parts: int) -> "EdgeParts":
        cuts = self.along(np.linspace(0, 1, parts + 1))
        return EdgeParts(self.edges, np.repeat(self.which, parts), np.c_[cuts[:, :-1].ravel(), cuts[:, 1:].ravel()])


def values_at(expression: Expression, frame: Frame, points: Floats) -> Floats:
    return np.broadcast_to(expression.evaluate(frame.variables(points)), points.shape[:-1])


def roots(level: Expression, edges: Edges, frame: Frame) -> tuple[Integers, Floats]:
    """The edges, and the shares of their length, at which `level` passes through zero.

    Where it stays within rounding of zero, along a whole wall say, only its changes of sign are followed.
    """
    pieces, shortest = EdgeParts.of(edges, np.inf), max(_ROOT_PIECE, 1e4 * frame.resolution)
    while True:
        low, high = bounds(level, frame.intervals(pieces.ends))
        pieces = pieces[np.broadcast_to((low <= 0) & (high >= 0) & (low < high), len(pieces))]
        if (last := pieces.lengths.max(initial=0) <= shortest) or len(pieces) > MOST_PIECES // 4:
            values = values_at(level, frame, pieces.ends)
            changing = np.abs(np.diff(np.sign(values))[:, 0]) > 0
            pieces, values = pieces[changing], values[changing]
        if last or len(pieces) > 4 * MOST_PIECES:
            break
        pieces = pieces.split(16)
    with np.errstate(all="ignore"):
        t = np.nan_to_num(values[:, :1] / -np.diff(values))
    # At a jump or a pole the sign changes too, but that is another switch's doing. Only at a root is it straight.
    bends = values_at(level, frame, pieces.at(np.array([0.5])))[:, 0] - values.mean(axis=1)
    real = np.abs(bends) <= 0.2 * np.abs(np.diff(values))[:, 0]
    return pieces.which[real], pieces.along(t)[real, 0]


def suspects(
    expression: Expression, frame: Frame, boxes: Floats, cusps: bool = False, skipped: Collection[int] = ()
) -> tuple[Mask, Mask]:
    """For each box, given by two points: whether a few samples could miss what the expression does in it, and
    whether that is so even apart from poles.

    With `cusps`, those of roots and logarithms count too. The `skipped` instructions do not.
    """
    found, surely = np.zeros((2, len(boxes)), dtype=bool)
    variables, program = frame.intervals(boxes), expression.program
    # A jump in a function's argument is a seam, and no narrow feature. So each side of it is looked at on its own.
    points = (
        [boxes[:, 0], boxes.mean(axis=1), boxes[:, 1]] if any(each.operation in JUMPING for each in program) else []
    )
    for held_at in list(map(frame.variables, points)) or [{}]:
        for position, arguments, (low, high) in sweep(expression, variables, held_at):
            if (name := program[position].operation) in NARROWING and position not in skipped:
                found |= (narrow := narrows(name, arguments))
                surely |= narrow & np.isfinite(low) & np.isfinite(high)
            if cusps and name in _CUSPS and (name != "^" or np.any(arguments[1][0] % 1)):
                found |= narrows("/", arguments[:1])
    return found, surely


def looks(
    expression: Expression, pieces: EdgeParts, frame: Frame, cusps: bool = False
) -> Iterator[tuple[EdgeParts, Mask]]:
    """The `pieces` and which are suspects; then the quarters of those, and so on, while they are not too many."""
    while 0 < len(pieces) <= MOST_PIECES + len(pieces.edges):
        suspect = suspects(expression, frame, pieces.ends, cusps)[0] & (pieces.lengths > FINEST)
        yield pieces, suspect
        pieces = pieces[suspect].split(4)
