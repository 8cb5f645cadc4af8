"""What the first meshes of a plane problem must follow or be graded toward, and what its data show of its nature.

A *seam* is a curve across which the data change their formula. Lines and circles are found exactly, and other seams
are *traced* as polylines. A *guide* is a curve beside a thin layer, and a *spot* a feature that is narrow in all
directions. A *seed* is a row of x, y and the size of the elements that are wanted there. Points and lengths are local.

*Local* coordinates put the domain into the unit square. A *wall* is a part of the domain's boundary.
A *field* is one scalar datum, such as f, as a function of position.
A *run* is a segment, an arc, or many short segments along one smooth curve.
"""

import math
from collections.abc import Collection, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from solvers.arrays import Floats, Mask
from solvers.expressions.intervals import Interval, bounds
from solvers.expressions.switches import changes_formula
from solvers.features.layers import Resolution, outermost_ridges, ridge_guides
from solvers.features.seams import TRACED, SeamFinder
from solvers.features.spots import SpotFinder, wall_seeds
from solvers.features.tracing import Untraceable
from solvers.geometry.boxes import lines_across, tensor_points
from solvers.geometry.edges import ARCS, Edges
from solvers.geometry.meshing.arrangement import GUIDE, SEAM, Arrangement, inside
from solvers.problems.checking.data import check_diffusion, check_interior, jumping_diffusion
from solvers.problems.checking.places import OFF_CENTRE, Sample
from solvers.problems.checking.plane import PlaneInterior
from solvers.problems.fields import Field
from solvers.problems.plane.boundary_layers import layer_guides
from solvers.problems.plane.equation import PlaneEquation
from solvers.problems.plane.singularities import Singularities, singular_powers
from solvers.problems.plane.survey import NEGLIGIBLE_SHARE, sampled_wall_seeds


@dataclass(frozen=True)
class LayoutTuning:
    """How closely seams are traced, and where the data are sampled. All were chosen by trial."""

    # A traced seam may deviate from the true one by this share of the relative accuracy, within these limits.
    deviation_share: float = 1e-5
    least_deviation: float = 1e-10
    greatest_deviation: float = 1e-8
    # A point is clear of a traced seam at so many deviations from it, and at so many where the seam crosses itself.
    clear: int = 5
    well_clear: int = 100
    # It is clear of an exact seam at this distance. To both are added so many floating-point spacings.
    clear_of_exact: float = 3e-10
    spacings: int = 100
    # The diffusion jumps at a seam if its gap is over this share of the gap at so many times the distance from it.
    persistence: float = 0.8
    farther: int = 3
    # A jump by less than this share of the diffusion is rounding.
    least_jump: float = 1e-9
    # The sample has so many points across the domain, and so many along its size on the walls.
    samples_across: int = 64
    wall_samples: int = 1024
    # Further points are sampled only beyond this distance from the walls, where the diffusion may vanish.
    off_wall: float = 1e-6
    # A c below this share of its largest magnitude is the rounding of zero.
    least_positive: float = 1e-14


_TUNING = LayoutTuning()


class DiffusionJump(NamedTuple):
    """The `ratio` between the diffusion on the two sides of a seam, and the `place` at which it has that."""

    ratio: float
    place: Floats


class MeshFeatures(NamedTuple):
    """The `curves` that a first mesh follows, and the seeds (n, 3) that those curves need and that the data need."""

    curves: Arrangement
    curve_seeds: Floats
    data_seeds: Floats


