"""Curves in the plane, as arrays of straight segments and circular arcs.

An *edge* is one segment or arc, and a *loop* is a chain of consecutive edges, which need not be closed.
A place on an edge is given by its *share*: the part of the edge's length that comes before it, from 0 to 1.
An argument `which` is an array of the numbers of edges.
"""

import dataclasses
import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import shapely

from solvers.arrays import Floats, Integers, Mask
from solvers.geometry import edge_search
from solvers.geometry.boxes import NEGLIGIBLE_LENGTH
from solvers.geometry.edge_search import nearest_edges
from solvers.geometry.vectors import angle_between, as_complex, expand_counts, turned_left

ARCS = 16  # in a whole circle; a multiple of four, so that each arc is monotone in x and in y
_DRAWN_CHORDS = 8  # for each arc in a figure, which then strays from the circle by 3e-4 of its radius


@dataclass(frozen=True)
class Nearest:
    """What is nearest on some curves to each of some points.

    `edges` has the number of the nearest edge, and `points` the nearest point on it. `distances` are positive on the
    left of the curve, where the domain is. `normals` are the unit gradients of that distance, and so point inward.
    """

    edges: Integers
    distances: Floats
    points: Floats
    normals: Floats


class Pieces(NamedTuple):
    """The parts of edges that lie in some boxes: for each, its box, its edge, and the `shares` (n, 2) of its ends."""

    boxes: Integers
    edges: Integers
    shares: Floats


