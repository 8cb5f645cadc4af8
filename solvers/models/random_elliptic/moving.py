"""Narrow features of the data whose place depends on the random parameters.

One mesh serves all samples, so it cannot follow such a feature, and must be fine enough for it everywhere. To find one,
each formula is searched at a few values of the parameters. A feature *moves* if it is found at one value, and nothing
like it is found near that place at another. Lengths are local, so the domain has about unit size.

A *spot* is a narrow peak of a formula, and a *layer* is a thin strip between two curves along which it changes. The
resolution's *spacing* is the width of the mesh's squares.
"""

from dataclasses import dataclass
from itertools import permutations
from typing import NamedTuple

import numpy as np

from solvers.arrays import Floats, Mask
from solvers.expressions.expression import Expression, substitute
from solvers.features.layers import Resolution, outermost_ridges, ridge_guides
from solvers.features.seams import SeamFinder
from solvers.features.spots import SpotFinder
from solvers.features.tracing import Untraceable
from solvers.geometry.boxes import grid_boxes
from solvers.geometry.edges import Edges
from solvers.geometry.meshing.arrangement import inside
from solvers.problems.plane.equation import PlaneEquation
from solvers.problems.random.equation import RandomEquation
from solvers.problems.random.forms import values_at


@dataclass(frozen=True)
class MovingPolicy:
    """The tuning of the search for features that move. The values were chosen by trial."""

    # The values of the inputs that are tried, in standard deviations: the typical one, a usual one, and two rare ones.
    # None is round, so that no term of the data vanishes by chance.
    tried_deviations: tuple[float, ...] = (0.4871, -0.93, 2.71, -2.63)
    # A feature stays if another lies within so many of its widths, and is at most so many times as wide.
    same_within_widths: float = 3.0
    # Only so many of the nearest features, or pieces of curves, are compared.
    neighbours: int = 12
    # The accuracy to which a curve is traced. Two curves that are under `least_gap` apart are one.
    tracing_accuracy: float = 1e-6
    least_gap: float = 1e-5
    # Another piece of a curve lies across a layer if the direction to it has this cosine with the normal: about 45°.
    across_cosine: float = 0.7
    # The width of a spot, over the size of the element that `ridge_guides` and `SpotFinder` ask for there.
    width_per_ridge_seed: float = 2.0
    width_per_spot_element: float = 0.25


MOVING = MovingPolicy()


class MovingFeature(NamedTuple):
    """A feature's `width`, and the `key` of the case's entry that has it."""

    width: float
    key: str


class _Features(NamedTuple):
    centres: Floats  # (n, 2)
    widths: Floats

    @classmethod
    def from_spots(cls, spots: Floats, width_per_size: float) -> "_Features":
        """Convert rows of x, y and the size of an element."""
        return cls(spots[:, :2], width_per_size * spots[:, 2])


def narrowest_moving(random: RandomEquation, resolution: Resolution) -> MovingFeature | None:
    """Return the narrowest feature that moves, or None if there is none below the resolution's spacing."""
    narrowest = None
    for field in random.data:
        variables = field.expression.variables
        if not (variables & {"x", "y"} and variables & random.inputs.parameters.keys()):
            continue
        trials = []
        for deviations in MOVING.tried_deviations:
            expression = substitute(field.expression, values_at(random.inputs, deviations))
            trials.append(_narrow_features(expression, random.typical, resolution))
        for features, other_features in permutations(trials, 2):
            moving_widths = features.widths[~_stay(features, other_features)]
            if len(moving_widths) and (narrowest is None or moving_widths.min() < narrowest.width):
                narrowest = MovingFeature(moving_widths.min(), field.key)
    return narrowest


def _stay(features: _Features, others: _Features) -> Mask:
    """Return whether each feature has one of the others near it, which is not much wider."""
    from scipy.spatial import KDTree

    if not len(features.widths) or not len(others.widths):
        return np.zeros(len(features.widths), dtype=bool)
    count = min(len(others.widths), MOVING.neighbours)
    distances, nearest = KDTree(others.centres).query(features.centres, list(range(1, count + 1)))
    limits = MOVING.same_within_widths * features.widths[:, None]
    return ((distances <= limits) & (others.widths[nearest] <= limits)).any(axis=1)


def _narrow_features(expression: Expression, equation: PlaneEquation, resolution: Resolution) -> _Features:
    """Return the spots, small circles and layers of a formula of x and y that are narrower than the spacing.

    A place that is too fine to trace is returned as the only feature, with the width zero.
    """
    domain = equation.domain
    frame = equation.frame
    seam_finder = SeamFinder(domain, frame, MOVING.tracing_accuracy)
    spot_finder = SpotFinder(expression, domain, frame, 0, False)
    parts = [_Features(np.empty((0, 2)), np.empty(0))]
    try:
        seam_finder.add(expression)
        for profile, ridge in outermost_ridges(expression):
            guides, seeds = ridge_guides(profile, ridge, frame, resolution, False)
            seam_finder.curves.append(guides)
            parts.append(_Features.from_spots(seeds, MOVING.width_per_ridge_seed))
        if spot_finder.needed:
            divisions = np.ceil(domain.bounds[1] / resolution.spacing).astype(int)
            spots = spot_finder.spots(grid_boxes(domain.bounds[None], divisions)[0])
            parts.append(_Features.from_spots(spots, MOVING.width_per_spot_element))
    except Untraceable as error:
        return _Features(np.array([error.args[0]]), np.zeros(1))

    curves = inside(Edges.joined(seam_finder.curves), domain)
    if len(curves) > 1:
        arcs = curves[curves.radii != 0]
        parts.append(_layers(curves))
        parts.append(_Features(arcs.centres, 2 * np.abs(arcs.radii)))
    centres = np.concatenate([part.centres for part in parts])
    widths = np.concatenate([part.widths for part in parts])
    is_narrow = widths < resolution.spacing
    return _Features(centres[is_narrow], widths[is_narrow])


def _layers(curves: Edges) -> _Features:
    """Return the middle of each piece of the curves, with the gap to the nearest piece across from it, or infinity."""
    from scipy.spatial import KDTree

    middles = curves.middles()
    count = min(len(curves), MOVING.neighbours)
    _, nearest = KDTree(middles).query(middles, list(range(2, count + 1)))  # the very nearest is the piece itself
    offsets = middles[nearest] - middles[:, None]
    normals = curves.normals(np.arange(len(curves)), middles)
    gaps = np.abs(np.einsum("nkd,nd->nk", offsets, normals))
    is_across = gaps > MOVING.across_cosine * np.linalg.norm(offsets, axis=2) + MOVING.least_gap
    return _Features(middles, np.where(is_across, gaps, np.inf).min(axis=1))
