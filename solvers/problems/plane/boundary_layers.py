"""Guide curves along the walls and seams at which a strong drift, absorption or anisotropy makes a thin layer.

In such a *layer* u goes as exp(-s / width), at the distance s from the edge. A *guide* is a curve beside the edge that
the first mesh follows. A *seam* is a curve across which the data change their formula. Lengths are local.

*Local* coordinates put the domain into the unit square. A *wall* is a part of the domain's boundary.
A `resolution` has the spacing of the first mesh, and the relative accuracy that is wanted.
"""

import dataclasses
import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import shapely

from solvers.arrays import Floats, Integers, Mask
from solvers.features.layers import THIN, Resolution
from solvers.features.paths import FINEST
from solvers.features.tracing import polylines
from solvers.geometry.edges import Edges
from solvers.problems.plane.equation import PlaneEquation


@dataclass(frozen=True)
class LayerTuning:
    """Where layers are looked for, and how their guides are spaced. All were chosen by trial."""

    # The first guide is this many widths from the edge, and each further one this many times as far as the last.
    first: float = 3.0
    growth: float = 2.5
    # Guides go on until the layer has decayed to the accuracy over this factor, and then for so many more widths.
    accuracy_margin: int = 10
    extra_widths: int = 5
    # A layer gets guides only if its first would be this many times nearer than a thin layer of the data needs.
    thinner: int = 4
    # Edges that turn by less, in radians, share their guides. Others get their own, which cross in the corner.
    smooth_turn: float = 0.5
    # An open guide is extended past each end by this many times its distance, so that it crosses its neighbour.
    overshoot: int = 4
    # The width is found at so many points along an edge, which keep this share of its length from each end.
    points_along: int = 9
    end_margin: float = 0.02
    # The coefficients are taken at this distance from an edge. A layer within so many such distances is spurious.
    beside: float = 2e-8
    least_width_in_besides: int = 5
    # A seam of over this length has a layer if the diffusion along it is this many times that across it.
    shortest_seam: float = 0.02
    anisotropy: int = 400
    # Toward the ends of the seam that layer thins by this factor.
    thinning: float = 1e-3


_TUNING = LayerTuning()


class _Guide(NamedTuple):
    """A `curve`, which may be empty, and its `distance` from the edges that it follows."""

    curve: Edges
    distance: float


def layer_guides(equation: PlaneEquation, seams: Edges, resolution: Resolution) -> tuple[Edges, Floats]:
    """Return the guides for a first mesh of this `resolution`, and seeds where they end inside the domain.

    A seed is a row of x, y and the size of the elements that are wanted there.
    """
    guides = []
    if any(field.constant != 0 for field in [*equation.b, equation.c]):
        walls = equation.domain.edges[equation.boundary.of_edges >= equation.boundary.natural_count]
        guides += _guides(walls, _widths(equation, walls, at_seams=False), resolution)
    if not equation.constant_coefficients:
        for side in (seams, _reversed(seams)):
            guides += _guides(side, _widths(equation, side, at_seams=True), resolution)

    rows = []
    for curve, distance in guides:
        if len(curve) and (curve.starts[0] != curve.ends[-1]).any():
            rows += [[*curve.starts[0], distance], [*curve.ends[-1], distance]]
    seeds = np.reshape(rows, (-1, 3))
    return Edges.joined([guide.curve for guide in guides]), seeds[equation.domain.distance(seeds[:, :2]) > 0]


def _reversed(edges: Edges) -> Edges:
    """Return the same curves, run the other way."""
    backward = edges[np.arange(len(edges))[::-1]]
    return dataclasses.replace(backward, starts=backward.ends, ends=backward.starts, radii=-backward.radii)


def _guides(edges: Edges, widths: Floats, resolution: Resolution) -> list[_Guide]:
    """Return the guides on the left of the edges, whose layers have these `widths`, (edges, points along each)."""
    is_thin = _TUNING.first * widths.min(axis=1) < THIN * resolution.spacing / _TUNING.thinner
    if not is_thin.any():
        return []
    widths_to_decay = _TUNING.extra_widths - math.log(resolution.accuracy / _TUNING.accuracy_margin)
    guides = []
    for chain in _smooth_chains(edges, is_thin):
        nearest = max(_TUNING.first * widths[chain].min(), FINEST)
        farthest = min(widths_to_decay * widths[chain].max(), resolution.spacing / 2 / _TUNING.growth)
        count = 1 + max(math.ceil(math.log(farthest / nearest, _TUNING.growth)), 0)
        distances = nearest * _TUNING.growth ** np.arange(count)
        guides += [_Guide(_offset(edges[chain], distance), distance) for distance in distances]
    return guides


