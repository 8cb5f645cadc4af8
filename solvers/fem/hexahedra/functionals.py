"""One box's part in the user's outputs: integrals over it, and fluxes through its walls.

A function u is a tensor of the values at the box's nodes, less the offset. A *part* of the boundary is a mask
(cells, 3, 2) over the low and the high face of each cell along each axis.

- A *box* is one subdomain of a solid: a cell of a grid. Its mesh is the product of three *lines* of 1D elements.
- A *wall* is a part of the domain's boundary.
- The *offset* is a constant, a typical value of u. The subdomains solve for u less that.
"""

from typing import NamedTuple

import numpy as np

from solvers.arrays import Floats, Mask
from solvers.fem.hexahedra.forms import BoxForm
from solvers.fem.hexahedra.lines import along, face_of, transformed
from solvers.fem.hexahedra.products import Face
from solvers.fem.spaces import integrand_values
from solvers.problems.fields import Field


class WallFlux(NamedTuple):
    """The flux out of one box through a part of the boundary, before its neighbours have been heard.

    Attributes:
        direct: The flux as the conditions give it on Neumann and Robin walls, and the gradient on Dirichlet walls.
        rest: At each node, what the residual of the weak form has beyond the gradient's flux through all Dirichlet
            walls. Once this is shared out among those walls by area, the parts add up to the source on any mesh.
    """

    direct: float
    rest: Floats


def integral(form: BoxForm, u: Floats, integrand: Field) -> float:
    """Return the integral over the box of an expression in x, y, z, u, ux, uy and uz, by Gauss's rule."""
    points = [line.points for line in form.lines]
    variables = dict(zip("xyz", np.ix_(*points), strict=True))
    variables["u"] = transformed([line.values for line in form.lines], u) + form.offset
    for axis, name in enumerate(("ux", "uy", "uz")):
        if name in integrand.expression.variables:
            matrices = [line.values for line in form.lines]
            matrices[axis] = form.lines[axis].slopes
            variables[name] = transformed(matrices, u)

    def describe(index: int) -> str:
        indices = np.unravel_index(index, variables["u"].shape)
        return form.layout.grid.describe(np.array([places[k] for places, k in zip(points, indices, strict=True)]))

    values = integrand_values(integrand, variables, describe)
    return transformed([line.weights[None] for line in form.lines], values).item()


def dirichlet_areas(form: BoxForm, part: Mask | None = None) -> Floats:
    """Return the integral of each basis function over the box's Dirichlet walls, or over those in a `part`."""
    areas = np.zeros(form.shape)
    for face in _dirichlet_walls(form):
        if part is None or part[form.number, *face]:
            areas[face_of(*face)] += form.areas(face[0])
    return areas


def flux(form: BoxForm, u: Floats, part: Mask) -> WallFlux:
    """Return the flux n . (a grad u) out of the box through a `part` of the boundary."""
    dirichlet_walls = _dirichlet_walls(form)
    direct = 0.0
    for face in form.entries:
        if face not in dirichlet_walls and part[form.number, *face]:
            absorbed = form.robin.get(face, 0) * form.areas(face[0]) * u[face_of(*face)]
            direct += (form.wall_load(face) - absorbed).sum()
    rest = form.apply(u) - form.load
    for face in dirichlet_walls:
        by_node = _gradient_flux(form, u, face)
        rest[face_of(*face)] -= by_node
        if part[form.number, *face]:
            direct += by_node.sum()
    return WallFlux(float(direct), rest)


def _dirichlet_walls(form: BoxForm) -> list[Face]:
    return [face for face in form.entries if form.layout.dirichlet[form.number, *face]]


def _gradient_flux(form: BoxForm, u: Floats, face: Face) -> Floats:
    """Return the integral over a `face` of n . (a grad u) times the basis function of each node on it."""
    axis, end = face
    on_face = face_of(axis, end)
    conormal = np.zeros(u[on_face].shape)
    for direction, (line, diffusion) in enumerate(zip(form.lines, form.a[axis], strict=True)):
        if direction == axis:
            slope = along(line.node_slopes[[-1 if end else 0]], u, direction)
        else:
            slope = along(line.node_slopes, u[on_face], direction)
        conormal += diffusion[on_face] * slope
    outward = 1 if end else -1
    return outward * form.areas(axis) * conormal
