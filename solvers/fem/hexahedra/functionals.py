"""A box's part in the user's outputs."""

from collections.abc import Iterator

import numpy as np

from solvers.arrays import Floats, Mask
from solvers.expressions.expression import Expression
from solvers.fem.hexahedra.forms import BoxForm, Face
from solvers.fem.hexahedra.lines import along, face_of, transformed


def integral(form: BoxForm, u: Floats, integrand: Expression) -> float:
    values, *slopes = (
        transformed([each.slopes if k == axis else each.values for k, each in enumerate(form.lines)], u)
        for axis in range(-1, 3)
    )
    variables = dict(zip("xyz", np.ix_(*(each.points for each in form.lines)), strict=True))
    variables |= {"u": values + form.offset, **dict(zip(("ux", "uy", "uz"), slopes, strict=True))}
    found = np.broadcast_to(integrand.evaluate(variables), values.shape)
    return transformed([each.weights[None] for each in form.lines], found).item()


def _walls(form: BoxForm, part: Mask | None, dirichlet: bool) -> Iterator[Face]:
    """Those of one kind that are in a `part` of the boundary, or in any."""
    chosen = (face for face in form.entries if part is None or part[form.number, *face])
    return (face for face in chosen if form.layout.dirichlet[form.number, *face] == dirichlet)


def dirichlet_areas(form: BoxForm, part: Mask | None) -> Floats:
    """The integral of each basis function over the Dirichlet walls in a part."""
    found = np.zeros(form.shape)
    for face in _walls(form, part, True):
        found[face_of(*face)] += form.areas(face[0])
    return found


def flux(form: BoxForm, u: Floats, part: Mask) -> tuple[float, Floats]:
    """Out through a part of the boundary, as the gradient gives it on Dirichlet walls. And at each node, what the
    residual of the weak form has beyond that on all such walls.

    That rest is to be shared out by area. Then the parts add up to the source, on any mesh.
    """
    found, rest = 0.0, form.apply(u) - form.load
    for face in _walls(form, part, False):
        found += (form.wall_load(face) - form.robin.get(face, 0) * form.areas(face[0]) * u[face_of(*face)]).sum()
    for axis, end in _walls(form, None, True):
        side = face_of(axis, end)
        slopes = [
            along(each.node_slopes[[-end]], u, k) if k == axis else along(each.node_slopes, u[side], k)
            for k, each in enumerate(form.lines)
        ]
        direct = (
            (2 * end - 1)
            * form.areas(axis)
            * sum(each[side] * slope for each, slope in zip(form.a[axis], slopes, strict=True))
        )
        rest[side] -= direct
        found += direct.sum() * part[form.number, axis, end]
    return float(found), rest
