"""The mesh of each level. The first follows the features of the data, and each next one halves every edge.

The meshes are made for the *typical* equation, in which the random inputs have usual values. The first starts as a grid
of *squares*, each of two triangles, which is then fitted to the walls and graded toward narrow features. All lengths
are local: they are in the equation's own frame, in which the domain has about unit size.

A *probe* is a point at which u is wanted. The *exclusions* are the point sources and the jumps in the Dirichlet data,
where u has no value.
"""

from dataclasses import dataclass

import numpy as np

from solvers.arrays import Floats, Integers
from solvers.errors import InputError
from solvers.features.layers import Resolution
from solvers.features.tracing import Untraceable
from solvers.fem.adaptivity.refinement import bisect, grade_by_size, triangles_at
from solvers.geometry.boxes import grid_boxes, nearest_points
from solvers.geometry.meshing.mesher import Mesher
from solvers.geometry.meshing.meshes import SubdomainMesh
from solvers.geometry.meshing.spans import common_refinement
from solvers.geometry.partition import Partition
from solvers.interfaces.matching import follow_edges
from solvers.interfaces.sizing import Waves
from solvers.models.random_elliptic.moving import narrowest_moving
from solvers.problems.plane.exclusions import Exclusions
from solvers.problems.plane.layout import Layout
from solvers.problems.plane.survey import SurveyGrid, survey_boundary, survey_subdomain
from solvers.problems.random.equation import RandomEquation

_GROWTH = 4  # halving every edge makes four triangles of each
_NO_TOLERANCE = 1e-300  # given to `Waves.of`, so that it counts every wave; also the amplitude if the data are zero
_COUNT_ROUNDING = 1e-9  # a number of squares that is this share over a whole number is not rounded up


@dataclass(frozen=True)
class MeshPolicy:
    """The tuning of the meshes. A value was chosen by trial unless its comment derives it."""

    # The most elements on any level, which take about 2 GB.
    most_elements: int = 300_000
    # Three levels give two corrections, which are the fewest that show a rate.
    fewest_levels: int = 3
    # A square is at most so many correlation lengths wide, radians of the data's waves, and widths of a feature that
    # moves. On a coarser mesh the corrections would grow before they shrink, and hide the bias.
    correlation_lengths: float = 2.5
    radians: float = 2.5
    moving_widths: float = 2.0
    # The fewest squares along the domain's longer side, and the most that its thinness alone asks for.
    fewest_squares: int = 4
    most_squares_if_thin: int = 64
    # A narrow feature is passed over if it changes u by less than this share of its amplitude.
    hidden_share: float = 1e-5
    # The bound on that change if the data give u no amplitude.
    hidden_if_zero: float = 1e-12
    # The mesh follows a layer until polynomials of this order fit it to this relative accuracy.
    layer_order: int = 8
    layer_accuracy: float = 1e-4
    # The elements at a singular point are at most this many times its distance from the nearest probe.
    probe_distances: float = 2.0
    # Where u goes as r^power, the mesh is graded if the power is under the first, as for at least the second.
    graded_below_power: float = 0.9
    least_graded_power: float = 0.4
    # A graded element may be this many times as wide as the rule of the grading gives.
    grading_slack: float = 1.5
    # No element is graded below this width, which is the square root of the rounding unit.
    smallest_element: float = 2.0**-26

    @property
    def most_first_elements(self) -> int:
        """The most elements on the first mesh that leave room for the fewest levels."""
        return self.most_elements // _GROWTH ** (self.fewest_levels - 1)


MESHING = MeshPolicy()


