"""Independent solves of problems made of rectangles: scikit-fem, on a tensor mesh that is graded toward every line."""

from collections.abc import Callable, Sequence
from itertools import pairwise
from typing import Any

import numpy as np
import skfem

from solvers.arrays import Floats


def tensor_solve(
    lines: Sequence[Sequence[float]],
    data: Callable[[Floats, Floats], Any],
    walls: Callable[[Floats, Floats], Any],
    order: int = 3,
    levels: int = 7,
) -> tuple[Floats, Floats, Callable[[Callable[[Floats, Floats], Any]], float]]:
    """Of d/dx(p u_x) + d/dy(q u_y) = f, with (p, q, f) from `data`, and (coefficient, value) of a Robin condition from
    `walls`. Returns the vertices (2, n), u there, and the flux out through the walls where a condition holds."""
    near = 0.25 ** np.arange(levels, 0, -1)
    shares = np.concatenate([[0], near, [0.5], 1 - near[::-1]])
    axes = (np.append([low + shares * (high - low) for low, high in pairwise(each)], each[-1]) for each in lines)
    mesh, element = skfem.MeshTri.init_tensor(*axes), getattr(skfem, f"ElementTriP{order}")()
    inner, outer = skfem.Basis(mesh, element), skfem.FacetBasis(mesh, element)
    (p, q, f), (kappa, value) = data(*inner.global_coordinates()), walls(*outer.global_coordinates())
    matrix = skfem.BilinearForm(lambda u, v, _: p * u.grad[0] * v.grad[0] + q * u.grad[1] * v.grad[1]).assemble(inner)
    matrix += skfem.BilinearForm(lambda u, v, _: kappa * u * v).assemble(outer)
    load = skfem.LinearForm(lambda v, _: value * v).assemble(outer) - skfem.LinearForm(lambda v, _: f * v).assemble(
        inner
    )
    u = skfem.solve(matrix, load)

    def flux(where: Callable[[Floats, Floats], Any]) -> float:
        return float(skfem.Functional(lambda w: where(*w.x) * (value - kappa * w.u)).assemble(outer, u=u))

    return mesh.p, u[inner.nodal_dofs[0]], flux


def roof(order: int = 3, levels: int = 7) -> tuple[Floats, Floats, float]:
    """The example of that name: the vertices, u there, and the heat flow."""

    def data(x: Floats, y: Floats) -> Any:
        profile = (y < 0.0015) | (x < 0.0015) | ((x < 0.015) & (y > 0.035))
        k = np.select([y > 0.0415, (x < 0.015) & (y > 0.0365), profile], [1.15, 0.12, 230], 0.029)
        return k, k, 0

    def walls(_: Floats, y: Floats) -> Any:
        return (y < 1e-12) / 0.11 + (y > 0.0475 - 1e-12) / 0.06, (y < 1e-12) * 20 / 0.11

    lines = [0, 0.0015, 0.015, 0.1, 0.5], [0, 0.0015, 0.035, 0.0365, 0.0415, 0.0475]
    points, u, flux = tensor_solve(lines, data, walls, order, levels)
    return points, u, flux(lambda _, y: y < 1e-12)
