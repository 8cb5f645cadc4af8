"""Study an expression along segments and arcs: find where it vanishes, and where it acts within a short distance.

Both searches cut the edges into ever smaller *pieces*, and use interval bounds to discard those where nothing can
happen. A piece or a box is a *suspect* if its bounds allow a peak or a front that a few samples could miss.
Edges, boxes and lengths are in local coordinates, and expressions in the user's.

*Local* coordinates put the domain into the unit square; a `frame` maps them to the user's.
An *edge* is one segment or arc. A *share* is a fraction of the length of an edge or a piece, from 0 to 1.
A *level* is any expression whose zeros are sought.
"""

from collections.abc import Collection, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from solvers.arrays import Floats, Integers, Mask
from solvers.expressions.expression import Expression
from solvers.expressions.intervals import JUMPING, Interval, bounds, sweep
from solvers.expressions.narrowing import NARROWING, narrows
from solvers.geometry.edges import Edges
from solvers.geometry.frame import Frame

FINEST = 2.0**-26  # the narrowest feature that is looked into: the square root of the machine's precision


@dataclass(frozen=True)
class _PieceSearch:
    """How far the searches along edges go. The counts bound their time and memory, and were chosen by trial."""

    # The search for suspects stops once it has this many more pieces than there are edges.
    most_pieces: int = 20_000
    # It cuts each suspect into so many parts.
    suspect_parts: int = 4
    # The search for roots cuts each piece that may hold one into so many parts,
    root_parts: int = 16
    # until the pieces are this short. Linear interpolation then finds a smooth function's root to rounding.
    root_piece: float = 1e-9
    # Far from the origin, the pieces stay this many roundings of the user's coordinates long.
    root_roundings: float = 1e4
    # With more pieces than this, the function is near zero along a whole stretch. Only changes of sign are kept.
    crowded_roots: int = 5000
    # With more changes of sign than this, the pieces are cut no further.
    most_roots: int = 80_000
    # At a root, the middle of a piece differs from the mean of its ends by less than this share of their difference.
    # At a jump it differs by a half.
    root_bend: float = 0.2


_SEARCH = _PieceSearch()


@dataclass(frozen=True)
class EdgeParts:
    """Pieces of some `edges`. Piece k lies on edge `which[k]`, between the two `shares[k]` of that edge's length."""

    edges: Edges
    which: Integers
    shares: Floats

    @classmethod
    def of(cls, edges: Edges, longest: float) -> "EdgeParts":
        """Cut each of the `edges` into equal pieces that are no longer than `longest`."""
        which, shares = edges.sample(1 / longest)
        starts = np.flatnonzero(np.diff(which) == 0)
        return cls(edges, which[starts], np.column_stack([shares[starts], shares[starts + 1]]))

    def __len__(self) -> int:
        return len(self.which)

    def __getitem__(self, chosen: Mask) -> "EdgeParts":
        return EdgeParts(self.edges, self.which[chosen], self.shares[chosen])

    @property
    def lengths(self) -> Floats:
        return self.edges.lengths[self.which] * (self.shares[:, 1] - self.shares[:, 0])

    @property
    def ends(self) -> Floats:
        """The two end points of each piece, (n, 2, 2). As edges are monotone, these are corners of its bounds."""
        return self.edges.at(self.which[:, None], self.shares)

    def along(self, t: Floats) -> Floats:
        """Convert shares `t` of the pieces, (q,) or (n, q), to shares of their edges, (n, q)."""
        return self.shares[:, :1] * (1 - t) + self.shares[:, 1:] * t

    def at(self, t: Floats) -> Floats:
        """Return the (n, q, 2) points at the shares `t` of the pieces, (q,) or (n, q)."""
        return self.edges.at(self.which[:, None], self.along(t))

    def split(self, parts: int) -> "EdgeParts":
        """Cut each piece into so many equal `parts`."""
        cuts = self.along(np.linspace(0, 1, parts + 1))
        shares = np.column_stack([cuts[:, :-1].ravel(), cuts[:, 1:].ravel()])
        return EdgeParts(self.edges, np.repeat(self.which, parts), shares)


def values_at(expression: Expression, frame: Frame, points: Floats) -> Floats:
    """Evaluate an expression at local (..., 2) `points`. Even a constant gives a value for each."""
    return np.broadcast_to(expression.evaluate(frame.variables(points)), points.shape[:-1])


