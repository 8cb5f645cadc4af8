"""The curves that every mesh follows: the walls of the domain, and curves inside it, cut where they meet."""

import dataclasses
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from solvers.arrays import Floats, Integers, Mask
from solvers.geometry.boxes import NEGLIGIBLE_LENGTH
from solvers.geometry.crossings import TOUCHING, crossings, merged
from solvers.geometry.edges import ARCS, Edges
from solvers.geometry.shapes import Shape

SEAM, GUIDE = -1, -2  # the labels of a curve where the data change their formula, and of one along a thin layer
_GENTLE_TURN, _SHORT = 0.02, 0.02  # segments this short that turn this little are pieces of one smooth curve


@dataclass(frozen=True)
class Arrangement:
    """The label of a wall is the number of its edge in the domain. Each of the edges' loops is a run: a segment, an
    arc, or many short segments along a smooth curve. An edge of a mesh may cover any part of one run.

    A place on the curves is given by its position: the length of all that comes before it. `stretches` are
    rows of x, y and the stretch of the elements at each strongly singular point.
    """

    edges: Edges
    stretches: Floats = dataclasses.field(default_factory=lambda: np.empty((0, 3)))

    @classmethod
    def of(
        cls, domain: Shape, inner: Edges | None = None, breaks: Mask | None = None, periodic: Sequence[int] = ()
    ) -> "Arrangement":
        """With `inner` curves that `inside` has clipped. No run goes past the end of a wall that `breaks` marks."""
        edges = walls = domain.edges.labelled(np.arange(len(domain.edges)))
        if inner:
            edges = Edges.joined([walls, inner])
            edges = edges.split(*crossings(edges, len(walls)), TOUCHING)
            edges = edges[~_repeated(edges)]
        (before, after), ends = edges.end_normals, edges.ends
        turns = np.abs(np.angle(after @ [1, 1j] / (before @ [1, 1j])))
        gentle = (edges.radii == 0) & (edges.lengths < _SHORT)
        goes_on = gentle & np.roll(gentle, -1) & (turns < _GENTLE_TURN) & (edges.following == np.arange(len(edges)) + 1)
        goes_on &= (ends == np.roll(edges.starts, -1, axis=0)).all(axis=1)
        if breaks is not None:
            goes_on &= ~(
                (edges.labels >= 0) & breaks[np.maximum(edges.labels, 0)] & (np.roll(edges.labels, -1) != edges.labels)
            )
        if inner and goes_on.any():
            vertices = merged(np.vstack([edges.starts, ends]))
            goes_on &= np.bincount(vertices)[vertices[len(edges) :]] == 2
        turned = np.cumsum(turns * goes_on) // (2 * math.pi / ARCS)
        goes_on &= turned == np.append(0, turned[:-1])
        edges = dataclasses.replace(edges, loops=np.append(0, np.cumsum(~goes_on[:-1])))
        for axis in periodic:
            edges = edges[~(edges.boxes[:, :, axis, None] == domain.bounds[:, axis]).all(axis=1).any(axis=1)]
        return cls(edges)

    @cached_property
    def runs(self) -> Integers:
        """The first and the last edge of each, (n, 2)."""
        firsts = np.flatnonzero(np.diff(self.edges.loops, prepend=-1))
        return np.column_stack([firsts, np.append(firsts, len(self.edges))[1:] - 1])

    @cached_property
    def offsets(self) -> Floats:
        """The position of each edge's start, and then that of the last one's end."""
        return np.append(0, np.cumsum(self.edges.lengths))

    def covered(self, spans: Floats) -> Integers:
        """The first and the last edge under each of (n, 2) spans of positions."""
        margin = np.minimum(NEGLIGIBLE_LENGTH, np.diff(spans) / 4) * [1, -1]
        return np.clip(np.searchsorted(self.offsets, spans + margin) - 1, 0, len(self.edges) - 1)

    def at(self, spans: Floats, t: Floats) -> Floats:
        """The points at the shares t, (q,) or (n, q), of the way along each of (n, 2) spans: (n, q, 2)."""
        positions, limits = spans[:, :1] + t * np.diff(spans), self.covered(spans)
        which = np.clip(np.searchsorted(self.offsets, positions) - 1, limits[:, :1], limits[:, 1:])
        return self.edges.at(which, np.clip((positions - self.offsets[which]) / self.edges.lengths[which], 0, 1))

    def bent(self, spans: Floats) -> Mask:
        first, last = self.covered(spans).T
        return (first != last) | (self.edges.radii[first] != 0)

    def gaps(self, spans: Floats, t: Floats) -> Floats:
        """From the chord of each span to the curve, at the shares t (q,) of the way: (n, q, 2)."""
        points = self.at(spans, np.concatenate([[0, 1], t]))
        gaps = points[:, 2:] - points[:, :1] - t[:, None] * (points[:, 1:2] - points[:, :1])
        return gaps * self.bent(spans)[:, None, None]

    def halfway(self, spans: Floats) -> Floats:
        """The share of each span at which to halve it. A corner near the middle is taken, so that at last every
        segment of a polygon is an edge of the mesh."""
        (first, last), middles = self.covered(spans).T, spans.mean(axis=1)
        after = np.clip(np.searchsorted(self.offsets, middles), first + 1, np.maximum(last, first + 1))
        corners = self.offsets[np.column_stack([np.maximum(after - 1, first + 1), after])]
        shares = (corners - spans[:, :1]) / np.diff(spans)
        shares = shares[np.arange(len(spans)), np.abs(shares - 0.5).argmin(axis=1)]
        return np.where((first < last) & (np.abs(shares - 0.5) < 0.35), shares, 0.5)

    def spans_in(self, box: Floats) -> Floats:
        """The parts of the runs that are in a box, (n, 2). One along a side counts only as a wall that faces inward."""
        edges = self.edges
        _, which, shares = edges.pieces(box[None])
        which, shares = np.sort(which), shares[np.argsort(which)]
        middles = edges.at(which, shares.mean(axis=1))
        inward = middles + 10 * TOUCHING * edges.normals(which, middles) * (edges.labels[which, None] >= 0)
        ours = np.minimum(inward - box[0], box[1] - inward).min(axis=1) > TOUCHING
        ours |= (edges.radii[which] != 0) | (np.ptp(edges.boxes[which], axis=1).min(axis=1) > TOUCHING)
        which, shares = which[ours], shares[ours]
        spans = self.offsets[which, None] + shares * edges.lengths[which, None]
        clear = np.minimum(edges.starts[which] - box[0], box[1] - edges.starts[which]).min(axis=1) > TOUCHING
        first = ~clear | (np.diff(which, prepend=-2) != 1) | (np.diff(edges.loops[which], prepend=-1) != 0)
        return np.column_stack([spans[first, 0], spans[np.roll(first, -1), 1]])

    def run_sizes(self) -> Floats:
        """Rows of x, y and length: the middle of each run."""
        spans = self.offsets[self.runs + np.arange(2)]
        return np.column_stack([self.at(spans, np.array([0.5]))[:, 0], np.diff(spans)])