class Meshes:
    """The meshes of all levels, by index. Each is made when it is first asked for. `probes` are local points (n, 2).

    Attributes:
        divisions: The numbers of the first mesh's squares along x and y.
        exclusions: The point sources and the jumps in the Dirichlet data, where u has no value.
        floats: Whether u is fixed only up to a constant.
        may_resonate: Whether c is random or positive, so that it may pass an eigenvalue.
    """

    def __init__(self, random: RandomEquation, probes: Floats) -> None:
        equation = random.typical
        self._equation = equation
        survey_boundary(equation)
        waves = Waves.of(equation, _NO_TOLERANCE)
        tolerance = MESHING.hidden_if_zero
        if waves.amplitude > _NO_TOLERANCE:
            tolerance = MESHING.hidden_share * waves.amplitude
        layout = Layout(equation, tolerance, MESHING.layer_accuracy, [])
        regions = enumerate(random.regions)
        layout.check(movable=[number for number, region in regions if random.is_random(region.expression)])
        self.exclusions = Exclusions(equation, tolerance, probes)
        self.floats = layout.floats
        self.divisions = _divisions(random, waves)
        *_, c = random.operator
        self.may_resonate = layout.amplifies(probes) or random.is_random(c)

        # The meshes are graded toward the singular corners, and toward the exclusions as if their power were 1.
        corners, powers = layout.singularities
        is_graded = powers < MESHING.graded_below_power
        self._singular_points = np.vstack([self.exclusions.points, corners[is_graded]])
        corner_powers = powers[is_graded].clip(MESHING.least_graded_power)
        self._powers = np.append(np.ones(len(self.exclusions.points)), corner_powers)

        first = self._first_mesh(layout, waves, probes)
        while random.inputs.fields and self._finer_squares_cost_little(first):
            self.divisions = 2 * self.divisions
            first = self._first_mesh(layout, waves, probes)
        self._meshes = [first]

        # The grading toward a point reaches as far as the widest element of the first mesh that touches it.
        touched_points = triangles_at(first.corners, self._singular_points)
        touches = touched_points >= 0
        self._reaches = np.zeros(len(self._singular_points))
        np.maximum.at(self._reaches, touched_points[touches], first.diameters[touches])

    def __getitem__(self, level: int) -> SubdomainMesh:
        while len(self._meshes) <= level:
            coarser = self._meshes[-1]
            halved = bisect(coarser, np.arange(len(coarser.edges)))
            graded = self._graded(halved, shrink=0.5 ** len(self._meshes))
            self._meshes.append(self._matched(graded))
        return self._meshes[level]

    def elements(self, level: int) -> int:
        """Return about how many elements a level has, without making any mesh beyond level 1."""
        if level <= 1:
            return len(self[level])
        return len(self[1]) * _GROWTH ** (level - 1)

    @property
    def finest(self) -> int:
        """The last level that fits in memory."""
        level = MESHING.fewest_levels - 1
        while self.elements(level + 1) <= MESHING.most_elements:
            level += 1
        return level

    def _finer_squares_cost_little(self, mesh: SubdomainMesh) -> bool:
        """Return whether the features take so many of a first mesh's elements that its squares may as well be halved.

        That is worth doing if there are random fields, whose series are only as fine as the squares.
        """
        triangles_if_halved = 2 * _GROWTH * self.divisions.prod()
        return bool(triangles_if_halved <= len(mesh) < MESHING.most_first_elements / _GROWTH)

    def _first_mesh(self, layout: Layout, waves: Waves, probes: Floats) -> SubdomainMesh:
        """Return the first mesh for the present `divisions`. Refuses data that no affordable mesh can follow."""
        equation = self._equation
        partition = Partition(equation.domain, (1, 1), equation.periodic)
        curves, seeds, data_seeds = layout.refined(_resolution(partition.cell_size / self.divisions))
        mesh = Mesher(partition, self.divisions, curves, np.vstack([seeds, data_seeds])).mesh(0)

        # A spot is a row of x, y and the width that the elements there must have.
        survey = SurveyGrid.of(equation, partition, self.divisions, waves.wavenumber)
        spots = [survey_subdomain(equation, partition.cells[0], survey, layout.tolerance)]
        if len(probes) and len(self._singular_points):  # a probe beside a well must be told from it on every level
            distances, _ = nearest_points(probes, self._singular_points)
            beside_probes = np.column_stack([self._singular_points, MESHING.probe_distances * distances])
            spots.append(beside_probes[distances > MESHING.smallest_element])
        for field, finder in layout.spot_finders:
            try:
                spots.append(finder.spots(grid_boxes(partition.cells, self.divisions)[0]))
            except Untraceable as error:
                layout.unresolved.append(layout.too_fine(field, *error.args))
        if layout.unresolved:
            raise InputError("equation", layout.unresolved[0])

        limit = MESHING.most_first_elements
        mesh = self._matched(grade_by_size(mesh, np.concatenate(spots), limit))
        if len(mesh) >= limit:
            reason = f"its walls and narrow features need over {limit:,} elements on the coarsest mesh"
            raise InputError("domain", f"{reason}, which leaves no room for finer ones; simplify them")
        return mesh

    def _graded(self, mesh: SubdomainMesh, shrink: float) -> SubdomainMesh:
        """Grade a mesh toward the singular points. Away from them its edges are `shrink` times the first mesh's.

        Where u goes as r^power, quadratics keep their order of convergence if the elements go as r^(1 - power / 2).
        """
        if not len(self._singular_points):
            return mesh
        while True:
            to_centres, nearest = nearest_points(self._singular_points, mesh.corners.mean(axis=1))
            distances = to_centres + mesh.diameters / 2
            reach = self._reaches[nearest]
            exponent = 1 - self._powers[nearest] / 2
            with np.errstate(all="ignore"):
                allowed = MESHING.grading_slack * shrink * reach * (distances / reach) ** exponent
            too_wide = (distances < reach) & (mesh.diameters > np.maximum(allowed, MESHING.smallest_element))
            if not too_wide.any():
                return mesh
            edges = mesh.triangle_edges[too_wide]
            is_longest = mesh.edge_lengths[edges] == mesh.diameters[too_wide, None]
            mesh = bisect(mesh, edges[is_longest])

    def _matched(self, mesh: SubdomainMesh) -> SubdomainMesh:
        """Refine a mesh until opposite periodic sides have the same edges."""
        while True:
            spans_by_side = {}
            for axis in self._equation.periodic:
                near_side = 2 * axis
                far_side = 2 * axis + 1
                spans = common_refinement(mesh.spans_on(near_side)[1], mesh.spans_on(far_side)[1])
                spans_by_side[near_side] = spans
                spans_by_side[far_side] = spans
            finer = follow_edges(mesh, spans_by_side)
            if finer is mesh:
                return mesh
            mesh = finer


