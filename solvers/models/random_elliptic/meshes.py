"""The mesh of each level. The first follows the typical equation's features, and each next one halves every edge."""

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
from solvers.problems.exclusions import Exclusions
from solvers.problems.layout import Layout
from solvers.problems.random.equation import RandomEquation
from solvers.problems.survey import SurveyGrid, survey_boundary, survey_subdomain

MOST_ELEMENTS = 300_000  # on any level: about 2 GB
_FEWEST_LEVELS = 3
_MOST_FIRST = MOST_ELEMENTS // 4 ** (_FEWEST_LEVELS - 1)
# A square of the first mesh is at most so many correlation lengths wide, radians of the data's waves, and widths of a
# feature that moves. On a coarser one the corrections would grow before they shrink, and hide the bias.
_LENGTHS, _RADIANS, _WIDTHS = 2.5, 2.5, 2.0
_ACROSS, _MOST_STRIPS = 4, 64  # the fewest squares along the domain; and the most that its thinness alone asks for
_HIDDEN, _FIT_ORDER, _FIT_ACCURACY = 1e-5, 8, 1e-4  # of u's size, for a narrow feature; and how layers are followed
# Fields are only as fine as the squares. Where features take most of the elements, finer squares cost little, so they
# are halved while they would take at most this share of the elements.
_EVEN = 1.0
_BESIDE = 2.0  # the elements at a singular point, in distances to the nearest probe
_SINGULAR, _STRONGEST, _SMALLEST = 0.9, 0.4, 2.0**-26  # powers that are graded toward; and the least element


class Meshes:
    """The first has `divisions` squares along the domain's bounds. If u `floats`, it is fixed only up to a constant."""

    def __init__(self, random: RandomEquation, probes: Floats) -> None:
        equation = self._equation = random.typical
        survey_boundary(equation)
        waves = Waves.of(equation, 1e-300)
        tolerance = _HIDDEN * waves.amplitude if waves.amplitude > 1e-300 else 1e-12
        layout = Layout(equation, tolerance, _FIT_ACCURACY, [])
        _check(layout, random)
        self.exclusions, self.floats = Exclusions(equation, tolerance, probes), layout.floats
        self.divisions = _divisions(random, waves)
        self.amplifies = layout.amplifies(probes) or random.is_random(random.operator[5])
        points, powers = layout.singularities
        self._points = np.vstack([self.exclusions.points, points[powers < _SINGULAR]])
        self._powers = np.append(np.ones(len(self.exclusions.points)), powers[powers < _SINGULAR].clip(_STRONGEST))
        self._meshes = [self._first(layout, waves, probes)]
        while random.inputs.fields and 8 * self.divisions.prod() <= _EVEN * len(self._meshes[0]) < _MOST_FIRST / 4:
            self.divisions = 2 * self.divisions
            self._meshes = [self._first(layout, waves, probes)]
        self._reaches, first = np.zeros(len(self._points)), self._meshes[0]
        touched = triangles_at(first.corners, self._points)
        np.maximum.at(self._reaches, touched[touched >= 0], first.diameters[touched >= 0])

    def _first(self, layout: Layout, waves: Waves, probes: Floats) -> SubdomainMesh:
        equation = self._equation
        partition = Partition(equation.domain, (1, 1), equation.periodic)
        curves, seeds, data_seeds = layout.refined(_resolution(partition.cell_size / self.divisions))
        mesh = Mesher(partition, self.divisions, curves, np.vstack([seeds, data_seeds])).mesh(0)
        survey = SurveyGrid.of(equation, partition, self.divisions, waves.wavenumber)
        spots = [survey_subdomain(equation, partition.cells[0], survey, layout.tolerance)]
        if len(probes) and len(self._points):  # a probe beside a well must be told apart from it on every level
            distances = nearest_points(probes, self._points)[0]
            spots.append(np.c_[self._points, _BESIDE * distances][distances > _SMALLEST])
        for field, finder in layout.spot_finders:
            try:
                spots.append(finder.spots(grid_boxes(partition.cells, self.divisions)[0]))
            except Untraceable as error:
                layout.unresolved.append(layout.too_fine(field, *error.args))
        for reason in layout.unresolved:
            raise InputError("equation", reason)
        if len(mesh := self._matched(grade_by_size(mesh, np.concatenate(spots), _MOST_FIRST))) >= _MOST_FIRST:
            reason = f"its walls and narrow features need over {_MOST_FIRST:,} elements on the coarsest mesh"
            raise InputError("domain", f"{reason}, which leaves no room for finer ones; simplify them")
        return mesh

    def __getitem__(self, level: int) -> SubdomainMesh:
        while len(self._meshes) <= level:
            mesh = bisect(self._meshes[-1], np.arange(len(self._meshes[-1].edges)))
            self._meshes.append(self._matched(self._graded(mesh, 0.5 ** len(self._meshes))))
        return self._meshes[level]

    def _graded(self, mesh: SubdomainMesh, shrink: float) -> SubdomainMesh:
        """Toward a point where u goes as r^power, quadratics keep their order if elements go as r^(1 - power / 2)."""
        while len(self._points):
            distances, near = nearest_points(self._points, mesh.corners.mean(axis=1))
            reach, distances = self._reaches[near], distances + mesh.diameters / 2
            with np.errstate(all="ignore"):
                allowed = 1.5 * shrink * reach * (distances / reach) ** (1 - self._powers[near] / 2)
            if not (wide := (distances < reach) & (mesh.diameters > np.maximum(allowed, _SMALLEST))).any():
                break
            edges = mesh.triangle_edges[wide]
            mesh = bisect(mesh, edges[mesh.edge_lengths[edges] == mesh.diameters[wide, None]])
        return mesh

    def _matched(self, mesh: SubdomainMesh) -> SubdomainMesh:
        """With the same edges on opposite periodic sides."""
        while True:
            pairs = {
                k: common_refinement(mesh.spans_on(2 * k)[1], mesh.spans_on(2 * k + 1)[1])
                for k in self._equation.periodic
            }
            if (
                finer := follow_edges(mesh, {2 * k + far: each for k, each in pairs.items() for far in (0, 1)})
            ) is mesh:
                return mesh
            mesh = finer

    def elements(self, level: int) -> int:
        """About how many a level has, without making it."""
        return len(self[min(level, 1)]) * 4 ** max(level - 1, 0)

    @property
    def finest(self) -> int:
        return max(level for level in range(12) if level < _FEWEST_LEVELS or self.elements(level) <= MOST_ELEMENTS)


