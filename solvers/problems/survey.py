"""A look at the data on a grid: refuse what is ill-posed, and find the narrow features of Python functions."""

import math
from dataclasses import dataclass

import numpy as np

from solvers.arrays import Floats, Integers
from solvers.errors import InputError
from solvers.features.sampling import NARROW, ORDER, isolated, narrow_down, narrow_features
from solvers.geometry.boxes import lines_across, tensor_points
from solvers.geometry.partition import Partition
from solvers.problems.boundary import LOOKS
from solvers.problems.checking.data import check_diffusion
from solvers.problems.checking.places import Sample
from solvers.problems.equation import Equation
from solvers.problems.fields import Field

_GRID_POINTS = 384  # across a square domain; a Python function's feature much narrower than their spacing can go unseen
_FEWEST_POINTS = 24  # across a square of the first mesh
_SPARSER = 3  # the grid is, where all data are expressions and it has only to check them
_POINTS_ACROSS = 20  # of the survey, across an element at a narrow feature
_SPOT = 4  # and at one that is narrow in every direction
_HIDDEN = (
    1e-3  # a feature matters if what shows of it is this share of the tolerance: most of it may lie between points
)
_ZOOMS = 40
_SUSPECTS = 6
_STRONGEST_POLE = {True: 1.6, False: 0.7}  # the power at which f may grow toward a point, and toward a curve


@dataclass(frozen=True)
class SurveyGrid:
    """Its points are `spacing` apart. Data are narrow where their differences are over `threshold` of their range."""

    spacing: float
    threshold: float

    @classmethod
    def of(cls, equation: Equation, partition: Partition, divisions: Integers, wavenumber: float) -> "SurveyGrid":
        """For a first mesh with these `divisions` of a subdomain, which already resolves waves of this `wavenumber`."""
        even = math.sqrt(np.ptp(partition.domain.bounds, axis=0).prod()) / _GRID_POINTS
        spacing = min(even, math.sqrt((partition.cell_size / divisions).prod()) / _FEWEST_POINTS)
        spacing *= 1 if any(each.functions for each in equation.data.fields) else _SPARSER
        return cls(spacing, float(np.clip((wavenumber * spacing) ** 4, NARROW, 20 * NARROW)))

    @property
    def feature_size(self) -> float:
        """The width of an element whose quadrature sees all that the survey saw."""
        return _POINTS_ACROSS * self.spacing


