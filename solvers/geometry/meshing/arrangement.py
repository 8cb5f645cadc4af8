"""The curves that every mesh follows: the walls of the domain and the curves inside it, cut where they meet.

An inner curve is a *seam*, across which the data change their formula, or a *guide*, which runs along a thin layer.
The curves are grouped into *runs*. A run is a segment, an arc, or many short segments along one smooth curve, and an
edge of a mesh may follow any part of one run.

All the curves are thought of as laid end to end. The *position* of a place on them is the length of all that comes
before it, and a *span* is the positions of the two ends of a part of one run.

A *wall* is a part of the domain's boundary. Coordinates are *local*: scaled so that the domain lies in the unit square.
A *share* is a fraction of the length of an edge or a span, from 0 at its start to 1 at its end.
"""

import dataclasses
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from solvers.arrays import Floats, Integers, Mask
from solvers.geometry.boxes import NEGLIGIBLE_LENGTH, depth_in_box
from solvers.geometry.crossings import TOUCHING, crossings, merged
from solvers.geometry.edges import ARCS, Edges
from solvers.geometry.shapes import Shape
from solvers.geometry.vectors import as_complex

# The labels of inner curves. That of a wall is the number of its edge in the domain, and so is not negative.
SEAM = -1
GUIDE = -2


@dataclass(frozen=True)
class _RunRules:
    """Which segments count as pieces of one smooth curve, and how such a run is halved."""

    # Two segments may share a run if both are shorter than this, in a domain of unit size. Chosen by trial.
    longest_segment: float = 0.02
    # The curve must also turn by less than this angle between them. Chosen by trial.
    largest_turn: float = 0.02
    # A run ends once it has turned about as far as one arc of a circle does.
    whole_turn: float = 2 * math.pi / ARCS
    # A span is halved at a corner if one lies within this share of its length from its middle. Chosen by trial.
    corner_reach: float = 0.35


_RULES = _RunRules()