def _resolution(square_sides: Floats) -> Resolution:
    return Resolution(spacing=float(square_sides.max()), order=MESHING.layer_order, accuracy=MESHING.layer_accuracy)


def _divisions(random: RandomEquation, waves: Waves) -> Integers:
    """Return the fewest squares along x and y that resolve the data's waves, the fields, and features that move."""
    extent = random.typical.domain.bounds[1]
    scale = random.typical.frame.scale

    def at_least(counts: Floats, widest: Floats | float, key: str, refusal: str) -> Floats:
        """Raise the counts until no square is too wide. If that takes too many, refuse the entry with this key."""
        with np.errstate(divide="ignore"):
            counts = np.maximum(counts, np.ceil(extent / widest * (1 - _COUNT_ROUNDING)))
        if 2 * counts.prod() > MESHING.most_first_elements:
            raise InputError(key, refusal)
        return counts

    by_thinness = max(extent.min(), extent.max() / MESHING.most_squares_if_thin)
    widest = min(by_thinness, extent.max() / MESHING.fewest_squares, MESHING.radians / waves.wavenumber)
    refusal = "its data vary too fast for three levels of meshes to fit in memory; shrink the domain"
    counts = at_least(np.zeros(2), widest, "equation", refusal)

    for name, field in random.inputs.fields.items():
        refusal = (
            "is too short beside the domain for three levels of meshes to fit in memory; "
            "about 1/240 of its width is the least"
        )
        counts = at_least(counts, MESHING.correlation_lengths * field.lengths / scale, f"random.{name}.length", refusal)

    moving = narrowest_moving(random, _resolution(extent / counts))
    if moving is not None:
        refusal = (
            f"has a feature about {moving.width * scale:.1g} wide that the random inputs move, or switch on and off. "
            "No mesh can follow it; widen it, or fix its place"
        )
        counts = at_least(counts, MESHING.moving_widths * moving.width, moving.key, refusal)
    return counts.astype(int)
