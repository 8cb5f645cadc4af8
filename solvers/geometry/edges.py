"""The pieces of curves, straight or circular, and the search for the nearest of them."""

import dataclasses
import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import shapely

from solvers.arrays import Floats, Integers, Mask
from solvers.geometry.boxes import NEGLIGIBLE_LENGTH
from solvers.kernels.jit import inline, kernel

# The columns of the table that the search reads. The domain is on the left of every edge.
_START, _END, _CENTRE, _RADIUS, _START_NORMAL, _END_NORMAL, _COLUMNS = 0, 2, 4, 6, 7, 9, 11
ARCS = 16  # in a circle; a multiple of four, so that each is monotone in x and y


@dataclass(frozen=True)
class Nearest:
    """For some points: the nearest edge, the signed distance, the point on it, and the distance's gradient."""

    edges: Integers
    distances: Floats
    points: Floats
    normals: Floats


@dataclass(frozen=True)
class Edges:
    """From `starts` to `ends`. An arc has a `radius`, negative if it runs clockwise, and is monotone in x and in y.

    The edges of one of the `loops` follow each other. `labels` are for the caller.
    """

    starts: Floats
    ends: Floats
    centres: Floats
    radii: Floats
    loops: Integers
    labels: Integers

    @classmethod
    def segments(cls, starts: Floats, ends: Floats, loops: Integers | int = 0, labels: Integers | int = 0) -> "Edges":
        zeros = np.zeros(len(starts), dtype=int)
        return cls(starts, ends, np.zeros((len(starts), 2)), np.zeros(len(starts)), zeros + loops, zeros + labels)

    @classmethod
    def circles(cls, centres: Floats, radii: Floats) -> "Edges":
        """A loop for each of `radii`, which is negative to run clockwise. `centres` is one point, or one for each."""
        angles = np.sign(radii)[:, None] * 2 * math.pi * np.arange(ARCS + 1) / ARCS
        centres = np.broadcast_to(centres, (len(radii), 2)).astype(float)
        units = np.stack([np.cos(angles), np.sin(angles)], axis=-1).round(15)
        points, loops = centres[:, None] + np.abs(radii)[:, None, None] * units, np.repeat(np.arange(len(radii)), ARCS)
        return cls(
            points[:, :-1].reshape(-1, 2), points[:, 1:].reshape(-1, 2), centres[loops], radii[loops], loops, 0 * loops
        )

    @classmethod
    def joined(cls, parts: Sequence["Edges"]) -> "Edges":
        """One after another, with their loops numbered apart."""
        parts = [cls.segments(np.empty((0, 2)), np.empty((0, 2))), *parts]
        firsts = np.cumsum([0, *(each.loops.max(initial=-1) + 1 for each in parts)])
        parts = [
            dataclasses.replace(each, loops=each.loops + first) for each, first in zip(parts, firsts, strict=False)
        ]
        return cls(*(np.concatenate([getattr(each, key.name) for each in parts]) for key in dataclasses.fields(cls)))

    def __getitem__(self, chosen: Integers | Mask) -> "Edges":
        return Edges(*(getattr(self, key.name)[chosen] for key in dataclasses.fields(self)))

    def labelled(self, labels: Integers | int) -> "Edges":
        return dataclasses.replace(self, labels=np.zeros(len(self), dtype=int) + labels)

    def rescaled(self, origin: Floats, scale: float) -> "Edges":
        starts, ends, centres = ((each - origin) / scale for each in (self.starts, self.ends, self.centres))
        return Edges(starts, ends, centres, self.radii / scale, self.loops, self.labels)

    def __len__(self) -> int:
        return len(self.starts)

    @cached_property
    def following(self) -> Integers:
        numbers = np.arange(len(self))
        last = np.append(self.loops[1:] != self.loops[:-1], True)
        return np.where(last, np.searchsorted(self.loops, self.loops), numbers + 1)

    @cached_property
    def preceding(self) -> Integers:
        return np.argsort(self.following)

    @cached_property
    def _angles(self) -> tuple[Floats, Floats]:
        """Of each arc's start, and its sweep."""
        first, second = ((each - self.centres) @ [1, 1j] for each in (self.starts, self.ends))
        return np.angle(first), np.angle(second * first.conj())

    @cached_property
    def _chords(self) -> Floats:
        return self.ends - self.starts

    @cached_property
    def lengths(self) -> Floats:
        return np.where(
            self.radii != 0, np.abs(self.radii * self._angles[1]), np.linalg.norm(self.ends - self.starts, axis=1)
        )

    def at(self, which: Integers, t: Floats) -> Floats:
        """The points a share t of the way along the edges `which`."""
        which, t = np.broadcast_arrays(which, t)
        points = np.where(t[..., None] < 1, self.starts[which] + t[..., None] * self._chords[which], self.ends[which])
        if (bent := (self.radii[which] != 0) & (t > 0) & (t < 1)).any():
            arcs = which[bent]
            angle = self._angles[0][arcs] + t[bent] * self._angles[1][arcs]
            points[bent] = self.centres[arcs] + np.abs(self.radii[arcs, None]) * np.c_[np.cos(angle), np.sin(angle)]
        return points

    def middles(self) -> Floats:
        return self.at(np.arange(len(self)), np.array(0.5))

    def drawn(self) -> Floats:
        """As segments (n, 2, 2) for a figure."""
        arcs = self.at(np.flatnonzero(self.radii)[:, None], np.linspace(0, 1, 9))
        chords = np.stack([arcs[:, :-1], arcs[:, 1:]], axis=2).reshape(-1, 2, 2)
        return np.concatenate([np.stack([self.starts, self.ends], axis=1)[self.radii == 0], chords])

    def sample(self, density: float, least: int = 2) -> tuple[Integers, Floats]:
        """Evenly spaced places on every edge, ends included: `density` to a unit length, and at `least` so many."""
        counts = np.maximum(density * self.lengths + 2, least).astype(int)
        which = np.repeat(np.arange(len(self)), counts)
        return which, (np.arange(len(which)) - (np.cumsum(counts) - counts)[which]) / (counts - 1)[which]

    def shares(self, which: Integers, points: Floats) -> Floats:
        """The share of the way along each of the edges `which` that is nearest to its point."""
        chords, (first, sweep) = self._chords[which], (each[which] for each in self._angles)
        along = ((points - self.starts[which]) * chords).sum(axis=-1) / (chords * chords).sum(axis=-1)
        turned = np.angle((points - self.centres[which]) @ [1, 1j] * np.exp(-1j * first))
        return np.clip(np.where(self.radii[which] != 0, turned / np.where(sweep == 0, 1, sweep), along), 0, 1)

    def normals(self, which: Integers, points: Floats) -> Floats:
        """Inward, at points of the edges `which`."""
        along, radii = self._chords[which], self.radii[which][..., None]
        straight = along[..., ::-1] * [-1, 1] / np.linalg.norm(along, axis=-1, keepdims=True)
        return np.where(radii != 0, (self.centres[which] - points) / np.where(radii != 0, radii, 1), straight)

    def crossing(self, which: Integers, axis: int, levels: Floats) -> Floats:
        """The share of the way at which coordinate `axis` has these `levels`, or the nearer end's if it never has."""
        start, end = self.starts[which, axis], self.ends[which, axis]
        levels = np.clip(levels, np.minimum(start, end), np.maximum(start, end))
        for each in (start, end):  # an arc that rounding has put past a tangent would cross it far from its end
            levels = np.where((self.radii[which] != 0) & (np.abs(levels - each) < NEGLIGIBLE_LENGTH), each, levels)
        change = np.where(end == start, 1, end - start)
        first, sweep = (each[which] for each in self._angles)
        offset = levels - self.centres[which, axis]
        other = np.sqrt(np.maximum(self.radii[which] ** 2 - offset**2, 0))
        other *= np.sign(self.starts[which, 1 - axis] + self.ends[which, 1 - axis] - 2 * self.centres[which, 1 - axis])
        turned = np.angle((other + 1j * offset if axis else offset + 1j * other) * np.exp(-1j * first))
        arcs = (self.radii[which] != 0) & (levels != start) & (levels != end)
        return np.clip(np.where(arcs, turned / np.where(sweep == 0, 1, sweep), (levels - start) / change), 0, 1)

    def split(self, which: Integers, t: Floats, shortest: float) -> "Edges":
        """Cut at these places, but for those within `shortest` of an end or of another cut."""
        owners, shares = np.append(np.arange(len(self)), which), np.append(np.zeros(len(self)), t)
        order = np.lexsort((shares, owners))
        owners, shares = owners[order], shares[order]
        first, lengths = np.append(True, owners[1:] != owners[:-1]), self.lengths[owners]
        kept = first | ((np.diff(shares, prepend=0) * lengths > shortest) & ((1 - shares) * lengths > shortest))
        owners, starts = owners[kept], self.at(owners[kept], shares[kept])
        same = np.append(owners[1:] == owners[:-1], False)
        ends = np.where(same[:, None], np.roll(starts, -1, axis=0), self.ends[owners])
        return Edges(starts, ends, self.centres[owners], self.radii[owners], self.loops[owners], self.labels[owners])

    @cached_property
    def end_normals(self) -> tuple[Floats, Floats]:
        """At the end of each edge: its own, and that of the edge which follows."""
        return self.normals(np.arange(len(self)), self.ends), self.normals(self.following, self.ends)

    @cached_property
    def search(self) -> tuple[Floats, Floats]:
        """The table, and the bounds of each block of its rows. There are about as many blocks as rows in one."""
        at_ends = np.add(*self.end_normals)
        table = np.column_stack([self.starts, self.ends, self.centres, self.radii, at_ends[self.preceding], at_ends])
        firsts = np.arange(0, len(self), math.isqrt(len(self)))
        low, high = np.minimum(self.starts, self.ends), np.maximum(self.starts, self.ends)
        return table, np.column_stack([np.minimum.reduceat(low, firsts), np.maximum.reduceat(high, firsts)])

    def nearest(self, points: Floats) -> Nearest:
        """The sign of the distance means something only if the loops are closed."""
        flat = np.array(points, dtype=float, order="C").reshape(-1, 2)
        found = nearest_edges(*self.search, flat).reshape(*points.shape[:-1], 6)
        return Nearest(found[..., 0].astype(int), found[..., 1], found[..., 2:4], found[..., 4:])

    @cached_property
    def boxes(self) -> Floats:
        """The bounds of each, (n, 2, 2)."""
        return np.sort(np.stack([self.starts, self.ends], axis=1), axis=1)

    @cached_property
    def _tree(self) -> shapely.STRtree:
        return shapely.STRtree(shapely.linestrings(self.boxes))

    def near(self, boxes: Floats, margin: float = NEGLIGIBLE_LENGTH) -> Integers:
        """(box, edge) pairs whose bounds meet."""
        return self._tree.query(shapely.linestrings(boxes + np.array([[-margin], [margin]])))

    def pieces(self, boxes: Floats) -> tuple[Integers, Integers, Floats]:
        """The parts of edges in closed boxes (n, 2, 2): the box, the edge, and the shares (from, to) of its length."""
        which, edges = self.near(boxes)
        shares = np.tile([0.0, 1.0], (len(edges), 1))
        for axis in (0, 1):
            ends = np.sort([self.crossing(edges, axis, boxes[which, side, axis]) for side in (0, 1)], axis=0).T
            moving = np.abs(self._chords[edges, axis]) > NEGLIGIBLE_LENGTH
            shares[moving, 0] = np.maximum(shares[moving, 0], ends[moving, 0])
            shares[moving, 1] = np.minimum(shares[moving, 1], ends[moving, 1])
        real = (shares[:, 1] - shares[:, 0]) * self.lengths[edges] > NEGLIGIBLE_LENGTH
        return which[real], edges[real], shares[real]