@dataclass(frozen=True)
class Arrangement:
    """The curves as `edges`, each of whose loops is one run.

    `stretches` has a row (x, y, stretch) for each strongly singular point, toward which the elements' basis is
    stretched by that power.
    """

    edges: Edges
    stretches: Floats = dataclasses.field(default_factory=lambda: np.empty((0, 3)))

    @classmethod
    def of(
        cls, domain: Shape, inner: Edges | None = None, breaks: Mask | None = None, periodic: Sequence[int] = ()
    ) -> "Arrangement":
        """Arrange the walls of a `domain`, and any `inner` curves.

        Args:
            domain: The domain, in local coordinates.
            inner: Curves labelled SEAM or GUIDE, which `inside` has clipped to the domain.
            breaks: A mask over the domain's edges. No run goes past the end of one that it marks.
            periodic: The axes whose two sides are joined. Those sides are no walls, and are left out.
        """
        edges = domain.edges.labelled(np.arange(len(domain.edges)))
        if inner:
            edges = Edges.joined([edges, inner])
            edges = edges.split(*crossings(edges, len(domain.edges)), TOUCHING)
            edges = edges[~_is_repeat(edges)]
        ends_run = _ends_run(edges, breaks, has_junctions=bool(inner))
        edges = dataclasses.replace(edges, loops=np.append(0, np.cumsum(ends_run[:-1])))
        for axis in periodic:
            low, high = domain.bounds[:, axis]
            extents = edges.boxes[:, :, axis]
            on_side = (extents == low).all(axis=1) | (extents == high).all(axis=1)
            edges = edges[~on_side]
        return cls(edges)

    @cached_property
    def runs(self) -> Integers:
        """The numbers of the first and the last edge of each run, (n, 2)."""
        firsts = np.flatnonzero(np.diff(self.edges.loops, prepend=-1))
        lasts = np.append(firsts, len(self.edges))[1:] - 1
        return np.column_stack([firsts, lasts])

    @cached_property
    def offsets(self) -> Floats:
        """The position of each edge's start, and then that of the last edge's end."""
        return np.append(0, np.cumsum(self.edges.lengths))

    def covered(self, spans: Floats) -> Integers:
        """Return the numbers of the first and the last edge that each of (n, 2) `spans` covers, as (n, 2)."""
        # The ends are drawn in a little, so that rounding does not put one on a neighbouring edge.
        margins = np.minimum(NEGLIGIBLE_LENGTH, np.diff(spans) / 4)
        inner_ends = spans + margins * [1, -1]
        return np.clip(np.searchsorted(self.offsets, inner_ends) - 1, 0, len(self.edges) - 1)

    def at(self, spans: Floats, t: Floats) -> Floats:
        """Return the (n, q, 2) points at the shares `t`, (q,) or (n, q), of the way along each of (n, 2) `spans`."""
        positions = spans[:, :1] + t * np.diff(spans)
        first, last = self.covered(spans).T
        which = np.clip(np.searchsorted(self.offsets, positions) - 1, first[:, None], last[:, None])
        shares = (positions - self.offsets[which]) / self.edges.lengths[which]
        return self.edges.at(which, np.clip(shares, 0, 1))

    def bent(self, spans: Floats) -> Mask:
        """Return whether each of (n, 2) `spans` lies on an arc or covers several segments."""
        first, last = self.covered(spans).T
        return (first != last) | (self.edges.radii[first] != 0)

    def gaps(self, spans: Floats, t: Floats) -> Floats:
        """Return the (n, q, 2) vectors from the chord of each span to its curve, at the shares `t` (q,) along both."""
        points = self.at(spans, np.concatenate([[0, 1], t]))
        starts, ends, on_curve = np.split(points, [1, 2], axis=1)
        gaps = on_curve - starts - t[:, None] * (ends - starts)
        return np.where(self.bent(spans)[:, None, None], gaps, 0)

    def halfway(self, spans: Floats) -> Floats:
        """Return the share of its length at which to halve each of (n, 2) `spans`.

        A corner near the middle is preferred, so that in the end every segment of a polygon is an edge of the mesh.
        """
        first, last = self.covered(spans).T
        # The corners within a span are the starts of its edges but the first. Take one on each side of the middle.
        after = np.clip(np.searchsorted(self.offsets, spans.mean(axis=1)), first + 1, np.maximum(last, first + 1))
        before = np.maximum(after - 1, first + 1)
        shares = (self.offsets[np.column_stack([before, after])] - spans[:, :1]) / np.diff(spans)
        nearer = shares[np.arange(len(spans)), np.abs(shares - 0.5).argmin(axis=1)]
        has_corner = (first < last) & (np.abs(nearer - 0.5) < _RULES.corner_reach)
        return np.where(has_corner, nearer, 0.5)

    def spans_in(self, box: Floats) -> Floats:
        """Return the (n, 2) spans of the parts of the runs that lie in a `box`."""
        edges = self.edges
        which, shares = self._pieces_in(box)
        spans = self.offsets[which, None] + shares * edges.lengths[which, None]
        # A piece continues the span before it if it is the next edge of that run, and starts well within the box.
        is_next_edge = np.diff(which, prepend=-2) == 1
        is_same_run = np.diff(edges.loops[which], prepend=-1) == 0
        starts_within = depth_in_box(edges.starts[which], box) > TOUCHING
        opens_span = ~(is_next_edge & is_same_run & starts_within)
        closes_span = np.roll(opens_span, -1)
        return np.column_stack([spans[opens_span, 0], spans[closes_span, 1]])

    def _pieces_in(self, box: Floats) -> tuple[Integers, Floats]:
        """Return the edges that enter a `box`, in order, and the (n, 2) shares of each between which it is inside.

        A segment along a side of the box counts only if it is a wall with the domain on the box's side of it.
        """
        edges = self.edges
        pieces = edges.pieces(box[None])
        order = np.argsort(pieces.edges)
        which = pieces.edges[order]
        shares = pieces.shares[order]

        middles = edges.at(which, shares.mean(axis=1))
        is_wall = edges.labels[which, None] >= 0
        steps_in = np.where(is_wall, 10 * TOUCHING, 0)  # well past the depth that is asked for
        reaches_in = depth_in_box(middles + steps_in * edges.normals(which, middles), box) > TOUCHING
        is_slanted = np.ptp(edges.boxes[which], axis=1).min(axis=1) > TOUCHING
        counts = reaches_in | is_slanted | (edges.radii[which] != 0)
        return which[counts], shares[counts]

    def run_sizes(self) -> Floats:
        """Return a row (x, y, length) for each run: its middle and its length. These are seeds for a `Mesher`."""
        first, last = self.runs.T
        spans = np.column_stack([self.offsets[first], self.offsets[last + 1]])
        middles = self.at(spans, np.array([0.5]))[:, 0]
        return np.column_stack([middles, np.diff(spans)])


