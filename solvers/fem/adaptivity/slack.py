"""The error from edges that follow their curves inexactly, as where one spans many segments of a fine polygon."""

import numpy as np
from numpy.polynomial import chebyshev

from solvers.arrays import Floats, Integers
from solvers.fem.element import LagrangeTriangle, interpolation
from solvers.fem.functions import FEFunction
from solvers.geometry.meshing.arrangement import GUIDE, SEAM
from solvers.geometry.meshing.meshes import SubdomainMesh
from solvers.problems.boundary import Boundary
from solvers.problems.equation import Equation

_SHARES = (1 + chebyshev.chebpts1(61)) / 2  # of each edge, at which it is held against its curve
_SAFETY = 2
_SAGITTA = 2e-3  # of its length: the most that a traced segment strays by, however small its curve


class Slack:
    """Moving a curve by d changes u by about d |grad u|. Each row of its arrays is for one edge of one element."""

    def __init__(self, boundary: Boundary, mesh: SubdomainMesh, element: LagrangeTriangle) -> None:
        first, last = mesh.curves.covered(mesh.positions).T
        openings = boundary.openings(mesh.vertices[mesh.followers]).max(axis=1, initial=0) * (mesh.follower_labels >= 0)
        inexact = (mesh.follower_labels == SEAM) | ((first < last) & (mesh.follower_labels != GUIDE)) | (openings > 0)
        rows, self._count = mesh.follower_rows[mesh.triangle_edges], len(mesh)
        self._elements, local = np.nonzero(np.append(inexact, False)[rows])
        if not len(local):
            return
        rows = rows[self._elements, local]
        spans, self._labels, self._openings = mesh.positions[rows], mesh.follower_labels[rows], openings[rows]
        self._sagittas = _SAGITTA * mesh.curves.edges.lengths[first[rows]] * (self._labels == SEAM)
        self._heights = mesh.heights[self._elements]
        drawn = interpolation(element.lobatto, _SHARES) @ mesh.curves.gaps(spans, element.lobatto)
        chords = np.diff(mesh.vertices[mesh.followers[rows]], axis=1)
        strays = ((drawn - mesh.curves.gaps(spans, _SHARES)) @ [1, 1j] / (chords @ [1, 1j])).imag
        self._lengths, self._polygonal = np.diff(spans)[:, 0], (first < last)[rows]
        self._distances = np.abs(strays).max(axis=1) * self._lengths * self._polygonal
        # A polygon is longer than the smooth curve through it, by a 24th of the square of its turns.
        self._surplus = 3 * self._distances**2 * (last - first + 1)[rows] ** 2 / self._lengths

    def _slopes(self, solution: FEFunction, rows: Integers) -> Floats:
        gradients = solution.select(self._elements[rows]).gradients(solution.element.quadrature[0])
        return np.hypot(*gradients.T).max(axis=0)

    def errors(self, solution: FEFunction, traced: float) -> Floats:
        """(2, elements): what refinement would remove, and what slits and seams `traced` this closely leave."""
        found = np.zeros((2, self._count))
        if len(self._elements) and len(rows := np.flatnonzero(self._polygonal | (self._openings > 0) | bool(traced))):
            distances = np.c_[self._distances[rows], np.minimum(traced, self._sagittas[rows])]
            changes = distances * self._slopes(solution, rows)[:, None]
            # A slit closes toward its tip, where the gradient is largest, so there the mean one is taken.
            changes[:, 1] += (
                self._openings[rows] * np.ptp(solution.values[self._elements[rows]], axis=1) / self._heights[rows]
            )
            np.maximum.at(found.T, self._elements[rows], _SAFETY * changes)
        return found

    def masses(self, equation: Equation, solution: FEFunction) -> Floats:
        """For each element: how much flux and source a wall that is not Dirichlet's gains or loses so."""
        found, boundary = np.zeros(self._count), equation.boundary
        if len(self._elements):
            free = self._polygonal & (self._labels >= 0) & ~boundary.dirichlet[boundary.of_edges[self._labels.clip(0)]]
            if len(rows := np.flatnonzero(free)):
                centres = solution.maps.select(self._elements[rows]).points(np.full((1, 2), 1 / 3))[:, 0]
                data, distances = equation.coefficients(centres, weak=True), self._distances[rows]
                fluxes = np.maximum(data.a11, data.a22) * self._slopes(solution, rows)
                sources = np.abs(equation.source(centres)) * self._lengths[rows]
                np.add.at(found, self._elements[rows], distances * (fluxes + sources) + self._surplus[rows] * fluxes)
        return found
