"""How much of the load the quadrature may get wrong, where the data have jumps, kinks or narrow peaks.

Two orders can make the same such error, so it is bounded from the data alone. They are sampled on six *lines* in each
triangle, its edges and its medians. Their *roughness* is the size of their last Chebyshev coefficients on those lines.
A jump makes that about as large as the error of quadrature per unit area; for smooth data it is far smaller.

A jump right along an edge does no harm, so the lines are drawn in toward the triangle's centre, by a share of the way
that is called the *inset*. A bound on the wrong integral over one element is a *mass*.

The equation is  div(a grad u) + b . grad u + c u = f,  with  n . (a grad u) + kappa u = value  on Robin walls.

- A *wall* is a part of the domain's boundary.
- A *stretched* element has a basis that is warped toward a corner at which u is singular.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple, TypeAlias

import numpy as np
from numpy.polynomial import chebyshev

from solvers.arrays import Floats, Integers, Mask
from solvers.fem.assembly import VALUE, WallEdges, weak_form
from solvers.fem.element import REFERENCE_CENTRE, REFERENCE_CORNERS
from solvers.fem.maps import ElementMaps, determinants
from solvers.fem.stretching import DEGREE
from solvers.geometry.meshing.arrangement import SEAM
from solvers.geometry.meshing.meshes import SubdomainMesh
from solvers.problems.plane.equation import PlaneEquation


@dataclass(frozen=True)
class RoughnessPolicy:
    """How the data are sampled, and how their roughness is judged. All values were chosen by trial."""

    # The error of the quadrature of a jump, per unit area, over its roughness.
    error_per_roughness: float = 1.7
    # The inset where a jump may lie anywhere: just enough to step off one that runs along an edge.
    edge_inset: float = 1e-7
    # Data that are `growth` times larger at that inset than at this one still grow, as toward a pole on the boundary.
    # Without this test, f = x^-0.3 as a Python function on the unit square takes 16 times the elements at 1e-4.
    comparison_inset: float = 1e-6
    growth: float = 1.2
    # The inset for such data, and where the mesh follows the jumps: about as near to an edge as the quadrature goes.
    quadrature_inset: float = 1e-2
    # Roughness under this share of what it is compared with is not worth a second look.
    negligible_share: float = 1e-3
    # Coefficients up to this share of the values are rounding.
    rounding: float = 1e-14


ROUGHNESS = RoughnessPolicy()

# A line is sampled at the Chebyshev points of [-1, 1], for a series of degree 24.
_LINE_POINTS = chebyshev.chebpts2(25)
_LAST_DEGREES = slice(19, 24)
_TO_CHEBYSHEV = np.linalg.inv(chebyshev.chebvander(_LINE_POINTS, len(_LINE_POINTS) - 1)).T

# Given the numbers of n elements or edges, and an inset, it returns each field on their lines as (n, points).
_Sampler: TypeAlias = Callable[[Integers, float], list[Floats]]


def _line_offsets() -> Floats:
    """Return the points (n, 2) on the edges and medians of the reference triangle, as offsets from its centre."""
    previous_corners = np.roll(REFERENCE_CORNERS, 1, axis=0)
    opposite_midpoints = (1 - REFERENCE_CORNERS) / 2
    starts = np.vstack([REFERENCE_CORNERS, REFERENCE_CORNERS])
    ends = np.vstack([previous_corners, opposite_midpoints])
    points = starts[:, None] + (1 + _LINE_POINTS[:, None]) / 2 * (ends - starts)[:, None]
    return (points - REFERENCE_CENTRE).reshape(-1, 2)


_LINE_OFFSETS = _line_offsets()


def _lines(inset: float) -> Floats:
    """Return the reference points (n, 2) on the six lines, drawn in by this `inset`."""
    return REFERENCE_CENTRE + (1 - inset) * _LINE_OFFSETS


class _Bounds(NamedTuple):
    """Bounds on the error of each element's integral of one coefficient."""

    source: Floats  # f, and the value on Robin walls
    absorption: Floats  # c, and kappa on Robin walls
    drift_x: Floats
    drift_y: Floats