def _is_repeat(edges: Edges) -> Mask:
    """Return whether each edge is an inner curve that lies on an earlier one. Edges must be cut where they meet."""
    inner = np.flatnonzero(edges.labels < 0)
    _, originals = np.unique(merged(edges[inner].middles()), return_index=True)
    is_repeat = np.zeros(len(edges), dtype=bool)
    is_repeat[np.delete(inner, originals)] = True
    return is_repeat


def _ends_run(edges: Edges, breaks: Mask | None, has_junctions: bool) -> Mask:
    """Return whether each edge is the last of its run.

    `breaks` is as in `Arrangement.of`. `has_junctions` says whether more than two edges may meet at a point.
    """
    before, after = edges.end_normals
    turns = np.abs(np.angle(as_complex(after) / as_complex(before)))
    is_short = (edges.radii == 0) & (edges.lengths < _RULES.longest_segment)
    joins_next = edges.following == np.arange(len(edges)) + 1
    joins_next &= (edges.ends == np.roll(edges.starts, -1, axis=0)).all(axis=1)
    goes_on = joins_next & is_short & np.roll(is_short, -1) & (turns < _RULES.largest_turn)

    if breaks is not None:
        ends_wall = (edges.labels >= 0) & (np.roll(edges.labels, -1) != edges.labels)
        goes_on &= ~(ends_wall & breaks[np.maximum(edges.labels, 0)])
    if has_junctions and goes_on.any():
        vertices = merged(np.vstack([edges.starts, edges.ends]))
        end_vertices = vertices[len(edges) :]
        goes_on &= np.bincount(vertices)[end_vertices] == 2

    whole_turns = np.cumsum(np.where(goes_on, turns, 0)) // _RULES.whole_turn
    goes_on &= np.diff(whole_turns, prepend=0) == 0
    return ~goes_on


def inside(curves: Edges, domain: Shape, wanted: Callable[[Edges], Mask] | None = None) -> Edges:
    """Return the parts of `curves` that lie inside a `domain`, with their labels.

    The curves are cut where they meet the walls or each other. If `wanted` is given, it gets the pieces inside the
    domain, and says which to keep. Neighbouring pieces of one edge are then joined again.
    """
    if not curves:
        return curves
    # Each piece is labelled with the number of the edge of `curves` that it came from, or with -1 for a wall.
    sources = np.append(np.full(len(domain.edges), -1), np.arange(len(curves)))
    pieces = Edges.joined([domain.edges, curves]).labelled(sources)
    pieces = pieces.split(*crossings(pieces, len(domain.edges)), TOUCHING)
    pieces = pieces[pieces.labels >= 0]
    pieces = pieces[domain.distance(pieces.middles()) > TOUCHING]
    if wanted and pieces:
        pieces = pieces[wanted(pieces.labelled(curves.labels[pieces.labels]))]
    if not pieces:
        return pieces

    continues = (np.diff(pieces.labels) == 0) & (pieces.starts[1:] == pieces.ends[:-1]).all(axis=1)
    is_first = np.append(True, ~continues)
    is_last = np.append(~continues, True)
    joined = dataclasses.replace(pieces[is_first], ends=pieces.ends[is_last])
    return joined.labelled(curves.labels[joined.labels])