def _check(layout: Layout, random: RandomEquation) -> None:
    """A material whose place is random need not apply at the typical values."""
    try:
        layout.check()
    except InputError as error:
        if not any(each.key == error.key and random.is_random(each.expression) for each in random.regions):
            raise


def _resolution(spacing: Floats) -> Resolution:
    return Resolution(float(spacing.max()), _FIT_ORDER, _FIT_ACCURACY)


def _divisions(random: RandomEquation, waves: Waves) -> Integers:
    extent, scale = random.typical.domain.bounds[1], random.typical.frame.scale
    widest = min(max(extent.min(), extent.max() / _MOST_STRIPS), extent.max() / _ACROSS, _RADIANS / waves.wavenumber)
    counts = np.ceil(extent / widest * (1 - 1e-9))

    def refine(spacing: Floats | float, key: str, reason: str) -> None:
        with np.errstate(divide="ignore"):
            np.maximum(counts, np.ceil(extent / spacing * (1 - 1e-9)), out=counts)
        if 2 * counts.prod() > _MOST_FIRST:
            raise InputError(key, reason)

    refine(widest, "equation", "its data vary too fast for three levels of meshes to fit in memory; shrink the domain")
    for name, field in random.inputs.fields.items():
        reason = "is too short beside the domain for three levels of meshes to fit in memory"
        refine(
            _LENGTHS * field.lengths / scale,
            f"random.{name}.length",
            f"{reason}; about 1/240 of its width is the least",
        )
    width, culprit = narrowest_moving(random, _resolution(extent / counts))
    if culprit:
        reason = f"has a feature about {width * scale:.1g} wide that the random inputs move, or switch on and off"
        refine(_WIDTHS * width, culprit.key, f"{reason}. No mesh can follow it; widen it, or fix its place")
    return counts.astype(int)