class QuadratureErrors:
    """Bounds on the error of each element's integral of f - b . grad u - c u, and of value - kappa u on its walls.

    `robin` holds the edges of the mesh that lie on Neumann or Robin walls, if any do.
    """

    def __init__(
        self, equation: PlaneEquation, mesh: SubdomainMesh, maps: ElementMaps, robin: WallEdges | None
    ) -> None:
        self._heights = mesh.heights
        self._bounds = _interior_bounds(equation, mesh, maps)
        self._unfelt = _unfelt_beside_dirichlet(equation, maps, self._bounds.source)
        if robin:
            self._add_walls(equation, maps, robin)
        if len(maps.stretched):
            self._add_stretched(equation, maps)
            if robin:
                self._add_stretched_walls(equation, maps, robin)

    def __call__(self, values: Floats) -> Floats:
        """Return the masses for the solution with these nodal `values` (elements, nodes).

        They come as (2, elements): first as u feels them, and then as a flux through a wall does.
        """
        bounds = self._bounds
        sizes = np.abs(values).max(axis=1)
        slopes = np.ptp(values, axis=1) / self._heights
        masses = bounds.source + bounds.absorption * sizes + np.hypot(bounds.drift_x, bounds.drift_y) * slopes
        return np.array([masses - self._unfelt, masses])

    def _add_walls(self, equation: PlaneEquation, maps: ElementMaps, robin: WallEdges) -> None:
        """Add the bounds for the data on the `robin` edges, each of which is one line."""

        def sample(edges: Integers, inset: float) -> list[Floats]:
            points = robin.points_at(maps, (1 + (1 - inset) * _LINE_POINTS) / 2)[edges]
            kappa, value = equation.robin(points, robin.conditions[edges])
            return [value, kappa]

        roughness = _roughness_up_to_edges(sample, np.arange(len(robin.elements)))
        of_value, of_kappa = ROUGHNESS.error_per_roughness * roughness * robin.lengths.sum(axis=1)
        np.add.at(self._bounds.source, robin.elements, of_value)
        np.add.at(self._bounds.absorption, robin.elements, of_kappa)

    def _add_stretched(self, equation: PlaneEquation, maps: ElementMaps) -> None:
        """Add the whole of each term in the elements that are stretched toward a singular point.

        Their quadrature is right only for a constant diffusion on a straight triangle.
        """
        stretched = maps.stretched
        their_maps = maps.select(stretched)
        reference = _lines(ROUGHNESS.quadrature_inset)
        sources = np.broadcast_to(equation.source(their_maps.points(reference)), (len(stretched), len(reference)))
        self._bounds.source[stretched] += _areas(their_maps) * np.abs(sources).max(axis=1)

        form = weak_form(equation, their_maps, reference)
        self._bounds.absorption[stretched] += np.abs(form[..., VALUE, VALUE]).max(axis=1)

        # The drift and the variation of the diffusion both act on the range of u, which is the slope times the height.
        # The variation is weighted by the power of the singular term, DEGREE / stretch.
        drift = np.abs(form[..., VALUE, :VALUE]).max(axis=(1, 2))
        variation = np.ptp(form[..., :VALUE, :VALUE], axis=1).max(axis=(1, 2))
        diffusion = variation * DEGREE / their_maps.stretches.max(axis=1)
        self._bounds.drift_x[stretched] += (diffusion + drift) * self._heights[stretched]

    def _add_stretched_walls(self, equation: PlaneEquation, maps: ElementMaps, robin: WallEdges) -> None:
        """Add the whole of both terms on those `robin` edges that belong to stretched elements."""
        kappa, value = equation.robin(robin.points, robin.conditions)
        chosen = np.isin(robin.elements, maps.stretched)
        for bounds, data in ((self._bounds.source, value), (self._bounds.absorption, kappa)):
            integrals = (np.abs(data) * robin.lengths).sum(axis=1)
            np.add.at(bounds, robin.elements[chosen], integrals[chosen])


def _areas(maps: ElementMaps) -> Floats:
    """Return the area of the straight triangle between the corners of each element."""
    return np.abs(determinants(maps.axes)) / 2


def _has_python_functions(equation: PlaneEquation) -> bool:
    """Return whether any datum has no formula. The mesh follows all jumps of a formula, but may miss a function's."""
    return any(field.functions for field in equation.data.fields)


def _sample_interior(equation: PlaneEquation, maps: ElementMaps, elements: Integers, inset: float) -> list[Floats]:
    """Return f on the lines of these `elements`, and then c, b1 and b2 unless the coefficients are constant."""
    points = maps.select(elements).points(_lines(inset))
    fields = [equation.source(points)]
    if not equation.constant_coefficients:
        coefficients = equation.coefficients(points, weak=True)
        fields += [coefficients.c, coefficients.b1, coefficients.b2]
    return [np.broadcast_to(field, points.shape[:2]) for field in fields]