def inside(curves: Edges, domain: Shape, wanted: Callable[[Edges], Mask] | None = None) -> Edges:
    """The parts of `curves` that are in the domain, and `wanted`: that is asked of each piece between crossings."""
    if not curves:
        return curves
    labels = np.append(np.full(len(domain.edges), -1), np.arange(len(curves)))
    edges = Edges.joined([domain.edges, curves]).labelled(labels)
    edges = edges.split(*crossings(edges, len(domain.edges)), TOUCHING)
    edges = edges[edges.labels >= 0]
    edges = edges[domain.distance(edges.middles()) > TOUCHING]
    if wanted and edges:
        edges = edges[wanted(edges.labelled(curves.labels[edges.labels]))]
    if not edges:
        return edges
    first = np.append(True, (np.diff(edges.labels) != 0) | (edges.starts[1:] != edges.ends[:-1]).any(axis=1))
    return dataclasses.replace(
        edges[first], ends=edges.ends[np.roll(first, -1)], labels=curves.labels[edges.labels[first]]
    )


def _repeated(edges: Edges) -> Mask:
    """Whether each lies on an earlier one."""
    inner = np.flatnonzero(edges.labels < 0)
    groups = merged(edges[inner].middles())
    return np.isin(np.arange(len(edges)), np.delete(inner, np.unique(groups, return_index=True)[1]))