@dataclass(frozen=True)
class Edges:
    """An array of n edges, which run from `starts` to `ends`, both (n, 2).

    A segment has 0 in `radii`. An arc has its radius there, negative if it runs clockwise, and its centre in
    `centres`. Every edge is monotone in x and in y, so its two ends give its bounds. `loops` has the number of each
    edge's loop, in rising order. `labels` are integers that mean what the caller likes.
    """

    starts: Floats
    ends: Floats
    centres: Floats
    radii: Floats
    loops: Integers
    labels: Integers

    @classmethod
    def segments(cls, starts: Floats, ends: Floats, loops: Integers | int = 0, labels: Integers | int = 0) -> "Edges":
        """Return straight edges. `loops` and `labels` are each one number for all, or a number for each."""
        count = len(starts)
        return cls(
            starts=starts,
            ends=ends,
            centres=np.zeros((count, 2)),
            radii=np.zeros(count),
            loops=np.full(count, loops, dtype=int),
            labels=np.full(count, labels, dtype=int),
        )

    @classmethod
    def circles(cls, centres: Floats, radii: Floats) -> "Edges":
        """Return a loop of `ARCS` arcs for each of `radii`. A negative radius makes it run clockwise.

        `centres` is one point for all the circles, or a point for each.
        """
        centres = np.broadcast_to(centres, (len(radii), 2)).astype(float)
        angles = np.sign(radii)[:, None] * 2 * math.pi * np.arange(ARCS + 1) / ARCS
        # The rounding makes cos(pi / 2) exactly 0, and closes the loop exactly.
        directions = np.stack([np.cos(angles), np.sin(angles)], axis=-1).round(np.finfo(float).precision)
        points = centres[:, None] + np.abs(radii)[:, None, None] * directions
        loops = np.repeat(np.arange(len(radii)), ARCS)
        return cls(
            starts=points[:, :-1].reshape(-1, 2),
            ends=points[:, 1:].reshape(-1, 2),
            centres=centres[loops],
            radii=radii[loops],
            loops=loops,
            labels=np.zeros_like(loops),
        )

    @classmethod
    def joined(cls, parts: Sequence["Edges"]) -> "Edges":
        """Return the edges of all `parts` in turn, with their loops renumbered so that no two parts share one."""
        renumbered = [cls.segments(np.empty((0, 2)), np.empty((0, 2)))]  # this gives the shapes if there is no part
        first_loop = 0
        for part in parts:
            renumbered.append(dataclasses.replace(part, loops=part.loops + first_loop))
            first_loop += part.loops.max(initial=-1) + 1
        arrays = {}
        for field in dataclasses.fields(cls):
            arrays[field.name] = np.concatenate([getattr(part, field.name) for part in renumbered])
        return cls(**arrays)

    def __len__(self) -> int:
        return len(self.starts)

    def __getitem__(self, chosen: Integers | Mask) -> "Edges":
        return Edges(**{field.name: getattr(self, field.name)[chosen] for field in dataclasses.fields(self)})

    def labelled(self, labels: Integers | int) -> "Edges":
        """Return these edges with other `labels`: one for all, or one for each."""
        return dataclasses.replace(self, labels=np.full(len(self), labels, dtype=int))

    def rescaled(self, origin: Floats, scale: float) -> "Edges":
        """Return these edges in the coordinates (x - `origin`) / `scale`."""
        return dataclasses.replace(
            self,
            starts=(self.starts - origin) / scale,
            ends=(self.ends - origin) / scale,
            centres=(self.centres - origin) / scale,
            radii=self.radii / scale,
        )

    def with_ends(self, ends: Floats) -> "Edges":
        """Return these closed loops with their corners moved, so that each edge stops at its point of `ends`.

        `ends` is (n, 2). Arcs keep their centres and radii, so the caller must leave their ends on their circles.
        """
        return dataclasses.replace(self, starts=ends[self.preceding], ends=ends)

    @cached_property
    def following(self) -> Integers:
        """The number of the next edge in each edge's loop. The first edge of a loop follows its last."""
        is_last = np.append(self.loops[1:] != self.loops[:-1], True)
        first_of_loop = np.searchsorted(self.loops, self.loops)
        return np.where(is_last, first_of_loop, np.arange(len(self)) + 1)

    @cached_property
    def preceding(self) -> Integers:
        """The inverse of `following`."""
        return np.argsort(self.following)

    @cached_property
    def _start_angles(self) -> Floats:
        """The polar angle of each arc's start about its centre."""
        return np.angle(as_complex(self.starts - self.centres))

    @cached_property
    def _sweeps(self) -> Floats:
        """The angle through which each arc turns, which is negative if it runs clockwise."""
        return angle_between(self.starts - self.centres, self.ends - self.centres)

    @cached_property
    def _chords(self) -> Floats:
        return self.ends - self.starts

    @cached_property
    def lengths(self) -> Floats:
        return np.where(self.radii != 0, np.abs(self.radii * self._sweeps), np.linalg.norm(self._chords, axis=1))

    @cached_property
    def boxes(self) -> Floats:
        """The bounds of each edge, (n, 2, 2), with the lower corner first."""
        return np.sort(np.stack([self.starts, self.ends], axis=1), axis=1)

    def at(self, which: Integers, t: Floats) -> Floats:
        """Return the (..., 2) points at the shares `t` of the edges `which`. The two are broadcast together.

        The shares 0 and 1 give the ends exactly.
        """
        which, t = np.broadcast_arrays(which, t)
        on_chords = self.starts[which] + t[..., None] * self._chords[which]
        points = np.where(t[..., None] < 1, on_chords, self.ends[which])
        on_arc = (self.radii[which] != 0) & (t > 0) & (t < 1)
        if on_arc.any():
            arcs = which[on_arc]
            angles = self._start_angles[arcs] + t[on_arc] * self._sweeps[arcs]
            directions = np.column_stack([np.cos(angles), np.sin(angles)])
            points[on_arc] = self.centres[arcs] + np.abs(self.radii[arcs, None]) * directions
        return points

    def middles(self) -> Floats:
        return self.at(np.arange(len(self)), np.array(0.5))

    def drawn(self) -> Floats:
        """Return straight segments, (m, 2, 2), that show these edges in a figure."""
        segments = np.stack([self.starts, self.ends], axis=1)[self.radii == 0]
        on_arcs = self.at(np.flatnonzero(self.radii)[:, None], np.linspace(0, 1, _DRAWN_CHORDS + 1))
        chords = np.stack([on_arcs[:, :-1], on_arcs[:, 1:]], axis=2).reshape(-1, 2, 2)
        return np.concatenate([segments, chords])

    def sample(self, density: float, least: int = 2) -> tuple[Integers, Floats]:
        """Return evenly spaced places on every edge, both ends included, as the numbers of edges and the shares.

        There are at least `density` places to a unit length, and at least `least` on each edge.
        """
        counts = np.maximum(density * self.lengths + 2, least).astype(int)
        which, ranks = expand_counts(counts)
        return which, ranks / (counts - 1)[which]

    def shares(self, which: Integers, points: Floats) -> Floats:
        """Return the share at which each of the edges `which` is nearest to its own one of the (..., 2) `points`.

        On an arc, the angle is measured from the start, and wraps round opposite the start. So a point that is almost
        opposite the arc, within half the arc's angle of that wrap, may get the farther end.
        """
        chords = self._chords[which]
        along_chord = ((points - self.starts[which]) * chords).sum(axis=-1) / (chords * chords).sum(axis=-1)
        along_arc = self._arc_shares(which, as_complex(points - self.centres[which]))
        return np.clip(np.where(self.radii[which] != 0, along_arc, along_chord), 0, 1)

    def _arc_shares(self, which: Integers, directions: Floats) -> Floats:
        """Return the shares, unclipped, at which the arcs `which` lie in complex `directions` from their centres."""
        angles_from_start = np.angle(directions * np.exp(-1j * self._start_angles[which]))
        sweeps = self._sweeps[which]
        return angles_from_start / np.where(sweeps == 0, 1, sweeps)

    def normals(self, which: Integers, points: Floats) -> Floats:
        """Return the unit normals that point left, into the domain, at (..., 2) `points` on the edges `which`."""
        chords = self._chords[which]
        radii = self.radii[which][..., None]
        of_segments = turned_left(chords) / np.linalg.norm(chords, axis=-1, keepdims=True)
        of_arcs = (self.centres[which] - points) / np.where(radii != 0, radii, 1)
        return np.where(radii != 0, of_arcs, of_segments)

    @cached_property
    def end_normals(self) -> tuple[Floats, Floats]:
        """The two inward normals at the end of each edge: that of the edge itself, and that of the following one."""
        return self.normals(np.arange(len(self)), self.ends), self.normals(self.following, self.ends)

    def crossing(self, which: Integers, axis: int, levels: Floats) -> Floats:
        """Return the share at which coordinate `axis` equals its one of `levels`, on each of the edges `which`.

        An edge that never reaches its level gives the share of its nearer end.
        """
        start = self.starts[which, axis]
        end = self.ends[which, axis]
        is_arc = self.radii[which] != 0
        levels = np.clip(levels, np.minimum(start, end), np.maximum(start, end))
        # An arc that rounding has put just past a tangent would cross it far from its end, so snap to the ends.
        for extreme in (start, end):
            levels = np.where(is_arc & (np.abs(levels - extreme) < NEGLIGIBLE_LENGTH), extreme, levels)
        along_chord = (levels - start) / np.where(end == start, 1, end - start)

        # From the centre, the circle has the level at `offset` along the axis, and `across` to the arc's own side.
        other = 1 - axis
        offset = levels - self.centres[which, axis]
        side = np.sign(self.starts[which, other] + self.ends[which, other] - 2 * self.centres[which, other])
        across = np.sqrt(np.maximum(self.radii[which] ** 2 - offset**2, 0)) * side
        direction = offset + 1j * across if axis == 0 else across + 1j * offset
        within_arc = is_arc & (levels != start) & (levels != end)
        return np.clip(np.where(within_arc, self._arc_shares(which, direction), along_chord), 0, 1)

    def split(self, which: Integers, t: Floats, shortest: float) -> "Edges":
        """Return these edges, with those in `which` cut at the shares `t`. The parts keep their loops and labels.

        A cut is left out if it is within the distance `shortest` of an end, or of the previous cut on its edge, even
        if that one was left out too. So of a chain of close cuts, at most the first is made.
        """
        # List where each part starts: at the start of an edge, or at a cut.
        parents = np.append(np.arange(len(self)), which)
        shares = np.append(np.zeros(len(self)), t)
        order = np.lexsort((shares, parents))
        parents = parents[order]
        shares = shares[order]

        is_edge_start = np.append(True, parents[1:] != parents[:-1])
        length_before = np.diff(shares, prepend=0) * self.lengths[parents]
        length_after = (1 - shares) * self.lengths[parents]
        kept = is_edge_start | ((length_before > shortest) & (length_after > shortest))
        parents = parents[kept]
        starts = self.at(parents, shares[kept])

        ends_at_cut = np.append(parents[1:] == parents[:-1], False)
        ends = np.where(ends_at_cut[:, None], np.roll(starts, -1, axis=0), self.ends[parents])
        return dataclasses.replace(self[parents], starts=starts, ends=ends)

    @cached_property
    def search(self) -> tuple[Floats, Floats]:
        """The two arrays, `table` and `blocks`, that the kernels of `edge_search` read.

        `table`, (n, 11), has a row for each edge: its start, end, centre, radius, and the inward normals at its two
        ends. `blocks`, (m, 4), bounds each group of consecutive edges: low x, low y, high x, high y.
        """
        at_ends = np.add(*self.end_normals)
        normals = np.array([at_ends[self.preceding], at_ends])
        return edge_search.search_tables(self.starts, self.ends, self.centres, self.radii, normals)

    def nearest(self, points: Floats) -> Nearest:
        """Find what is nearest to each of (..., 2) `points`. A distance's sign holds only if the loops are closed."""
        flat = np.array(points, dtype=float, order="C").reshape(-1, 2)
        rows = nearest_edges(*self.search, flat)
        rows = rows.reshape(*points.shape[:-1], rows.shape[1])
        return Nearest(
            edges=rows[..., edge_search.FOUND_EDGE].astype(int),
            distances=rows[..., edge_search.FOUND_DISTANCE],
            points=rows[..., edge_search.FOUND_POINT : edge_search.FOUND_POINT + 2],
            normals=rows[..., edge_search.FOUND_GRADIENT : edge_search.FOUND_GRADIENT + 2],
        )

    @cached_property
    def _tree(self) -> shapely.STRtree:
        return shapely.STRtree(shapely.linestrings(self.boxes))  # the tree reads only the bounds of these diagonals

    def near(self, boxes: Floats, margin: float = NEGLIGIBLE_LENGTH) -> Integers:
        """Find the edges whose bounds come within `margin` of each of (n, 2, 2) `boxes`.

        Return a (2, m) array with a column for each such pair: the number of the box, and that of the edge.
        """
        widened = boxes + np.array([[-margin], [margin]])
        return self._tree.query(shapely.linestrings(widened))

    def pieces(self, boxes: Floats) -> Pieces:
        """Clip the edges to each of (n, 2, 2) closed `boxes`. Pieces of negligible length are left out."""
        box_numbers, which = self.near(boxes)
        entries = np.zeros(len(which))
        exits = np.ones(len(which))
        for axis in (0, 1):
            at_low_side = self.crossing(which, axis, boxes[box_numbers, 0, axis])
            at_high_side = self.crossing(which, axis, boxes[box_numbers, 1, axis])
            advances = np.abs(self._chords[which, axis]) > NEGLIGIBLE_LENGTH
            entries[advances] = np.maximum(entries, np.minimum(at_low_side, at_high_side))[advances]
            exits[advances] = np.minimum(exits, np.maximum(at_low_side, at_high_side))[advances]
        kept = (exits - entries) * self.lengths[which] > NEGLIGIBLE_LENGTH
        return Pieces(boxes=box_numbers[kept], edges=which[kept], shares=np.column_stack([entries, exits])[kept])