def roots(level: Expression, edges: Edges, frame: Frame) -> tuple[Integers, Floats]:
    """Find where `level` passes through zero along the `edges`. Return the edges' numbers, and shares of their length.

    A zero at which the sign does not change is not found.
    """
    pieces = _sign_changes(level, edges, frame)
    at_start, at_end = values_at(level, frame, pieces.ends).T
    at_middle = values_at(level, frame, pieces.at(np.array([0.5])))[:, 0]
    with np.errstate(all="ignore"):
        zeros = np.nan_to_num(at_start / (at_start - at_end))
    # The sign also changes at a jump or a pole, but that is another switch's doing. Only at a root is it straight.
    bends = at_middle - (at_start + at_end) / 2
    is_root = np.abs(bends) <= _SEARCH.root_bend * np.abs(at_end - at_start)
    return pieces.which[is_root], pieces.along(zeros[:, None])[is_root, 0]


def _sign_changes(level: Expression, edges: Edges, frame: Frame) -> EdgeParts:
    """Return very short pieces of the `edges`, at whose two ends `level` differs in sign."""
    shortest = max(_SEARCH.root_piece, _SEARCH.root_roundings * frame.resolution)
    pieces = EdgeParts.of(edges, np.inf)
    while True:
        low, high = bounds(level, frame.intervals(pieces.ends))
        may_cross = (low <= 0) & (high >= 0) & (low < high)
        pieces = pieces[np.broadcast_to(may_cross, len(pieces))]
        are_short = pieces.lengths.max(initial=0) <= shortest
        if are_short or len(pieces) > _SEARCH.crowded_roots:
            start_signs, end_signs = np.sign(values_at(level, frame, pieces.ends)).T
            pieces = pieces[np.abs(end_signs - start_signs) > 0]  # unlike !=, this drops NaN
        if are_short or len(pieces) > _SEARCH.most_roots:
            return pieces
        pieces = pieces.split(_SEARCH.root_parts)


class Suspects(NamedTuple):
    """Two masks over some boxes. `possible` marks the suspects.

    `bounded` marks the suspects in which a narrow operation has finite bounds, so that a pole is not the only cause.
    """

    possible: Mask
    bounded: Mask


def suspects(
    expression: Expression, frame: Frame, boxes: Floats, cusps: bool = False, skipped: Collection[int] = ()
) -> Suspects:
    """Find the boxes in which a few samples could miss what an expression does.

    Args:
        expression: A function of x and y.
        frame: The map to the user's coordinates.
        boxes: Two opposite corners of each box, (n, 2, 2).
        cusps: Whether to count the cusps of roots, logarithms and fractional powers too.
        skipped: Positions in the expression's program whose narrow features do not count.
    """
    possible = np.zeros(len(boxes), dtype=bool)
    bounded = np.zeros(len(boxes), dtype=bool)
    program = expression.program
    intervals = frame.intervals(boxes)
    # A jump in a function's argument is a seam, and no narrow feature. So the formula that holds at each of three
    # points of a box is bounded on its own.
    holds: list[dict[str, Floats]] = [{}]
    if any(instruction.operation in JUMPING for instruction in program):
        holds = [frame.variables(points) for points in (boxes[:, 0], boxes.mean(axis=1), boxes[:, 1])]
    for held_at in holds:
        for position, arguments, (low, high) in sweep(expression, intervals, held_at):
            operation = program[position].operation
            if operation in NARROWING and position not in skipped:
                is_narrow = narrows(operation, arguments)
                possible |= is_narrow
                bounded |= is_narrow & np.isfinite(low) & np.isfinite(high)
            if cusps and _has_cusp(operation, arguments):
                possible |= narrows("/", arguments[:1])  # the argument nears zero, as a denominator does at a pole
    return Suspects(possible, bounded)


def _has_cusp(operation: str, arguments: list[Interval]) -> bool:
    """Return whether an operation is singular where its first argument vanishes."""
    if operation == "^":
        least_exponent, _ = arguments[1]
        return bool(np.any(least_exponent % 1))
    return operation in ("sqrt", "log")


def looks(
    expression: Expression, pieces: EdgeParts, frame: Frame, cusps: bool = False
) -> Iterator[tuple[EdgeParts, Mask]]:
    """Yield the `pieces` with a mask of the suspects among them, then the parts of those suspects, and so on.

    It ends when no suspect is left, or when there are too many; the last mask tells which. `cusps` is as in `suspects`.
    """
    while 0 < len(pieces) <= _SEARCH.most_pieces + len(pieces.edges):
        is_suspect = suspects(expression, frame, pieces.ends, cusps).possible & (pieces.lengths > FINEST)
        yield pieces, is_suspect
        pieces = pieces[is_suspect].split(_SEARCH.suspect_parts)
