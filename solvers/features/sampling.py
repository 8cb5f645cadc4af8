"""Find narrow features and jumps from samples alone, for data that are Python functions and so have no formula.

A feature is *narrow* if the data change too quickly there for the samples to resolve them.
An *edge* is one segment or arc.
A place on an edge is given by its *share*: the part of the edge's length that comes before it, from 0 to 1.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import reduce

import numpy as np

from solvers.arrays import Floats, Integers, Mask
from solvers.geometry.edges import Edges


@dataclass(frozen=True)
class _Sampling:
    """What counts as a narrow feature or a jump. The values were chosen by trial, where no reason is given."""

    # Differences of this order are small where the grid resolves the data. It is even, so that they have a centre.
    order: int = 6
    # A feature is narrow if those differences exceed this share of the range of the samples that they use.
    narrow: float = 3e-3
    # Differences under this share of the largest value are taken for rounding, which they magnify by up to 2 ** order.
    rounding: float = 1e-12
    # To locate a jump, a segment is cut into so many parts, and one is kept,
    zoom_parts: int = 16
    # so many times over. That leaves 1e-12 of its length.
    zooms: int = 10
    # A jump keeps more than this share of its height over the last two zooms. A square root's cusp keeps 1 / 16.
    persistence: float = 0.7
    # A jump under this share of the largest value is passed over.
    least_jump: float = 1e-9
    # Each edge gets so many samples at least, so that an uneven step can stand out from its neighbours.
    fewest_samples: int = 5
    # Only so many of the most uneven steps are examined, to bound the calls of the user's function.
    most_jumps: int = 1000


_SAMPLING = _Sampling()
ORDER = _SAMPLING.order
NARROW = _SAMPLING.narrow


def narrow_features(values: Floats, floor: float, threshold: float = NARROW) -> Mask:
    """Mark the points of a uniform grid at which the data change too quickly for it.

    `values` are NaN outside the domain. A point is marked if, along some axis, the difference of order ORDER about it
    exceeds both `floor` and `threshold` times the range of the values that the difference uses.
    """
    is_narrow = np.zeros(values.shape, dtype=bool)
    floor = max(floor, _SAMPLING.rounding * np.fmax.reduce(np.abs(values), axis=None, initial=0))
    for axis in range(values.ndim):
        lines = np.moveaxis(values, axis, 0)
        differences = np.abs(np.diff(lines, ORDER, axis=0))
        is_large = differences > floor
        if is_large.any():
            stencil = [lines[shift : len(differences) + shift] for shift in range(ORDER + 1)]
            ranges = reduce(np.maximum, stencil) - reduce(np.minimum, stencil)
            is_large[is_large] = differences[is_large] > threshold * ranges[is_large]
            np.moveaxis(is_narrow, axis, 0)[ORDER // 2 : -ORDER // 2] |= is_large
    return is_narrow


def isolated(values: Floats, chosen: Mask) -> Mask:
    """Return, for each `chosen` point of a plane grid of `values`, whether it stands out from a whole ring round it.

    Quadrature can step over such a spot far more easily than over a curve.
    """
    reach = ORDER // 2
    on_ring = np.ones((ORDER + 1, ORDER + 1), dtype=bool)
    on_ring[1:-1, 1:-1] = False
    ring_i, ring_j = np.nonzero(on_ring)
    i, j = np.nonzero(chosen)
    padded = np.pad(values, reach, constant_values=np.nan)  # in which the ring about (i, j) has its corner at (i, j)
    rings = padded[i[:, None] + ring_i, j[:, None] + ring_j]
    low = np.fmin.reduce(rings, axis=1)
    high = np.fmax.reduce(rings, axis=1)
    return np.maximum(values[chosen] - high, low - values[chosen]) > high - low


def narrow_down(function: Callable[[Floats], Floats], starts: Floats, ends: Floats) -> tuple[Floats, Floats]:
    """Zoom in on the place where `function` changes most unevenly, on each of n segments from `starts` to `ends`.

    `starts` and `ends` are (n,) numbers or (n, d) points. `function` takes q places on each segment, (n, q) or
    (n, q, d), and returns (n, q) values. Return the place found on each segment, and the height of the jump there.
    The height is 0 where there is no jump, or only a cusp, as of a square root.
    """
    if not len(starts):
        return starts, np.zeros(0)
    segments = np.arange(len(starts))
    heights = []
    for _ in range(_SAMPLING.zooms):
        points = np.linspace(starts, ends, _SAMPLING.zoom_parts + 1, axis=1)
        changes = np.diff(np.nan_to_num(function(points)), axis=1)
        unevenness = np.abs(changes - np.median(changes, axis=1, keepdims=True))
        worst = unevenness.argmax(axis=1)
        starts = points[segments, worst]
        ends = points[segments, worst + 1]
        heights.append(unevenness[segments, worst])
    *_, two_zooms_ago, _, last = heights
    return starts, np.where(last > _SAMPLING.persistence * two_zooms_ago, last, 0)


def sampled_jumps(function: Callable[[Floats], Floats], edges: Edges, density: float) -> tuple[Integers, Floats]:
    """Find where a `function` of (..., 2) points jumps along the `edges`, from `density` samples to a unit length.

    Return the numbers of the edges, and the shares of their length.
    """
    which, shares = edges.sample(density, _SAMPLING.fewest_samples)
    values = np.nan_to_num(function(edges.at(which, shares)))
    floor = _SAMPLING.least_jump * np.abs(values).max()

    # A step from one sample to the next is uneven if its change differs from that of both neighbouring steps.
    on_one_edge = np.diff(which) == 0
    changes = np.where(on_one_edge, np.diff(values), 0)
    unevenness = np.minimum(np.abs(changes - np.roll(changes, 1)), np.abs(changes - np.roll(changes, -1)))
    unevenness[~on_one_edge] = 0
    count = min(np.count_nonzero(unevenness > floor), _SAMPLING.most_jumps)
    steps = np.argsort(-unevenness)[:count]
    step_edges = which[steps]

    def along_edges(t: Floats) -> Floats:
        return function(edges.at(step_edges[:, None], t))

    places, heights = narrow_down(along_edges, shares[steps], shares[steps + 1])
    is_jump = heights > floor
    return step_edges[is_jump], places[is_jump]
