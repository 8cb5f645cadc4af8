"""Narrow features of the data whose place depends on the inputs. No mesh can follow them, so all of it must be fine."""

import numpy as np

from solvers.arrays import Floats
from solvers.expressions.expression import Expression, substitute
from solvers.features.layers import Resolution, outermost_ridges, ridge_guides
from solvers.features.seams import SeamFinder
from solvers.features.spots import SpotFinder
from solvers.features.tracing import Untraceable
from solvers.geometry.boxes import grid_boxes
from solvers.geometry.edges import Edges
from solvers.geometry.meshing.arrangement import inside
from solvers.problems.equation import Equation
from solvers.problems.fields import Field
from solvers.problems.random.equation import RandomEquation, values_at

_TRIED = 0.4871, -0.93, 2.71, -2.63  # values of the inputs, in standard deviations
_DEVIATION = 1e-6  # of a traced seam
_NEIGHBOURS = 12


def narrowest_moving(random: RandomEquation, resolution: Resolution) -> tuple[float, Field | None]:
    """The width of the narrowest such feature, in local lengths, and the entry that has it."""
    from scipy.spatial import KDTree

    least, culprit = np.inf, None
    for field in random.data:
        if not (
            field.expression.variables & {"x", "y"} and field.expression.variables & random.inputs.parameters.keys()
        ):
            continue
        tried = [substitute(field.expression, values_at(random.inputs, each)) for each in _TRIED]
        found = [_features(each, random.typical, resolution) for each in tried]
        for ours, theirs in ((one, other) for one in found for other in found if one is not other and len(one)):
            stays = np.zeros(len(ours), dtype=bool)
            if len(theirs):
                distances, near = KDTree(theirs[:, :2]).query(
                    ours[:, :2], [*range(1, min(len(theirs), _NEIGHBOURS) + 1)]
                )
                stays = ((distances <= 3 * ours[:, 2:]) & (theirs[near, 2] <= 3 * ours[:, 2:])).any(axis=1)
            if (width := ours[~stays, 2].min(initial=np.inf)) < least:
                least, culprit = width, field
    return least, culprit


def _features(expression: Expression, equation: Equation, resolution: Resolution) -> Floats:
    """Rows of x, y and a width: for spots, small circles, and the layers between two curves."""
    from scipy.spatial import KDTree

    domain, frame, rows = equation.domain, equation.frame, [np.empty((0, 3))]
    seams, spots = SeamFinder(domain, frame, _DEVIATION), SpotFinder(expression, domain, frame, 0, False)
    try:
        seams.add(expression)
        for profile, ridge in outermost_ridges(expression):
            guides, seeds = ridge_guides(profile, ridge, frame, resolution, False)
            seams.curves.append(guides)
            rows.append(seeds * [1, 1, 2])
        if spots.needed:
            divisions = np.ceil(domain.bounds[1] / resolution.spacing).astype(int)
            rows.append(spots.spots(grid_boxes(domain.bounds[None], divisions)[0]) / [1, 1, 4])
    except Untraceable as error:
        return np.array([[*error.args[0], 0]])
    if len(curves := inside(Edges.joined(seams.curves), domain)) > 1:
        middles, arcs = curves.middles(), curves[curves.radii != 0]
        near = KDTree(middles).query(middles, [*range(2, min(len(curves), _NEIGHBOURS) + 1)])[1]
        offsets = middles[near] - middles[:, None]
        across = np.abs(np.einsum("nkd,nd->nk", offsets, curves.normals(np.arange(len(curves)), middles)))
        gaps = np.where(across > 0.7 * np.linalg.norm(offsets, axis=2) + 10 * _DEVIATION, across, np.inf)
        rows += [np.c_[middles, gaps.min(axis=1)], np.c_[arcs.centres, 2 * np.abs(arcs.radii)]]
    found = np.concatenate(rows)
    return found[found[:, 2] < resolution.spacing]
