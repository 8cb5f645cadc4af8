"""Where the vertices of a first mesh go: on a lattice, which is halved again and again toward seeds.

The *lattice* is one grid of rectangles over the whole domain, with a whole number of them in each cell.
A *seed* is a small thing that the elements round it must suit, such as a short wall or a narrow peak in the data.

Curves are cut where they cross lines of the lattice or of its halvings. So parallel curves are cut alike, and a thin
layer between them gets long right-angled triangles.

A *cell* is the rectangle that holds one subdomain.
A *span* is a part of a curve, given by the positions of its two ends along the curves (`arrangement.py`).
A *share* is a fraction of the way along a span, and its *chord* is the straight segment between its ends.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
import shapely

from solvers.arrays import Floats, Integers, Mask
from solvers.geometry.boxes import grid_indices
from solvers.geometry.vectors import distinct_rows, length_of

# Given (n, 2) spans of some curves, and shares (q,) or (n, q) of the way along each, this returns (n, q, 2) points.
CurvePoints: TypeAlias = Callable[[Floats, Floats], Floats]


@dataclass(frozen=True)
class Grading:
    """How the sizes of a first mesh's elements follow the lattice and the seeds. All were chosen by trial."""

    # An edge along a curve may extend this many spacings of the lattice along either axis.
    longest_edge: float = 1.25
    # A seed gets a lattice round it if it is shorter than this share of that lattice's spacing. An edge near it is
    # halved on the same terms.
    seed_share: float = 0.4
    # A seed affects the cells within this many spacings of it.
    seed_reach: float = 2
    # A vertex of a lattice is left out if a curve is within this share of that lattice's spacing.
    vertex_clearance: float = 0.5
    # The centre of a circle is a vertex if every curve is further than this share of its radius,
    centre_clearance: float = 0.9
    # and if the sides of the cell are further than this share.
    centre_depth: float = 0.5
    # A span is cut on a line of constant y if its extent in x is under this share of that in y. The share is not 1,
    # so that rounding does not choose for a diagonal.
    upright: float = 0.93
    # That line is chosen at least this share of the span's extent from both of its ends.
    line_margin: float = 0.3
    # The cut is brought onto the line in so many steps of the chord method. A straight span needs only one.
    cut_steps: int = 3
    # Should those steps go astray, the cut is still kept this share of the span from its ends.
    cut_margin: float = 0.2
    # A subdomain is triangulated at most so many times, with the curves that bulge too far halved each time.
    most_triangulations: int = 8


GRADING = Grading()


@dataclass(frozen=True)
class Seeds:
    """The (n, 2) `points` toward which a mesh is graded, with the `lengths` of the things that lie there."""

    points: Floats
    lengths: Floats

    @classmethod
    def of_rows(cls, rows: Floats) -> "Seeds":
        """Return the seeds that are given as (n, 3) rows of x, y and length."""
        x, y, lengths = rows.T
        return cls(np.column_stack([x, y]), lengths)

    def __len__(self) -> int:
        return len(self.lengths)

    def __getitem__(self, chosen: Mask) -> "Seeds":
        return Seeds(self.points[chosen], self.lengths[chosen])

    def extended(self, points: Floats, lengths: Floats) -> "Seeds":
        return Seeds(np.concatenate([self.points, points]), np.concatenate([self.lengths, lengths]))

    def finer_than(self, spacing: float) -> "Seeds":
        """Return the seeds that are so short that a lattice of this `spacing` must surround them."""
        return self[self.lengths < GRADING.seed_share * spacing]

    def halves(self, segments: Floats) -> Mask:
        """Return whether each of (n, 2, 2) `segments` must be halved: a much shorter seed is within its own length."""
        is_marked = np.zeros(len(segments), dtype=bool)
        if not len(self):
            return is_marked
        lengths = length_of(segments[:, 1] - segments[:, 0])
        seeds = self.finer_than(lengths.max(initial=0) / 2)
        tree = shapely.STRtree(shapely.points(seeds.points))
        near_segments, near_seeds = tree.query(shapely.points(segments.mean(axis=1)), "dwithin", lengths)
        is_finer = seeds.lengths[near_seeds] < GRADING.seed_share * lengths[near_segments] / 2
        is_marked[near_segments[is_finer]] = True
        return is_marked