@dataclass(frozen=True)
class Layout:
    """The features of an `equation`'s data, each found when it is first asked for.

    Attributes:
        tolerance: The error that is allowed in u. Features that change u by far less are passed over.
        accuracy: That tolerance as a share of the size of u.
        unresolved: Gets a sentence for each feature that is too fine to follow, as `seams` and `refined` meet them.
    """

    equation: PlaneEquation
    tolerance: float
    accuracy: float
    unresolved: list[str]

    def check(self, movable: Collection[int] = ()) -> None:
        """Make the form's checks of the interior, with a sample in every region that the seams cut out.

        `movable` has the numbers of the materials whose places are random.
        """
        form = self.equation.form
        frame = self.equation.frame
        samples = frame.physical(self.samples)
        check_diffusion(form, Sample(samples))
        region_points = None if self.unresolved else samples
        check_interior(form, PlaneInterior(form, frame.physical(self._grid), region_points, movable))
        if not form.divergence_form and self.diffusion_jump is not None:
            raise jumping_diffusion(f"jumps at {frame.describe(self.diffusion_jump.place)}")

    def too_fine(self, field: Field | None, point: Floats) -> str:
        """Write the sentence for a feature near `point` that is too fine. With no `field`, blame the equation."""
        key = "the equation" if field is None else field.key
        return (
            f"{key} has a feature near {self.equation.frame.describe(point)} that is too thin, or too often repeated, "
            "for a mesh to follow; widen it, or give it by where(...) along lines or circles"
        )

    @cached_property
    def seams(self) -> Edges:
        """The seams inside the domain."""
        return inside(self._possible_seams(), self.equation.domain, self._changes_formula_across)

    @cached_property
    def slack(self) -> float:
        """How far a seam may lie from the curve that it stands for. It is 0 if no seam was traced."""
        return self._deviation if (self.seams.labels == TRACED).any() else 0.0

    @cached_property
    def curves(self) -> Arrangement:
        """The walls and the seams, cut where they meet."""
        return self._arranged(self.seams.labelled(SEAM))

    @cached_property
    def singularities(self) -> Singularities:
        """The points at which u may be singular, with the power of the distance that it goes as at each."""
        if not self.curves.edges:
            return Singularities(np.empty((0, 2)), np.empty(0))
        return singular_powers(self.equation, self.curves.edges)

    def refined(self, resolution: Resolution) -> MeshFeatures:
        """Return what a first mesh of this `resolution` must follow: the `curves` with guides added, and the seeds."""
        along_edges, end_seeds = layer_guides(self.equation, self.seams, resolution)
        guides = [along_edges]
        seeds = [end_seeds, *self._wall_seeds(resolution)]
        for along_ridge, centre_seeds in self._ridge_guides(resolution):
            guides.append(along_ridge)
            seeds.append(centre_seeds)

        inner_guides = inside(Edges.joined(guides), self.equation.domain).labelled(GUIDE)
        arcs = inner_guides[inner_guides.radii != 0]
        arc_lengths = np.abs(arcs.radii) * 2 * math.pi / ARCS
        seeds.append(np.column_stack([arcs.middles(), arc_lengths]))
        curves = self.curves
        if len(inner_guides):
            curves = self._arranged(Edges.joined([self.seams.labelled(SEAM), inner_guides]))
        return MeshFeatures(curves, self.curves.run_sizes(), np.concatenate(seeds))

    @cached_property
    def spot_finders(self) -> list[tuple[Field, SpotFinder]]:
        """Each field that may have spots, with the finder for them."""
        equation = self.equation
        finders = []
        for field in self._fields:
            is_diffusion = equation.is_diffusion(field)
            if field is equation.f:
                negligible = NEGLIGIBLE_SHARE * self.tolerance / float(equation.source_in_local_units(np.array(1.0)))
            elif is_diffusion:
                negligible = NEGLIGIBLE_SHARE * self.accuracy
            else:
                negligible = 0.0
            finder = SpotFinder(field.expression, equation.domain, equation.frame, negligible, is_diffusion)
            if finder.needed:
                finders.append((field, finder))
        return finders

    @cached_property
    def samples(self) -> Floats:
        """Points (n, 2) all over the domain, with some in every region that the seams cut out."""
        domain = self.equation.domain
        first_of_each_run = self.curves.edges[self.curves.runs[:, 0]]
        beside_seams = self._beside(self._seams_among(first_of_each_run))
        beside_a_wall = domain.just_inside(domain.edges.middles()[:1])  # the grid may miss a thin domain
        points = np.vstack([*beside_seams, beside_a_wall])
        return np.vstack([self._grid, points[domain.distance(points) > 0]])

    @cached_property
    def diffusion_jump(self) -> DiffusionJump | None:
        """The largest jump of the diffusion across a seam, or None if it has none."""
        if not self.seams or all(entry.constant is not None for row in self.equation.a for entry in row):
            return None
        sides = self._beside(self._seams_among(self.curves.edges))
        middles = sides.mean(axis=0)
        offsets = sides - middles
        near = self._diffusion(middles + offsets)  # (entries, sides, seams)
        far = self._diffusion(middles + _TUNING.farther * offsets)
        near_gaps = np.ptp(near, axis=1).max(axis=0)
        far_gaps = np.ptp(far, axis=1).max(axis=0)
        least_diagonal = near[:2].min(axis=(0, 1))
        # At a mere kink the gap grows with the distance.
        is_jump = near_gaps > _TUNING.persistence * far_gaps
        relative_jumps = np.where(is_jump, np.nan_to_num(near_gaps / least_diagonal), 0)
        largest = relative_jumps.argmax()
        if relative_jumps[largest] <= _TUNING.least_jump:
            return None
        return DiffusionJump(1 + float(relative_jumps[largest]), middles[largest])

    def contrast(self, points: Floats) -> float:
        """Return the largest trace of the diffusion over the smallest, at the `samples` and at (n, 2) more `points`."""
        a11, a22, _ = self._diffusion(self._with_samples(points))
        traces = a11 + a22
        return float(traces.max() / traces.min())

    def amplifies(self, points: Floats) -> bool:
        """Tell whether c is positive at any of the `samples`, or of (n, 2) more `points`."""
        c = self.equation.c
        _, greatest = self._bounds(c)
        if greatest <= 0:
            return False
        values = c(self.equation.frame.physical(self._with_samples(points)))
        return bool((values > _TUNING.least_positive * np.fmax.reduce(np.abs(values), axis=None)).any())

    @cached_property
    def floats(self) -> bool:
        """Whether any constant can be added to a solution: c is zero, and every wall has only a flux."""
        boundary = self.equation.boundary
        coefficients = [boundary.entries[number].coefficient for number in np.unique(boundary.of_edges)]
        if None in coefficients:
            return False
        return all(self._is_zero(field) for field in [self.equation.c, *coefficients] if field is not None)

    @cached_property
    def _fields(self) -> list[Field]:
        """The data in the domain that a mesh must resolve: the terms that vary, and the outputs' weights."""
        weights = [weight for output in self.equation.outputs for weight in output.weights]
        return [*self.equation.data.fields, *weights]

    @property
    def _fields_with_seams(self) -> list[Field]:
        """The `_fields`, and the materials' regions, whose borders a mesh must follow too."""
        return [*self._fields, *self.equation.form.materials.regions]

    @property
    def _deviation(self) -> float:
        """How far a traced seam may lie from the true one."""
        wanted = _TUNING.deviation_share * self.accuracy
        return float(np.clip(wanted, _TUNING.least_deviation, _TUNING.greatest_deviation))

    @cached_property
    def _grid(self) -> Floats:
        """The points (n, 2) of an even grid that are in the domain."""
        domain = self.equation.domain
        shares = (np.arange(_TUNING.samples_across) + OFF_CENTRE) / _TUNING.samples_across
        points = tensor_points(lines_across(domain.bounds, shares)).reshape(-1, 2)
        return points[domain.distance(points) > 0]

    def _possible_seams(self) -> Edges:
        """Find the curves on which any switch in the data turns, whether or not that changes their formula."""
        frame = self.equation.frame
        finder = SeamFinder(self.equation.domain, frame, self._deviation)
        for polygon in self.equation.form.materials.polygons:
            finder.curves.append(polygon.edges.rescaled(frame.origin, frame.scale))
        for field in self._fields_with_seams:
            try:
                finder.add(field.expression)
            except Untraceable as error:
                self.unresolved.append(self.too_fine(field, *error.args))
        return Edges.joined(finder.curves)

    def _changes_formula_across(self, curves: Edges) -> Mask:
        """Mark the curves on whose two sides some field has different formulas."""
        distances = [_TUNING.clear]
        if (curves.labels == TRACED).any():
            distances.append(_TUNING.well_clear)
        changes = np.zeros(len(curves), dtype=bool)
        for deviations in distances:
            sides = self.equation.frame.variables(self._beside(curves, deviations))
            for field in self._fields_with_seams:
                changes |= changes_formula(field.expression, sides)
        return changes

    def _seams_among(self, arranged: Edges) -> Edges:
        """Pick the seams from some edges of the `curves`. All are labelled as traced, if any seam was."""
        return arranged[arranged.labels == SEAM].labelled(TRACED if self.slack else 0)

    def _beside(self, curves: Edges, deviations: float = _TUNING.clear) -> Floats:
        """Return points to both sides of each curve's middle, (2, n, 2): so many `deviations` off, if it is traced."""
        middles = curves.middles()
        is_traced = curves.labels[:, None] == TRACED
        distances = np.where(is_traced, deviations * self._deviation, _TUNING.clear_of_exact)
        distances = distances + _TUNING.spacings * self.equation.frame.resolution
        offsets = distances * curves.normals(np.arange(len(curves)), middles)
        return np.stack([middles - offsets, middles + offsets])

    def _arranged(self, inner: Edges) -> Arrangement:
        """Cut the walls and these `inner` curves where they meet."""
        return Arrangement.of(self.equation.domain, inner, self.equation.boundary.breaks, self.equation.periodic)

    def _ridge_guides(self, resolution: Resolution) -> Iterator[tuple[Edges, Floats]]:
        """Yield the guides for each thin layer of the data along a line or a circle, and any seed at its centre."""
        profiles_seen = set()
        for field in self._fields:
            for profile, ridge in outermost_ridges(field.expression):
                formula = tuple(profile.program)
                if formula in profiles_seen:
                    continue
                profiles_seen.add(formula)
                is_diffusion = self.equation.is_diffusion(field)
                try:
                    yield ridge_guides(profile, ridge, self.equation.frame, resolution, is_diffusion)
                except Untraceable as error:
                    self.unresolved.append(self.too_fine(field, *error.args))

    def _wall_seeds(self, resolution: Resolution) -> Iterator[Floats]:
        """Yield seeds at the narrow features of the boundary data."""
        equation = self.equation
        boundary = equation.boundary
        for field, edges in boundary.fields(boundary.of_edges):
            # Dirichlet data compare with the tolerance. What a flux does to u is not known, so all of it counts.
            is_dirichlet = boundary.dirichlet[boundary.of_edges[edges[0]]]
            floor = NEGLIGIBLE_SHARE * self.tolerance if is_dirichlet else 0.0
            if field.functions:
                yield sampled_wall_seeds(equation, field, edges, floor)
            else:
                walls = equation.domain.edges[edges]
                yield wall_seeds(field.expression, walls, equation.frame, resolution.spacing, floor)

    def _diffusion(self, points: Floats) -> Floats:
        """Return a11, a22 and a12 at (..., 2) points, as (3, ...)."""
        (a11, a12), (_, a22) = self.equation.a
        physical = self.equation.frame.physical(points)
        return np.array([np.broadcast_to(entry(physical), points.shape[:-1]) for entry in (a11, a22, a12)])

    def _with_samples(self, points: Floats) -> Floats:
        """Return the `samples`, and those of (n, 2) `points` that are clear inside the domain."""
        return np.vstack([self.samples, points[self.equation.domain.distance(points) > _TUNING.off_wall]])

    def _bounds(self, field: Field) -> Interval:
        """Bound a field over the box that holds the domain."""
        return bounds(field.expression, self.equation.frame.intervals(self.equation.domain.bounds))

    def _is_zero(self, field: Field) -> bool:
        """Tell whether c, or a coefficient on the walls, is zero everywhere. A Python function is only sampled."""
        if not field.functions:
            least, greatest = self._bounds(field)
            return bool(least == 0 and greatest == 0)
        if field is self.equation.c:
            points = self.samples
        else:
            _, points = self.equation.domain.sample(_TUNING.wall_samples)
        return not field(self.equation.frame.physical(points)).any()
