"""How much of the load the quadrature may get wrong, where the data have jumps, kinks or narrow peaks.

Two orders can make the same such error, so it is bounded from the data. A jump on a line gives the last Chebyshev
coefficients there about the size of that error; those of smooth data fall far below it.
"""

from collections.abc import Callable

import numpy as np
from numpy.polynomial import chebyshev

from solvers.arrays import Floats, Integers, Mask
from solvers.fem.assembly import WallEdges, weak_form
from solvers.fem.maps import ElementMaps, determinants
from solvers.fem.stretching import DEGREE
from solvers.geometry.meshing.arrangement import SEAM
from solvers.geometry.meshing.meshes import SubdomainMesh
from solvers.problems.equation import Equation

_POINTS = chebyshev.chebpts2(25)  # on a line
_TO_CHEBYSHEV = np.linalg.inv(chebyshev.chebvander(_POINTS, len(_POINTS) - 1)).T
_ERROR = 1.7  # of the quadrature of a jump, over those coefficients
_CORNERS = np.array([[0.0, 0.0], [1.0, 0.0], [0.0, 1.0]])
_STARTS, _ENDS = np.tile(_CORNERS, (2, 1)), np.vstack([np.roll(_CORNERS, 1, axis=0), (1 - _CORNERS) / 2])
# The edges and the medians of the reference triangle, as offsets from its centre.
_LINES = (_STARTS[:, None] + (1 + _POINTS[:, None]) / 2 * (_ENDS - _STARTS)[:, None] - 1 / 3).reshape(-1, 2)
# They are drawn just inside it, as a jump along its edge does no harm. Where the data still grow there, as toward a
# pole on the boundary, they are taken from as far in as the quadrature goes. So they are where the mesh follows
# every jump, and beside a seam, which it follows only so closely.
_NEAR_EDGE, _LESS_NEAR, _QUADRATURE_INSET, _GROWING = 1e-7, 1e-6, 1e-2, 1.2


class QuadratureErrors:
    """Bounds for each element: on the integral of f - b . grad u - c u, and of value - kappa u on its `robin` edges."""

    def __init__(self, equation: Equation, mesh: SubdomainMesh, maps: ElementMaps, robin: WallEdges | None) -> None:
        def inside(elements: Integers, inset: float) -> list[Floats]:
            points = maps.select(elements).points(1 / 3 + (1 - inset) * _LINES)
            fields = [equation.source(points)]
            if not equation.constant_coefficients:
                data = equation.coefficients(points, weak=True)
                fields += [data.c, data.b1, data.b2]
            return [np.broadcast_to(each, points.shape[:2]) for each in fields]

        def on_walls(edges: Integers, inset: float) -> list[Floats]:
            assert robin
            points = robin.points_at(maps, (1 + (1 - inset) * _POINTS) / 2)[edges]
            return list(equation.robin(points, robin.conditions[edges])[::-1])

        self._heights, self._bounds = mesh.heights, np.zeros((4, len(maps)))
        if equation.data.fields:
            followed = np.isin(mesh.triangles, mesh.followers[mesh.follower_labels == SEAM]).any(axis=1)
            sampled = any(each.functions for each in equation.data.fields)
            sizes = _sampled_roughness(inside, np.asarray(followed) | (not sampled))
            self._bounds[: len(sizes)] = _ERROR * sizes * np.abs(determinants(maps.axes)) / 2
        self._lessened = _beside_dirichlet(equation, maps, self._bounds[0])
        if robin:
            sizes = (
                _ERROR
                * _sampled_roughness(on_walls, np.zeros(len(robin.elements), dtype=bool))
                * robin.lengths.sum(axis=1)
            )
            np.add.at(self._bounds[:2].T, robin.elements, sizes.T)
        if len(maps.stretched):
            self._add_stretched(equation, maps, robin)

    def _add_stretched(self, equation: Equation, maps: ElementMaps, robin: WallEdges | None) -> None:
        """In those elements, all but a constant diffusion on a straight triangle counts as error."""
        own, reference = maps.select(maps.stretched), 1 / 3 + (1 - _QUADRATURE_INSET) * _LINES
        form, areas = weak_form(equation, own, reference), np.abs(determinants(own.axes)) / 2
        sources = np.abs(np.broadcast_to(equation.source(own.points(reference)), (len(own), len(reference))))
        self._bounds[0, maps.stretched] += areas * sources.max(axis=1)
        self._bounds[1, maps.stretched] += np.abs(form[..., 2, 2]).max(axis=1)
        varying = np.ptp(form[..., :2, :2], axis=1).max(axis=(1, 2)) * DEGREE / own.stretches.max(axis=1)
        self._bounds[2, maps.stretched] += (varying + np.abs(form[..., 2, :2]).max(axis=(1, 2))) * self._heights[
            maps.stretched
        ]
        if robin:
            sizes = (np.abs(equation.robin(robin.points, robin.conditions)[::-1]) * robin.lengths).sum(axis=2)
            np.add.at(self._bounds[:2].T, robin.elements, (sizes * np.isin(robin.elements, maps.stretched)).T)

    def __call__(self, values: Floats) -> Floats:
        """(2, elements), for the solution with these nodal values: the masses that u feels, and those in a flux."""
        source, absorption, *drifts = self._bounds
        slopes = np.ptp(values, axis=1) / self._heights
        masses = source + absorption * np.abs(values).max(axis=1) + np.hypot(*drifts) * slopes
        return np.array([masses - self._lessened, masses])


