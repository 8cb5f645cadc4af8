"""Rank 0's view of the decomposition: the quadtree, the interface nodes, and the orders that keep all in step."""

from collections.abc import Callable, Iterable, Iterator
from typing import Any

import numpy as np

from pdd.decomposition.region import Region, owners
from pdd.decomposition.settings import Setup
from pdd.sampling.pool import WorkerPool
from solvers.arrays import Floats, Mask
from solvers.elliptic.subdomain import MeshReport
from solvers.fem.functions import FEFunction
from solvers.geometry.quadtree import Leaf, Quadtree
from solvers.interfaces.skeleton import Skeleton
from solvers.problems import survey

MOST_LEAVES = 3000  # in one subdomain: about 200 MB
PANEL_NODES = 12
_LEAVES_PER_PANEL = 4  # a longer panel could step over a feature that the leaves have found
_SURVEY_POINTS_PER_LEAF = 20  # around a narrow feature, so that a leaf's own quadrature sees all that the survey saw
_CORNER_LEVELS = 2
_SUDDEN_MISFIT = 4


class Decomposition:
    """`values` are the solution at the skeleton's nodes, and `reports` describe the latest subdomain solves."""

    def __init__(self, setup: Setup, pool: WorkerPool[Any]) -> None:
        self.setup, self.pool, self.partition = setup, pool, setup.partition
        self.owners = owners(len(self.partition), pool.size)
        self.tree = Quadtree(self.partition)
        fixed_count = setup.method.nodes_per_interface
        self.adaptive_panels = fixed_count is None
        self.skeleton = Skeleton.coarse(
            self.partition,
            PANEL_NODES if fixed_count is None else fixed_count + 2,
            setup.equation.boundary.is_dirichlet,
        )
        self.values = np.zeros(len(self.skeleton.points))
        self.reports: dict[int, MeshReport] = {}
        self.refinements = 0
        self._shared = np.array([np.nan])
        self.misfit = 0.0  # of the surrogate, near the interfaces
        self._resolve_features()

    def _resolve_features(self) -> None:
        equation = self.setup.equation
        points = np.concatenate(
            [*self.pool.each(Region.survey), survey.survey_boundary(equation, self.setup.tolerance)]
        )
        size, splits = _SURVEY_POINTS_PER_LEAF * survey.spacing(self.partition), []
        points = points[np.unique(points // (size / 4), axis=0, return_index=True)[1]]
        while coarse := self._splittable(self.tree.containing(points[self.tree.sizes_at(points) > size])):
            self.tree.split(coarse)
            splits += coarse
        # A walk sees one straight wall at a time, so it needs short steps where the walls turn back or change kind.
        for _ in range(_CORNER_LEVELS):
            coarse = self._splittable(self.tree.containing(equation.boundary.singular_points()))
            self.tree.split(coarse := [leaf for leaf in coarse if leaf.level < _CORNER_LEVELS])
            splits += coarse
        self.pool.each(Region.regrid, splits)
        self.split_panels(self.skeleton.lengths < 0)
        self._follow_tree(range(len(self.partition)))

    def share_values(self) -> None:
        """Give each rank the nodal values around its own subdomains, unless it has them."""
        if not np.array_equal(self._shared, self.values):
            owners, ranks = np.array(self.owners), sorted(set(self.owners))
            panels = [self.skeleton.select(self.partition.sides[owners == rank], self.values) for rank in ranks]
            self.pool.at(ranks, Region.set_traces, panels)
            self._shared = self.values.copy()

    def solve_subdomains(self, accuracy: float, which: Iterable[int] | None = None) -> None:
        self.share_values()
        numbers = sorted(range(len(self.partition)) if which is None else which)
        reports = self.pool.at([self.owners[k] for k in numbers], Region.solve, [(k, accuracy) for k in numbers])
        for number, report in zip(numbers, reports, strict=True):
            self.refinements += number in self.reports and report.elements != self.reports[number].elements
            self.reports[number] = report

    def fit_surrogate(self, accuracy: float, interface_error: float, also_split: Iterable[Leaf] = ()) -> None:
        """Fit the latest solution, splitting leaves until their misfit is under `accuracy`.

        An error on an interface leaves a kink there, which no splitting removes. So a leaf that spans one is split
        once at most, unless its misfit is far beyond what `interface_error` explains.
        """
        threshold, extra = 0.0, list(also_split)
        while True:
            self.pool.each(Region.sample)
            reports = self.pool.each(Region.fit, accuracy)
            misfits = [each for report in reports for each in report.marked]
            self.misfit = max(report.at_interfaces for report in reports)
            splits = self._splittable(
                extra + [each.leaf for each in misfits if not each.crossing or each.size > threshold]
            )
            if not splits:
                return
            changed = self.tree.split(splits)
            self.pool.each(Region.regrid, splits)
            self.refinements += 1
            self._follow_tree(changed)
            self.solve_subdomains(accuracy, changed)
            threshold, extra = _SUDDEN_MISFIT * (accuracy + interface_error), []

    def _splittable(self, leaves: Iterable[Leaf]) -> list[Leaf]:
        return sorted({leaf for leaf in leaves if self.tree.can_split(leaf, MOST_LEAVES)})

    def interpolation_errors(self, deviations: Floats) -> Floats:
        """For each panel, given the standard `deviations` of the nodes."""
        ends = self.skeleton.points[self.skeleton.panel_nodes[:, [0, -1]]]
        return self.skeleton.interpolation_errors(self.values, deviations) * self.setup.jumps.weights(ends)

    def can_split_panels(self) -> Mask:
        shortest = self.tree.root_size.max() * 0.5**self.tree.depth
        return (self.skeleton.lengths > 1.5 * shortest) & self.adaptive_panels

    def split_panels(self, marked: Mask) -> None:
        if (marked := marked & self.can_split_panels()).any():
            self.skeleton, self.values = self.skeleton.split(marked, self.values)
            self.refinements += 1
        if (fixed := self.skeleton.fixed).any():
            equation = self.setup.equation
            self.values[fixed] = equation.boundary_values(equation.domain.project(self.skeleton.points[fixed]))

    def _follow_tree(self, changed: Iterable[int]) -> None:
        interfaces = self.partition.sides[list(changed)]
        while True:
            skeleton = self.skeleton
            marked = np.isin(skeleton.owners, interfaces) & self.can_split_panels()
            points = skeleton.points[skeleton.panel_nodes[marked, 1:-1]]
            sizes = self.tree.sizes_at(points.reshape(-1, 2)).reshape(points.shape[:2]).min(axis=1)
            marked[marked] = skeleton.lengths[marked] > 1.001 * _LEAVES_PER_PANEL * sizes
            if not marked.any():
                return
            self.split_panels(marked)

    def sizes(self) -> dict[str, int]:
        reports = self.reports.values()
        return {
            "subdomains": len(self.partition),
            "nodes": len(self.skeleton.free),
            "leaves": len(self.tree),
            **{
                name: sum(getattr(each, name) for each in reports)
                for name in ("elements", "unknowns", "factorisations")
            },
        }

    def evaluate(self, points: Floats, method: Callable[[Any, Any], Floats] = Region.evaluate) -> Floats:
        """The latest solution at (n, 2) local points, or whatever else `method` finds in their subdomains."""
        found = self.partition.locate(points)
        order, numbers = np.argsort(found, kind="stable"), np.unique(found).tolist()
        tasks = list(zip(numbers, np.split(points[order], np.searchsorted(found[order], numbers[1:])), strict=False))
        parts = self.pool.at([self.owners[number] for number in numbers], method, tasks)
        return np.concatenate(parts)[np.argsort(order)] if parts else np.empty(0)

    def pieces(self, at_once: int = 32) -> Iterator[FEFunction]:
        """The solution on each subdomain in turn, fetched a few at a time."""
        for start in range(0, len(self.partition), at_once):
            numbers = range(len(self.partition))[start : start + at_once]
            yield from self.pool.at([self.owners[number] for number in numbers], Region.piece, numbers)