@inline
def _to_edge(table: Floats, k: int, x: float, y: float) -> tuple[float, float, float, float, float]:
    """The squared distance, the nearest point, and a vector there that points into the domain."""
    ax, ay, bx, by = table[k, _START], table[k, _START + 1], table[k, _END], table[k, _END + 1]
    radius = table[k, _RADIUS]
    if radius == 0:
        t = ((x - ax) * (bx - ax) + (y - ay) * (by - ay)) / ((bx - ax) ** 2 + (by - ay) ** 2)
        within, px, py, nx, ny = 0 < t < 1, ax + t * (bx - ax), ay + t * (by - ay), ay - by, bx - ax
    else:
        cx, cy = table[k, _CENTRE], table[k, _CENTRE + 1]
        u, v = x - cx, y - cy
        within = ((ax - cx) * v - (ay - cy) * u) * radius > 0 and (u * (by - cy) - v * (bx - cx)) * radius > 0
        stretch = abs(radius) / (math.sqrt(u * u + v * v) + 1e-300)
        px, py, nx, ny = cx + stretch * u, cy + stretch * v, -u * radius, -v * radius
    if not within:
        if (x - ax) ** 2 + (y - ay) ** 2 < (x - bx) ** 2 + (y - by) ** 2:
            px, py, nx, ny = ax, ay, table[k, _START_NORMAL], table[k, _START_NORMAL + 1]
        else:
            px, py, nx, ny = bx, by, table[k, _END_NORMAL], table[k, _END_NORMAL + 1]
    return (x - px) ** 2 + (y - py) ** 2, px, py, nx, ny


