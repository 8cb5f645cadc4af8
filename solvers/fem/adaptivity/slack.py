"""The *slack*: the error from edges of a mesh that follow their curves inexactly.

Moving a curve by the distance d changes u by about d |grad u|. An edge may be off in three ways:

- It spans many segments of a fine polygon, and draws one smooth curve in their place. Refinement mends this.
- It follows a *seam*, a curve where the data change their formula, which was itself only traced by a polygon.
- It lies on a face of a slit, and the two faces were moved apart so that the domain could be meshed.

- A *wall* is a part of the domain's boundary.
- An element's *mass* bounds the integral of a source that would make the same error.
"""

from dataclasses import dataclass

import numpy as np
from numpy.polynomial import chebyshev

from solvers.arrays import Floats, Integers, Mask
from solvers.fem.element import REFERENCE_CENTRE, LagrangeTriangle, interpolation
from solvers.fem.functions import FEFunction
from solvers.geometry.meshing.arrangement import GUIDE, SEAM
from solvers.geometry.meshing.meshes import SubdomainMesh
from solvers.problems.plane.boundary import Boundary
from solvers.problems.plane.equation import PlaneEquation


@dataclass(frozen=True)
class SlackPolicy:
    """How the slack is measured. All values were chosen by trial."""

    # An edge is compared with its polygon at so many Chebyshev points.
    samples: int = 61
    # d |grad u| is only the first order of the change, so it is taken so many times over.
    safety: float = 2
    # A segment of a traced seam strays from the true curve by no more than this share of its own length.
    sagitta_share: float = 2e-3


SLACK = SlackPolicy()

# Take n segments of the whole length L that each turn by the angle a. They are d = L a / (8 n) from the smooth curve
# through their corners, and differ from it in length by L a^2 / 24 = (8 / 3) d^2 n^2 / L. This is 8 / 3, rounded up.
_LENGTH_ERROR_FACTOR = 3


@dataclass(frozen=True)
class _InexactEdges:
    """The edges that may be off their curves. Each has an entry in every array, once for each element beside it."""

    elements: Integers
    heights: Floats  # of those elements
    labels: Integers  # the number of the domain's wall that the edge follows, or a negative label inside the domain
    lengths: Floats  # along the curve
    is_polygonal: Mask  # whether it spans several segments
    distances: Floats  # how far it strays from those
    length_errors: Floats  # by how much its length differs from theirs
    sagittas: Floats  # the most that its seam may be off, judged by the length of a segment; else 0
    openings: Floats  # how far its face of a slit was moved; else 0


class Slack:
    """The slack of one `mesh`, whose curved edges are polynomials of the `element`'s order."""

    def __init__(self, boundary: Boundary, mesh: SubdomainMesh, element: LagrangeTriangle) -> None:
        self._element_count = len(mesh)
        self._edges = _inexact_edges(boundary, mesh, element)

    def errors(self, solution: FEFunction, traced: float) -> Floats:
        """Return the error in the `solution`, if the seams were `traced` to within this distance.

        It comes as (2, elements): first what refinement would remove, and then what seams and slits leave in any case.
        """
        removable = np.zeros(self._element_count)
        lasting = np.zeros(self._element_count)
        edges = self._edges
        if edges is None:
            return np.array([removable, lasting])

        rows = np.arange(len(edges.elements)) if traced else np.flatnonzero(edges.is_polygonal | (edges.openings > 0))
        if len(rows):
            elements = edges.elements[rows]
            slopes = _largest_slopes(solution, elements)
            from_polygons = edges.distances[rows] * slopes
            from_seams = np.minimum(traced, edges.sagittas[rows]) * slopes
            # A slit closes toward its tip, where the gradient is largest, so there the mean gradient is taken.
            from_slits = edges.openings[rows] * np.ptp(solution.values[elements], axis=1) / edges.heights[rows]
            np.maximum.at(removable, elements, SLACK.safety * from_polygons)
            np.maximum.at(lasting, elements, SLACK.safety * (from_seams + from_slits))
        return np.array([removable, lasting])

    def masses(self, equation: PlaneEquation, solution: FEFunction) -> Floats:
        """Return how much flux and source each element gains or loses, where it smooths a polygonal wall.

        Only Neumann and Robin walls count, as a Dirichlet wall takes up any such gain.
        """
        masses = np.zeros(self._element_count)
        edges = self._edges
        if edges is None:
            return masses
        boundary = equation.boundary
        on_walls = np.flatnonzero(edges.is_polygonal & (edges.labels >= 0))
        rows = on_walls[~boundary.dirichlet[boundary.of_edges[edges.labels[on_walls]]]]
        if not len(rows):
            return masses

        elements = edges.elements[rows]
        centres = solution.maps.select(elements).points(REFERENCE_CENTRE[None])[:, 0]
        coefficients = equation.coefficients(centres, weak=True)
        fluxes = np.maximum(coefficients.a11, coefficients.a22) * _largest_slopes(solution, elements)
        sources = np.abs(equation.source(centres)) * edges.lengths[rows]
        np.add.at(masses, elements, edges.distances[rows] * (fluxes + sources) + edges.length_errors[rows] * fluxes)
        return masses


