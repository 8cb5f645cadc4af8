"""Open the slits of a boundary by a negligible distance.

A *slit* is where the boundary runs along a line and back. Its two *faces* coincide, and it ends at a *tip*. Once the
faces are moved apart, every point lies on one side or the other, and each face can have data of its own.
"""

from dataclasses import dataclass

import numpy as np
import shapely

from solvers.arrays import Floats, Mask
from solvers.geometry.edges import Edges
from solvers.geometry.vectors import cross, length_of

# Each face moves by this share of the domain's size. That is 20 times the distance at which two points are merged.
OPENING = 2e-9


@dataclass(frozen=True)
class _SlitRules:
    """How slits are recognised, and the shape that they are opened to."""

    # Two faces coincide if they are within this share of the domain's size: some 5,000 roundings.
    coincident: float = 1e-12
    # Two edges run in opposite ways if their directions differ from that by less than this angle. Over the whole
    # domain they then part by less than the opening.
    opposite: float = 1e-9
    # An opened slit tapers to its tip over this share of its last edge. Chosen by trial.
    taper: float = 1e-3
    # Where the sine of the turn at a corner is below this, the corner is moved as a point of a straight edge, since
    # the intersection of the two shifted edges could be far away. Chosen by trial.
    least_turn: float = 1e-3


_RULES = _SlitRules()


def open_slits(edges: Edges, size: float) -> Edges:
    """Return the closed loops `edges`, round a domain of this `size`, with the faces of each slit moved apart."""
    into_tips = np.flatnonzero(_ends_at_tip(edges))
    if not len(into_tips):
        return edges
    out_of_tips = edges.following[into_tips]
    shares = np.repeat([1 - _RULES.taper, _RULES.taper], len(into_tips))
    edges = edges.split(np.append(into_tips, out_of_tips), shares, shortest=0)
    shifts = np.where(_is_face(edges, _RULES.coincident * size), OPENING * size, 0.0)
    return edges.with_ends(edges.ends + _corner_moves(edges, shifts))


def _corner_moves(edges: Edges, shifts: Floats) -> Floats:
    """Return how to move the end of each edge, (n, 2), so that each edge shifts inward by its one of `shifts`.

    At a corner between edges with the normals n1 and n2, the move m solves n1 . m = shift1 and n2 . m = shift2.
    Tips stay where they are.
    """
    before, after = edges.end_normals
    both_shifts = np.column_stack([shifts, shifts[edges.following]])
    moves = (before + after) / 2 * both_shifts.min(axis=1, keepdims=True)
    moves[_ends_at_tip(edges)] = 0
    turns = np.abs(cross(before, after)) > _RULES.least_turn
    normals = np.stack([before, after], axis=1)
    moves[turns] = np.linalg.solve(normals[turns], both_shifts[turns, :, None])[..., 0]
    return moves


def _ends_at_tip(edges: Edges) -> Mask:
    """Return whether the boundary turns right back at the end of each edge."""
    before, after = edges.end_normals
    return length_of(before + after) < _RULES.opposite


def _is_face(edges: Edges, distance: float) -> Mask:
    """Return whether each edge is a segment whose middle is within `distance` of one that runs the opposite way."""
    straight = np.flatnonzero(edges.radii == 0)
    starts = edges.starts[straight]
    ends = edges.ends[straight]
    middles = (starts + ends) / 2
    around_middles = shapely.box(*(middles - distance).T, *(middles + distance).T)
    tree = shapely.STRtree(shapely.linestrings(np.stack([starts, ends], axis=1)))
    ones, others = tree.query(around_middles, "intersects")

    directions = (ends - starts) / edges.lengths[straight, None]
    are_opposite = length_of(directions[ones] + directions[others]) < _RULES.opposite
    is_face = np.zeros(len(edges), dtype=bool)
    is_face[straight[ones[are_opposite]]] = True
    return is_face