@inline
def nearest_edge(
    table: Floats, blocks: Floats, x: float, y: float, guess: int
) -> tuple[int, float, float, float, float, float]:
    """The edge, the distance (negative outside), the nearest point, and the unit gradient of the distance.

    A good `guess`, such as the last point's edge, lets nearly every block be skipped.
    """
    size, edge = int(math.sqrt(len(table))), guess
    best = _to_edge(table, edge, x, y)
    for block in range(len(blocks)):
        dx = max(blocks[block, 0] - x, x - blocks[block, 2], 0.0)
        dy = max(blocks[block, 1] - y, y - blocks[block, 3], 0.0)
        if dx * dx + dy * dy <= best[0]:
            for k in range(block * size, min((block + 1) * size, len(table))):
                found = _to_edge(table, k, x, y)
                if found[0] < best[0] or (found[0] == best[0] and k < edge):
                    best, edge = found, k
    square, px, py, nx, ny = best
    # Beside the tip of a slit the normals all but cancel, and what rounding leaves must not put a point outside.
    distance = math.copysign(
        math.sqrt(square), (x - px) * nx + (y - py) * ny + 1e-14 * math.sqrt(square * (nx * nx + ny * ny < 1e-6))
    )
    if square > 1e-20:
        return edge, distance, px, py, (x - px) / distance, (y - py) / distance
    length = math.sqrt(nx * nx + ny * ny)
    return edge, distance, px, py, nx / length, ny / length