def _smooth_chains(edges: Edges, chosen: Mask) -> list[Integers]:
    """Group the `chosen` edges into runs in which each goes on from the last, with the same radius and little turn."""
    numbers = np.arange(len(edges))
    normals_before = edges.normals(numbers, edges.ends)[:-1]
    normals_after = edges.normals(numbers, edges.starts)[1:]
    is_joined = (edges.ends[:-1] == edges.starts[1:]).all(axis=1)
    is_smooth = (normals_before * normals_after).sum(axis=1) > math.cos(_TUNING.smooth_turn)
    goes_on = chosen[:-1] & chosen[1:] & is_joined & is_smooth & (np.diff(edges.radii) == 0)
    chains = np.split(numbers, np.flatnonzero(~goes_on) + 1)
    return [chain for chain in chains if chosen[chain[0]]]


def _widths(equation: PlaneEquation, edges: Edges, at_seams: bool) -> Floats:
    """Return the width of the layer on the left of each edge, at some points along it: (edges, points).

    For the normal n to the left, l = 1 / width solves  (n . a n) l^2 - (b . n) l - decay = 0.  The decay is that of
    c < 0, plus the speed along the edge: a layer that the drift follows grows only until it has crossed the domain.
    The width is infinite where there is no layer.
    """
    numbers = np.arange(len(edges))[:, None]
    shares = np.linspace(_TUNING.end_margin, 1 - _TUNING.end_margin, _TUNING.points_along)
    points = edges.at(numbers, shares)
    normals = edges.normals(numbers, points)
    nx, ny = np.moveaxis(normals, -1, 0)
    beside = equation.frame.physical(points + _TUNING.beside * normals)
    a11, a12 = (entry(beside) for entry in equation.a[0])
    a22 = equation.a[1][1](beside)
    b1, b2 = (component(beside) for component in equation.b)
    scale = equation.frame.scale

    with np.errstate(all="ignore"):
        diffusion_across = a11 * nx * nx + 2 * a12 * nx * ny + a22 * ny * ny
        speed_across = (b1 * nx + b2 * ny) * scale
        speed_along = np.abs(b1 * ny - b2 * nx) * scale
        decay = np.maximum(-equation.c(beside), 0) * scale**2 + speed_along
        widths = 2 * diffusion_across / (speed_across + np.sqrt(speed_across**2 + 4 * diffusion_across * decay))
        if at_seams:
            anisotropy = (a11 * a22 - a12**2) / diffusion_across**2
            widths = np.fmin(widths, _anisotropic_widths(anisotropy, edges.lengths[numbers]))
    # A drift that is infinite on the edge, as 1 / r is, gives a width like the distance that it is taken at.
    return np.where(widths > _TUNING.least_width_in_besides * _TUNING.beside, widths, np.inf)


def _anisotropic_widths(anisotropy: Floats, lengths: Floats) -> Floats:
    """Return the widths, (seams, points), at which diffusion across a seam is as strong as that along its length.

    `anisotropy` is the ratio of the diffusion along to that across. `lengths` are (seams, 1). The widths of each seam
    run from that near its ends to that in its middle, as only their range is used.
    """
    has_layer = (anisotropy > _TUNING.anisotropy) & (lengths > _TUNING.shortest_seam)
    widths = np.where(has_layer, lengths / np.sqrt(anisotropy), np.inf)
    return widths * np.geomspace(_TUNING.thinning, 1, _TUNING.points_along)


def _offset(chain: Edges, distance: float) -> Edges:
    """Return the curve at this `distance` to the left of a chain of edges. It reaches past the chain's two ends.

    Arcs give a whole circle, or nothing if the distance is beyond their centre.
    """
    if chain.radii[0]:
        radius = chain.radii[0] - distance
        is_past_centre = radius * chain.radii[0] <= 0
        return Edges.circles(chain.centres[0], np.array([] if is_past_centre else [abs(radius)]))
    corners = np.vstack([chain.starts, chain.ends[-1]])
    if (corners[0] != corners[-1]).any():
        for end, inner in ((0, 1), (-1, -2)):
            outward = corners[end] - corners[inner]
            corners[end] += _TUNING.overshoot * distance * outward / math.dist(corners[end], corners[inner])
    return polylines(shapely.offset_curve(shapely.linestrings(corners), distance, join_style="mitre"))