def graded_points(corner: Floats, spacing: Floats, divisions: Integers, seeds: Seeds) -> tuple[Floats, Floats]:
    """Return the lattice's points within a cell, with those of finer lattices round the `seeds`.

    The cell has its lower `corner` there, and `divisions` rectangles of this `spacing` along x and y.
    Return the (n, 2) points, which may repeat, and the distance that each should keep from the curves.
    """
    points = []
    clearances = []
    steps_around = grid_indices((3, 3)) - 1
    indices = grid_indices(divisions)
    while len(indices):
        indices = indices[((indices > 0) & (indices < divisions)).all(axis=1)]
        points.append(corner + spacing * indices)
        clearances.append(np.full(len(indices), GRADING.vertex_clearance * spacing.max()))

        spacing = spacing / 2
        divisions = 2 * divisions
        nearest = np.rint((seeds.finer_than(spacing.min()).points - corner) / spacing).astype(int)
        indices = _distinct(_distinct(nearest)[:, None] + steps_around)
    return np.concatenate(points), np.concatenate(clearances)


def _distinct(indices: Integers) -> Integers:
    """Return the distinct pairs, (n, 2), among (..., 2) `indices`."""
    pairs = indices.reshape(-1, 2)
    return pairs[distinct_rows(pairs).firsts]


def cut_to_suit(spans: Floats, at: CurvePoints, spacing: Floats, seeds: Seeds, marked: Mask | bool = False) -> Floats:
    """Cut (n, 2) `spans` of curves until they suit a lattice of this `spacing`, and the `seeds`. Return them in order.

    `at` gives the points of the curves. The `marked` spans are cut at least once.
    """
    finished = [spans[:0]]
    while len(spans):
        chords = at(spans, np.array([0.0, 1.0]))
        extents = np.abs(chords[:, 1] - chords[:, 0])
        is_cut = marked | (extents > GRADING.longest_edge * spacing).any(axis=1) | seeds.halves(chords)
        finished.append(spans[~is_cut])
        starts, ends = spans[is_cut].T
        cuts = starts + _lattice_crossings(spans[is_cut], chords[is_cut], at, spacing) * (ends - starts)
        spans = np.vstack([np.column_stack([starts, cuts]), np.column_stack([cuts, ends])])
        marked = False
    spans = np.concatenate(finished)
    return spans[np.argsort(spans[:, 0])]


def _lattice_crossings(spans: Floats, chords: Floats, at: CurvePoints, spacing: Floats) -> Floats:
    """Return the share of each span at which it crosses the coarsest line of the halved lattices near its middle.

    `chords`, (n, 2, 2), are the points at the ends of the spans.
    """
    width, height = np.abs(chords[:, 1] - chords[:, 0]).T
    axes = np.where(width < GRADING.upright * height, 1, 0)

    def in_spacings(points: Floats) -> Floats:
        """Return the coordinate along each span's axis of its one of (n, 2) `points`, in spacings of the lattice."""
        return points[np.arange(len(spans)), axes] / spacing[axes]

    start = in_spacings(chords[:, 0])
    end = in_spacings(chords[:, 1])
    line = _simplest(np.minimum(start, end), np.maximum(start, end))
    shares = np.full(len(spans), 0.5)
    for _ in range(GRADING.cut_steps):
        reached = in_spacings(at(spans, shares[:, None])[:, 0])
        shares += (line - reached) / (end - start)
    return np.clip(shares, GRADING.cut_margin, 1 - GRADING.cut_margin)


def _simplest(low: Floats, high: Floats) -> Floats:
    """Return the number with the fewest binary digits in the middle part of each range from `low` to `high`."""
    margin = GRADING.line_margin * (high - low)
    low = low + margin
    high = high - margin
    # The range holds at most one multiple of this power of two, and at least one multiple of its half.
    step = 2.0 ** np.ceil(np.log2(high - low))
    coarse = np.ceil(low / step) * step
    fine = np.ceil(2 * low / step) * step / 2
    return np.where(coarse <= high, coarse, fine)