def _follows_jumps(equation: PlaneEquation, mesh: SubdomainMesh) -> Mask:
    """Return whether each element's edges are known to follow the jumps of the data, if only to a tolerance."""
    if not _has_python_functions(equation):
        return np.ones(len(mesh), dtype=bool)
    seam_vertices = mesh.followers[mesh.follower_labels == SEAM]
    return np.asarray(np.isin(mesh.triangles, seam_vertices).any(axis=1))


def _interior_bounds(equation: PlaneEquation, mesh: SubdomainMesh, maps: ElementMaps) -> _Bounds:
    """Return the bounds that the roughness of f, c and b inside the elements gives."""
    roughness = np.zeros((len(_Bounds._fields), len(maps)))
    if not equation.data.fields:  # all data are constant
        return _Bounds(*roughness)

    sample = partial(_sample_interior, equation, maps)
    followed = _follows_jumps(equation, mesh)
    if followed.any():
        of_fields = _roughness(np.array(sample(np.flatnonzero(followed), ROUGHNESS.quadrature_inset)))
        roughness[: len(of_fields), followed] = of_fields
    if not followed.all():
        of_fields = _roughness_up_to_edges(sample, np.flatnonzero(~followed))
        roughness[: len(of_fields), ~followed] = of_fields
    return _Bounds(*(ROUGHNESS.error_per_roughness * roughness * _areas(maps)))


def _unfelt_beside_dirichlet(equation: PlaneEquation, maps: ElementMaps, source_bounds: Floats) -> Floats:
    """Return the part of each element's `source_bounds` that u does not feel, because of a Dirichlet wall.

    A source that is rough only right at such a wall, as by a pole there, does little: the test functions vanish with
    the distance from the wall. So the bound is taken again, for f times that distance over its mean.
    """
    unfelt = np.zeros(len(maps))
    if equation.f.constant is not None or _has_python_functions(equation):
        return unfelt
    rough = np.flatnonzero(source_bounds > ROUGHNESS.negligible_share * source_bounds.max())
    if not len(rough):
        return unfelt
    boundary = equation.boundary
    corner_is_fixed = boundary.dirichlet_numbers(maps.corners[rough].reshape(-1, 2)) >= 0
    elements = rough[corner_is_fixed.reshape(-1, 3).any(axis=1)]
    if not len(elements):
        return unfelt

    their_maps = maps.select(elements)
    points = their_maps.points(_lines(ROUGHNESS.quadrature_inset))
    nearest = equation.domain.nearest(points)
    weights = nearest.distances / nearest.distances.mean(axis=1, keepdims=True)
    roughness = _roughness((equation.source(points) * weights)[None])[0]
    felt = ROUGHNESS.error_per_roughness * roughness * _areas(their_maps)
    only_dirichlet_near = boundary.dirichlet[boundary.of_edges[nearest.edges]].all(axis=1)
    unfelt[elements] = np.where(only_dirichlet_near, np.maximum(source_bounds[elements] - felt, 0), 0.0)
    return unfelt


def _roughness_up_to_edges(sample: _Sampler, elements: Integers) -> Floats:
    """Return the roughness (fields, elements) of data whose jumps may lie anywhere, however near to an edge.

    Values that still grow toward the edge are replaced by those from as far in as the quadrature goes.
    """
    values = np.array(sample(elements, ROUGHNESS.edge_inset))
    roughness = _roughness(values)
    is_rough = (roughness > ROUGHNESS.negligible_share * np.abs(values).max(axis=2)).any(axis=0)
    if not is_rough.any():
        return roughness

    at_edge = values[:, is_rough]
    further_in = sample(elements[is_rough], ROUGHNESS.comparison_inset)
    is_growing = np.abs(at_edge) > ROUGHNESS.growth * np.abs(further_in)
    if is_growing.any():
        at_quadrature = sample(elements[is_rough], ROUGHNESS.quadrature_inset)
        roughness[:, is_rough] = _roughness(np.where(is_growing, at_quadrature, at_edge))
    return roughness


def _roughness(values: Floats) -> Floats:
    """Return the roughness (fields, elements) from the `values` (fields, elements, points) on each element's lines.

    It is the largest, over the lines, of the mean size of the last Chebyshev coefficients.
    """
    lines = values.reshape(-1, len(_LINE_POINTS))
    coefficients = np.abs(lines @ _TO_CHEBYSHEV)
    last = coefficients[:, _LAST_DEGREES].mean(axis=1)
    last = np.maximum(last - ROUGHNESS.rounding * np.abs(lines).max(axis=1), 0)
    return last.reshape(*values.shape[:2], -1).max(axis=2)