def _largest_slopes(solution: FEFunction, elements: Integers) -> Floats:
    """Return the largest |grad u| at the points of the quadrature in each of these `elements`."""
    ux, uy = solution.select(elements).gradients(solution.element.quadrature_points).T
    return np.hypot(ux, uy).max(axis=0)


def _inexact_edges(boundary: Boundary, mesh: SubdomainMesh, element: LagrangeTriangle) -> _InexactEdges | None:
    """Find and measure the edges that may be off their curves. Return None if there are none."""
    # These arrays have an entry for each of the mesh's followers, the edges that follow a curve.
    labels = mesh.follower_labels
    first_segments, last_segments = mesh.curves.covered(mesh.positions).T
    segment_counts = last_segments - first_segments + 1
    openings = boundary.openings(mesh.vertices[mesh.followers]).max(axis=1, initial=0)
    openings = np.where(labels >= 0, openings, 0.0)
    # A guide only shapes the mesh along a layer, so it does not matter how well it is followed.
    is_inexact = (labels == SEAM) | ((segment_counts > 1) & (labels != GUIDE)) | (openings > 0)

    followers_by_element = mesh.follower_rows[mesh.triangle_edges]  # -1 where an edge follows no curve
    elements, local_edges = np.nonzero(np.append(is_inexact, False)[followers_by_element])
    if not len(elements):
        return None

    followers = followers_by_element[elements, local_edges]
    lengths = np.diff(mesh.positions[followers])[:, 0]
    is_polygonal = segment_counts[followers] > 1
    distances = np.where(is_polygonal, _relative_strays(mesh, element, followers) * lengths, 0.0)
    segment_lengths = mesh.curves.edges.lengths[first_segments[followers]]
    return _InexactEdges(
        elements=elements,
        heights=mesh.heights[elements],
        labels=labels[followers],
        lengths=lengths,
        is_polygonal=is_polygonal,
        distances=distances,
        length_errors=_LENGTH_ERROR_FACTOR * distances**2 * segment_counts[followers] ** 2 / lengths,
        sagittas=np.where(labels[followers] == SEAM, SLACK.sagitta_share * segment_lengths, 0.0),
        openings=openings[followers],
    )


def _relative_strays(mesh: SubdomainMesh, element: LagrangeTriangle, followers: Integers) -> Floats:
    """Return how far each of these `followers` is from its curve at most, across its chord and as a share of that."""
    spans = mesh.positions[followers]
    shares = (1 + chebyshev.chebpts1(SLACK.samples)) / 2
    drawn_gaps = interpolation(element.lobatto, shares) @ mesh.curves.gaps(spans, element.lobatto)
    misses = drawn_gaps - mesh.curves.gaps(spans, shares)
    chords = np.diff(mesh.vertices[mesh.followers[followers]], axis=1)
    # With both as complex numbers, the quotient's real part is along the chord, and its imaginary part is across.
    quotients = (misses @ [1, 1j]) / (chords @ [1, 1j])
    return np.abs(quotients.imag).max(axis=1)
