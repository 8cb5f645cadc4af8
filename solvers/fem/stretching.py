"""Stretched elements, for a point where u goes as so low a power of the distance that no grading suffices.

Let rho be the share of the way from that corner of a triangle to the opposite edge. Along each ray from the corner, the
basis functions of a *stretched* element are polynomials in rho^(1 / m), and not in rho. The *stretch* m is chosen to
make the singular term of u a polynomial. So a basis function at the reference point p is the plain one at the
*warped* point

    w(p) = corner + rho^(1 / m - 1) (p - corner).

Only the diffusion term of the weak form is integrated with this warp. The other terms are integrated as in a plain
element, and count in full as errors of quadrature, so refinement makes them small.

Throughout, `stretches` (..., 3) hold a number for each corner of an element: m at the singular one, and else 1.
"""

from functools import cache
from typing import NamedTuple

import numpy as np

from solvers.arrays import Floats
from solvers.fem.element import REFERENCE_CORNERS, LagrangeTriangle, barycentric

# Stretched elements would only slow a solution that happens to be smooth at the point, so two powers of the distance,
# both chosen by trial, say where they are used.
ALWAYS = 0.3  # Below this power, a point has them from the start.
STRONG = 0.8  # Below this power, it gets them once grading alone is seen to fall short.
# The degree of the singular term in the warped coordinates, so that m = DEGREE / power. It is low enough for the
# lower order that checks a solution, and high enough to let the term vary with the angle.
DEGREE = 5

_RHO_GRADIENTS = np.array([[1.0, 1.0], [-1.0, 0.0], [0.0, -1.0]])  # for each corner, by (s, t)
_AT_CORNER = 1e-14  # A smaller rho is rounding, which the root would blow up, so such a point is the corner itself.


class _Rays(NamedTuple):
    """Reference points as seen from the singular corner. The last axis has the length 1 for scalars, 2 for vectors."""

    stretch: Floats
    offset: Floats  # p - corner
    rho: Floats  # never quite zero, so that it can divide
    rho_gradient: Floats


def _rays(stretches: Floats, reference: Floats) -> _Rays:
    corner = stretches.argmax(axis=-1)
    offset = reference - REFERENCE_CORNERS[corner]
    rho_gradient = _RHO_GRADIENTS[corner]
    rho = (offset * rho_gradient).sum(axis=-1, keepdims=True)
    return _Rays(
        stretch=stretches.max(axis=-1, keepdims=True),
        offset=offset,
        rho=np.maximum(rho, np.finfo(float).tiny),
        rho_gradient=rho_gradient,
    )


def warped(stretches: Floats, reference: Floats, inward: bool = False) -> Floats:
    """Return the warped points w(p), at which to evaluate the polynomials for the `reference` points p (..., 2).

    With `inward`, apply the inverse of w. That tells where the nodes of the polynomials truly lie.
    """
    rays = _rays(stretches, reference)
    power = rays.stretch if inward else 1 / rays.stretch
    scale = np.maximum(rays.rho, _AT_CORNER) ** (power - 1)
    scale = np.where(rays.rho > _AT_CORNER, scale, 0.0)
    return reference + rays.offset * (scale - 1)


def chain_rule(stretches: Floats, reference: Floats, slopes: Floats) -> Floats:
    """Return the gradient of f(w(p)) at the `reference` points p (..., 2), given that of f at w(p) as `slopes`."""
    rays = _rays(stretches, reference)
    rho = np.maximum(rays.rho, _AT_CORNER)
    exponent = 1 / rays.stretch - 1
    along_ray = (rays.offset * slopes).sum(axis=-1, keepdims=True)
    return rho**exponent * (slopes + exponent * rays.rho_gradient * along_ray / rho)


@cache
def rule_at(element: LagrangeTriangle, corner: int) -> tuple[Floats, Floats]:
    """Turn the element's quadrature so that its points crowd toward this `corner`, along rays from it.

    Return the points (n, 2), and the jets of the basis there (n, 3, basis). The weights stay as they are.
    """
    # As it comes, the rule crowds toward corner 2.
    points = np.roll(barycentric(element.quadrature_points), corner + 1, axis=1)[:, 1:]
    return points, element.jets_at(points)


def stretched_form(form: Floats, stretches: Floats, reference: Floats) -> Floats:
    """Return the integrand of the weak form with its diffusion carried over to the warped coordinates.

    `form` (elements, n or 1, 3, 3) is the integrand of plain elements at the `reference` points (n, 2), and its upper
    left 2 x 2 block is the diffusion A. The Jacobian of w is rho^(1 / m - 1) J, with

        J = I + (1 / m - 1) (p - corner) grad(rho)^T / rho,   det J = 1 / m.

    In the plane the power of rho cancels against the change of area, so A becomes m J A J^T.
    """
    rays = _rays(stretches[:, None], reference)
    stretch = rays.stretch[..., None]
    direction = (rays.offset / rays.rho)[..., None]
    jacobian = np.eye(2) + (1 / stretch - 1) * direction * rays.rho_gradient[..., None, :]
    form = np.broadcast_to(form, (len(form), len(reference), 3, 3)).copy()
    form[..., :2, :2] = stretch * jacobian @ form[..., :2, :2] @ jacobian.swapaxes(-1, -2)
    return form