def _beside_dirichlet(equation: Equation, maps: ElementMaps, bounds: Floats) -> Floats:
    """What the source's `bounds` lose by a Dirichlet wall. A source that is rough only right at one, as by a pole
    there, does little: the test functions vanish with the distance from it."""
    lessened, boundary = np.zeros(len(maps)), equation.boundary
    if equation.f.constant is None and len(rough := np.flatnonzero(bounds > 1e-3 * bounds.max())):
        rough = rough[(boundary.dirichlet_numbers(maps.corners[rough].reshape(-1, 2)) >= 0).reshape(-1, 3).any(axis=1)]
        if not any(each.functions for each in equation.data.fields) and len(rough):
            near = equation.domain.nearest(
                points := maps.select(rough).points(1 / 3 + (1 - _QUADRATURE_INSET) * _LINES)
            )
            shares = near.distances / near.distances.mean(axis=1, keepdims=True)
            weighted = (
                _ERROR
                * _roughness((equation.source(points) * shares)[None])[0]
                * np.abs(determinants(maps.axes[rough]))
                / 2
            )
            held = boundary.dirichlet[boundary.of_edges[near.edges]].all(axis=1)
            lessened[rough] = np.maximum(bounds[rough] - weighted, 0) * held
    return lessened


def _sampled_roughness(sample: Callable[[Integers, float], list[Floats]], followed: Mask) -> Floats:
    """(fields, elements). `sample` gives each field on the lines of some elements, drawn in by some share."""
    parts = [_roughness(np.array(sample(np.flatnonzero(followed), _QUADRATURE_INSET)))] if followed.any() else []
    if len(others := np.flatnonzero(~followed)):
        values = np.array(sample(others, _NEAR_EDGE))
        parts.append(sizes := _roughness(values))
        if len(rough := np.flatnonzero((sizes > 1e-3 * np.abs(values).max(axis=2)).any(axis=0))):
            near = values[:, rough]
            if (growing := np.abs(near) > _GROWING * np.abs(sample(others[rough], _LESS_NEAR))).any():
                sizes[:, rough] = _roughness(np.where(growing, sample(others[rough], _QUADRATURE_INSET), near))
    return np.hstack(parts)[:, np.argsort(np.argsort(~followed, kind="stable"))]


def _roughness(values: Floats) -> Floats:
    """The largest over each element's lines of their last Chebyshev coefficients, less if those are falling fast."""
    lines = values.reshape(-1, len(_POINTS))
    sizes = np.abs(lines @ _TO_CHEBYSHEV)
    last, middle = sizes[:, -6:-1].mean(axis=1), sizes[:, 10:15].mean(axis=1)
    last = np.maximum(last - 1e-14 * np.abs(lines).max(axis=1), 0)
    last *= np.minimum(4 * last / (middle + last + np.finfo(float).tiny), 1) ** 2
    return last.reshape(*values.shape[:2], -1).max(axis=2)