def survey_subdomain(equation: Equation, cell: Floats, survey: SurveyGrid, tolerance: float) -> Floats:
    """Raise InputError for bad coefficients. Returns the narrow features of Python functions, as rows of x, y and the
    width of an element whose quadrature will see them."""
    step = survey.spacing
    # The grid reaches past the cell by half a difference, so that a feature on an interface shows too.
    counts = np.maximum(np.ceil(np.ptp(cell, axis=0) / step).astype(int), ORDER + 2)
    x, y = (
        cell[0, axis] + np.ptp(cell[:, axis]) * (np.arange(-ORDER // 2, count + ORDER // 2) + 0.5) / count
        for axis, count in enumerate(counts)
    )
    grid = np.stack(np.meshgrid(x, y, indexing="ij"), axis=-1)
    inside = equation.domain.distance(grid) > 0
    points = grid.reshape(-1, 2) if inside.all() else grid[inside]
    if not len(points):
        return np.empty((0, 3))
    diffusion, (narrow, spots) = [*equation.a[0], *equation.a[1]], np.zeros((2, *inside.shape), dtype=bool)

    def on_grid(field: Field, known: Floats) -> tuple[Floats, Floats]:
        """Its values, and its narrow features."""
        values = np.full(inside.shape, np.nan)
        values[inside] = known
        source = _HIDDEN * tolerance / float(equation.source_in_local_units(np.array(step**2)))
        floor = source if field is equation.f else 1e-9 * np.fmax.reduce(np.abs(known))
        return values, narrow_features(values, floor, survey.threshold)

    physical = equation.frame.physical(points)
    sampled = dict(zip(map(id, equation.data.fields), equation.data(physical), strict=True))
    for field in equation.data.fields:
        if not (finite := np.isfinite(sampled[id(field)])).all():
            raise field.not_finite(equation.frame.describe(points[~finite][0]))
        values, found = on_grid(field, sampled[id(field)])
        if found.any():
            _refuse_poles(equation, field, grid[found], values[found], step)
        for function in field.functions:
            if field.expression.arguments:  # one of several materials' functions
                values, found = on_grid(field, function(physical))
            spots[found] |= isolated(values, found)
            narrow |= found
            if any(field is entry for entry in diffusion):
                _refuse_jumps(equation, function, grid, values)
    check_diffusion(equation.form, Sample(physical), sampled)
    found = grid[narrow]  # of which a few to an element are enough
    found = found[np.unique(found // (survey.feature_size / 4), axis=0, return_index=True)[1]] if len(found) else found
    return np.vstack(
        [np.insert(found, 2, survey.feature_size, axis=1), np.insert(grid[spots], 2, _SPOT * step, axis=1)]
    )


def sampled_wall_seeds(equation: Equation, field: Field, edges: Integers, floor: float) -> Floats:
    """Seeds (n, 3) at the narrow features of a Python function on these edges of the domain."""
    walls = equation.domain.edges[edges]
    which, t = walls.sample(LOOKS)
    points = walls.at(which, np.clip(t, 1e-7, 1 - 1e-7))
    values = np.where(np.diff(which, prepend=-1) == 0, field(equation.frame.physical(points)), np.nan)
    return np.insert(points[narrow_features(values, floor)], 2, 3 / LOOKS, axis=1)


def survey_boundary(equation: Equation) -> None:
    """Check the diffusion on the Dirichlet walls. It may vanish only where the flux is given."""
    edges, points = equation.domain.sample(LOOKS)
    is_fixed = equation.boundary.dirichlet[equation.boundary.of_edges[edges]]
    check_diffusion(equation.form, Sample(equation.frame.physical(points[is_fixed])))


def _refuse_poles(equation: Equation, field: Field, points: Floats, values: Floats, step: float) -> None:
    """Climb |field| from its largest values. At a pole inside the domain it does not stop growing.

    A weak one is let through in f.
    """

    def size(where: Floats) -> Floats:
        return np.where(equation.domain.distance(where) > 1e-9, np.abs(field(equation.frame.physical(where))), 0)

    best, heights = points[np.argsort(-np.abs(values))[:_SUSPECTS]], []
    for zoom in range(_ZOOMS):
        window = best[:, None] + np.array([[-1.0], [1.0]]) * ORDER * step * 0.5**zoom
        trials = tensor_points(lines_across(window, np.linspace(0, 1, 9))).reshape(len(best), -1, 2)
        sizes = size(trials)
        if not np.isfinite(sizes).all():
            # A lone NaN, as of sin(r) / r at 0, is removable, and quadrature will not meet it.
            if zoom < _ZOOMS // 2 and (np.isnan(sizes).mean(axis=1) > 0.2).any():
                raise field.not_finite(equation.frame.describe(trials[~np.isfinite(sizes)][0]))
            sizes = np.nan_to_num(sizes, posinf=np.inf)
        best = trials[np.arange(len(best)), sizes.argmax(axis=1)]
        heights.append(sizes.max(axis=1))
    growing = ((heights[-1] > 1.2 * heights[_ZOOMS // 2]) | np.isinf(heights[-1])) & (
        equation.domain.distance(best) > 1e-6
    )
    for pole in best[growing]:
        turns = np.exp(2j * np.pi * (np.arange(1024) + 0.3183) / 1024)[:, None].view(float)
        inner, outer = (np.nan_to_num(size(pole + radius * turns), posinf=np.inf) for radius in (1e-9, 1e-7))
        with np.errstate(all="ignore"):
            power = np.log(np.quantile(inner, 0.8) / np.quantile(outer, 0.8)) / np.log(100)
            at_point = outer.max() < 10 * np.quantile(outer, 0.8)
        if field is not equation.f or not np.isfinite(power):
            raise field.not_finite(equation.frame.describe(pole))
        if power > _STRONGEST_POLE[bool(at_point)]:
            raise InputError(
                field.key,
                f"is not finite at {equation.frame.describe(pole)}, and grows as the distance to the power "
                f"{-power:.2g}. Only up to {-_STRONGEST_POLE[True]} at a point, and {-_STRONGEST_POLE[False]} along "
                "a curve, can be integrated; for a point source use [[source]]",
            )


def _refuse_jumps(equation: Equation, field: Field, grid: Floats, values: Floats) -> None:
    """The mesh cannot follow a jump in a Python function, and one in the diffusion would spoil the whole solution."""
    for axis in (0, 1):
        lines, points = np.moveaxis(values, axis, 0), np.moveaxis(grid, axis, 0)
        # Fourth differences set a small jump apart from a steep, smooth slope.
        roughness = np.nan_to_num(np.abs(np.diff(lines, 4, axis=0)))
        rows, columns = np.unravel_index(np.argsort(-roughness, axis=None)[:_SUSPECTS], roughness.shape)
        rows, columns = (each[roughness[rows, columns] > 0] for each in (rows, columns))
        starts = (rows[:, None] + np.arange(4)).ravel(), np.repeat(columns, 4)
        where, gap = narrow_down(
            lambda at: np.nan_to_num(field(equation.frame.physical(at))),
            points[starts],
            points[starts[0] + 1, starts[1]],
        )
        if len(gap) and gap.max() > max(1e-7, 1e3 * equation.frame.resolution) * np.nanmax(np.abs(values)):
            raise InputError(
                field.key,
                f"jumps by {gap.max():.3g} at {equation.frame.describe(where[gap.argmax()])}, and the mesh cannot "
                "follow a jump in a Python function. Give k as an expression with where(...), or use materials",
            )