@inline
def first_edge(
    table: Floats, blocks: Floats, x: float, y: float, dx: float, dy: float, slack: float
) -> tuple[int, float, float, float, float, float]:
    """Where a step (dx, dy) from inside first leaves the domain: the edge, the share of the step (over 1 if it does
    not), the point, and the outward normal. Edges count as longer by the `slack`, so that nothing slips between two."""
    size, best = int(math.sqrt(len(table))), (0, 2.0, x, y, 0.0, 0.0)
    for block in range(len(blocks)):
        if min(x, x + dx) > blocks[block, 2] + slack or max(x, x + dx) < blocks[block, 0] - slack:
            continue
        if min(y, y + dy) > blocks[block, 3] + slack or max(y, y + dy) < blocks[block, 1] - slack:
            continue
        for k in range(block * size, min((block + 1) * size, len(table))):
            ax, ay, radius = table[k, _START], table[k, _START + 1], table[k, _RADIUS]
            ex, ey = table[k, _END] - ax, table[k, _END + 1] - ay
            length = math.sqrt(ex * ex + ey * ey)
            ex, ey = ex / length, ey / length
            if radius == 0:
                share, nx, ny = ((ax - x) * ey - (ay - y) * ex) / (dx * ey - dy * ex), ey, -ex
            else:
                u, v, square = x - table[k, _CENTRE], y - table[k, _CENTRE + 1], dx * dx + dy * dy
                along = u * dx + v * dy
                root = math.sqrt(along * along - square * (u * u + v * v - radius * radius))
                share = (math.copysign(root, radius) - along) / square
                nx, ny = (u + share * dx) / radius, (v + share * dy) / radius
            px, py = x + share * dx, y + share * dy
            along = (px - ax) * ex + (py - ay) * ey
            ahead = 0 <= share < best[1] and nx * dx + ny * dy > 0 and nx * ey - ny * ex > 0
            if ahead and -slack <= along <= length + slack:
                if radius == 0:
                    px, py = ax + along * ex, ay + along * ey
                best = k, share, px, py, nx, ny
    return best


@kernel("f8[:, ::1](f8[:, ::1], f8[:, ::1], f8[:, ::1])")
def nearest_edges(table: Floats, blocks: Floats, points: Floats) -> Floats:
    """A row of what `nearest_edge` returns for each point."""
    found, edge = np.empty((len(points), 6)), 0
    for k in range(len(points)):
        edge, found[k, 1], found[k, 2], found[k, 3], found[k, 4], found[k, 5] = nearest_edge(
            table, blocks, points[k, 0], points[k, 1], edge
        )
        found[k, 0] = edge
    return found
