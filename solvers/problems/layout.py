"""What the first meshes of a problem must follow or be graded toward, and what its data then show of its nature."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from solvers.arrays import Floats, Mask
from solvers.expressions.intervals import bounds
from solvers.expressions.switches import changes_formula
from solvers.features.layers import Resolution, outermost_ridges, ridge_guides
from solvers.features.seams import TRACED, SeamFinder
from solvers.features.spots import SpotFinder, wall_seeds
from solvers.features.tracing import Untraceable
from solvers.geometry.boxes import lines_across, tensor_points
from solvers.geometry.edges import ARCS, Edges
from solvers.geometry.meshing.arrangement import GUIDE, SEAM, Arrangement, inside
from solvers.problems.boundary_layers import layer_guides
from solvers.problems.checking.data import check_diffusion, check_interior, jumping_diffusion
from solvers.problems.checking.places import Sample
from solvers.problems.checking.plane import PlaneInterior
from solvers.problems.equation import Equation
from solvers.problems.fields import Field
from solvers.problems.singularities import singular_powers
from solvers.problems.survey import sampled_wall_seeds

_HIDDEN = 1e-3  # of the tolerance, below which a narrow feature is passed over
_SAMPLE_GRID = 64
_CLEAR, _WELL_CLEAR = 5, 100  # of a traced seam, in its deviations: on most of it, and where it crosses itself


@dataclass(frozen=True)
class Layout:
    """The seams of an `equation`'s data, found to suit a `tolerance` that is this share, `accuracy`, of the solution.

    `unresolved` gets a sentence for each feature that is too fine to be followed.
    """

    equation: Equation
    tolerance: float
    accuracy: float
    unresolved: list[str]

    @cached_property
    def _fields(self) -> list[Field]:
        weights = (field for each in self.equation.outputs for field in each.weights)
        return [*self.equation.data.fields, *weights]

    def _resists(self, field: Field) -> bool:
        return any(field is entry for row in self.equation.a for entry in row)

    def too_fine(self, field: Field | None, point: Floats) -> str:
        key, where = field.key if field else "the equation", self.equation.frame.describe(point)
        return (
            f"{key} has a feature near {where} that is too thin, or too often repeated, for a mesh to follow; "
            "widen it, or give it by where(...) along lines or circles"
        )

    @cached_property
    def _candidates(self) -> Edges:
        equation, frame = self.equation, self.equation.frame
        finder = SeamFinder(equation.domain, frame, self._deviation)
        finder.curves += [each.edges.rescaled(frame.origin, frame.scale) for each in equation.materials.polygons]
        for field in [*self._fields, *equation.materials.regions]:
            try:
                finder.add(field.expression)
            except Untraceable as error:
                self.unresolved.append(self.too_fine(field, *error.args))
        return Edges.joined(finder.curves)

    @property
    def _deviation(self) -> float:
        return float(np.clip(1e-5 * self.accuracy, 1e-10, 1e-8))

    @cached_property
    def slack(self) -> float:
        """How far a seam may lie from the curve that it stands for."""
        return self._deviation * bool((self.seams.labels == TRACED).any())

    def _sides(self, curves: Edges, deviations: float = _CLEAR) -> Floats:
        """A point to each side of the middle of each, (2, n, 2): so many `deviations` away, if it was traced."""
        middles, traced = curves.middles(), curves.labels[:, None] == TRACED
        reach = np.where(traced, deviations * self._deviation, 3e-10) + 100 * self.equation.frame.resolution
        return middles + np.array([-1, 1])[:, None, None] * reach * curves.normals(np.arange(len(curves)), middles)

    @cached_property
    def seams(self) -> Edges:
        """The curves in the domain across which the data change their formula."""

        def changes(curves: Edges) -> Mask:
            reaches = (_CLEAR, _WELL_CLEAR) if (curves.labels == TRACED).any() else (_CLEAR,)
            pairs = [self.equation.frame.variables(self._sides(curves, each)) for each in reaches]
            fields = [*self._fields, *self.equation.materials.regions]
            return np.any([changes_formula(each.expression, sides) for each in fields for sides in pairs], axis=0)

        return inside(self._candidates, self.equation.domain, changes)

    def _arranged(self, inner: Edges) -> Arrangement:
        return Arrangement.of(self.equation.domain, inner, self.equation.boundary.breaks, self.equation.periodic)

    @cached_property
    def curves(self) -> Arrangement:
        """The walls and the seams."""
        return self._arranged(self.seams.labelled(SEAM))

    @cached_property
    def singularities(self) -> tuple[Floats, Floats]:
        """The points (n, 2) at which u may be singular, and the power of the distance that it goes as at each."""
        if not self.curves.edges:
            return np.empty((0, 2)), np.empty(0)
        return singular_powers(self.equation, self.curves.edges)

    def refined(self, resolution: Resolution) -> tuple[Arrangement, Floats, Floats]:
        """For a first mesh of this `resolution`: the curves, with guides along thin layers; the seeds (n, 3) that the
        geometry has; and those that the data add."""
        equation, frame = self.equation, self.equation.frame
        along_edges, ends = layer_guides(equation, self.seams, resolution)
        guides, seeds = [along_edges], [ends, *self._wall_seeds(resolution)]
        known = set()
        for field in self._fields:
            for profile, ridge in outermost_ridges(field.expression):
                if (key := tuple(profile.program)) not in known:
                    known.add(key)
                    try:
                        lines, spot = ridge_guides(profile, ridge, frame, resolution, self._resists(field))
                    except Untraceable as error:
                        self.unresolved.append(self.too_fine(field, *error.args))
                        continue
                    guides, seeds = [*guides, lines], [*seeds, spot]
        inner = inside(Edges.joined(guides), equation.domain).labelled(GUIDE)
        arcs = inner[inner.radii != 0]
        seeds.append(np.c_[arcs.middles(), np.abs(arcs.radii) * 2 * math.pi / ARCS])
        curves = self._arranged(Edges.joined([self.seams.labelled(SEAM), inner])) if inner else self.curves
        return curves, self.curves.run_sizes(), np.concatenate(seeds)

    def _wall_seeds(self, resolution: Resolution) -> Iterator[Floats]:
        equation, boundary = self.equation, self.equation.boundary
        for field, own in boundary.fields(boundary.of_edges):
            floor = _HIDDEN * self.tolerance * boundary.dirichlet[boundary.of_edges[own[0]]]
            if field.functions:
                yield sampled_wall_seeds(equation, field, own, floor)
            else:
                yield wall_seeds(
                    field.expression, equation.domain.edges[own], equation.frame, resolution.spacing, floor
                )

    @cached_property
    def spot_finders(self) -> list[tuple[Field, SpotFinder]]:
        equation, found = self.equation, []
        for field in self._fields:
            source = _HIDDEN * self.tolerance / float(equation.source_in_local_units(np.array(1.0)))
            negligible = source if field is equation.f else _HIDDEN * self.accuracy * self._resists(field)
            finder = SpotFinder(field.expression, equation.domain, equation.frame, negligible, self._resists(field))
            found += [(field, finder)] * finder.needed
        return found

    @cached_property
    def samples(self) -> Floats:
        """Points (n, 2) all over the domain, with some in every region that the seams cut out."""
        domain = self.equation.domain
        seams = self.curves.edges[self.curves.runs[:, 0]]
        seams = seams[seams.labels == SEAM].labelled(TRACED * bool(self.slack))
        points = np.vstack([*self._sides(seams), domain.just_inside(domain.edges.middles()[:1])])
        return np.vstack([self._grid, points[domain.distance(points) > 0]])

    @cached_property
    def _grid(self) -> Floats:
        domain = self.equation.domain
        grid = tensor_points(lines_across(domain.bounds, (np.arange(_SAMPLE_GRID) + 0.4871) / _SAMPLE_GRID))
        points = grid.reshape(-1, 2)
        return points[domain.distance(points) > 0]

    def check(self) -> None:
        """Raise InputError for what only the seams show."""
        form, frame = self.equation.form, self.equation.frame
        samples = frame.physical(self.samples)
        check_diffusion(form, Sample(samples))
        check_interior(form, PlaneInterior(form, frame.physical(self._grid), None if self.unresolved else samples))
        if not form.divergence_form and (jump := self.diffusion_jump):
            raise jumping_diffusion(f"jumps at {frame.describe(jump[1])}")

    @cached_property
    def diffusion_jump(self) -> tuple[float, Floats] | None:
        """The largest ratio between the diffusion on the two sides of a seam, and its place. None if it has no jump."""
        if not self.seams or all(entry.constant is not None for row in self.equation.a for entry in row):
            return None
        seams = self.curves.edges[self.curves.edges.labels == SEAM].labelled(TRACED * bool(self.slack))
        sides = self._sides(seams)
        middles = sides.mean(axis=0)
        near, far = (self._diffusion(middles + each * (sides - middles)) for each in (1, 3))
        gaps, wider, least = (
            np.ptp(near, axis=1).max(axis=0),
            np.ptp(far, axis=1).max(axis=0),
            near[:2].min(axis=(0, 1)),
        )
        ratios = np.nan_to_num(gaps / least) * (gaps > 0.8 * wider)
        return (1 + float(ratios.max()), middles[ratios.argmax()]) if ratios.max() > 1e-9 else None

    def _diffusion(self, points: Floats) -> Floats:
        """a11, a22 and a12, along a first axis."""
        (a11, a12), (_, a22) = self.equation.a
        physical = self.equation.frame.physical(points)
        return np.array([np.broadcast_to(each(physical), points.shape[:-1]) for each in (a11, a22, a12)])

    def contrast(self, points: Floats) -> float:
        """The largest diffusion over the smallest: at the samples, and at those of `points` in the domain."""
        sizes = self._diffusion(self._with_samples(points))[:2].sum(axis=0)
        return float(sizes.max() / sizes.min())

    def _with_samples(self, points: Floats) -> Floats:
        return np.vstack([self.samples, points[self.equation.domain.distance(points) > 1e-6]])

    def amplifies(self, points: Floats) -> bool:
        """Whether c is positive anywhere: at the samples, or at those of `points` in the domain."""
        equation, c = self.equation, self.equation.c
        if bounds(c.expression, equation.frame.intervals(equation.domain.bounds))[1] <= 0:
            return False
        values = c(equation.frame.physical(self._with_samples(points)))
        return bool((values > 1e-14 * np.fmax.reduce(np.abs(values), axis=None)).any())

    @cached_property
    def floats(self) -> bool:
        """Whether any constant can be added to a solution."""
        equation, boundary = self.equation, self.equation.boundary
        entries = [boundary.entries[number] for number in np.unique(boundary.of_edges)]
        if any(each.coefficient is None for each in entries):
            return False
        for field in [equation.c, *(each.coefficient for each in entries if each.coefficient)]:
            if field.functions:
                points = self.samples if field is equation.c else equation.domain.sample(1024)[1]
                if field(equation.frame.physical(points)).any():
                    return False
            elif any(bounds(field.expression, equation.frame.intervals(equation.domain.bounds))):
                return False
        return True
