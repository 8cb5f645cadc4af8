"""A dense look at the data before any solve: refuse what is ill-posed, and find what coarse quadrature would miss."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import reduce

import numpy as np

from solvers.arrays import Floats, Integers, Mask
from solvers.errors import InputError
from solvers.geometry.boxes import lines_across, tensor_points
from solvers.geometry.partition import Partition
from solvers.problems.equation import Equation
from solvers.problems.fields import Field

GRID_POINTS = 384  # across a square domain; a feature much narrower than their spacing can go unseen
_FEWEST_POINTS = 24  # across a square of the first mesh
_BOUNDARY_POINTS = 2049  # on each side
_POINTS_ACROSS = 20  # of the survey, across an element at a narrow feature
_SPOT = 4  # and at one that is narrow in every direction
_BOUNDARY_FEATURE = 12 / _BOUNDARY_POINTS  # the width of an element at one in the boundary data
_ORDER = 6  # of the differences that reveal a narrow feature
_NARROW = 3e-3  # a feature is narrow if those differences exceed this share of the data near it
_HIDDEN = 1e-3  # and it matters if what shows of it is this share of the tolerance: most of it may lie between points
_ZOOMS = 40
_SUSPECTS = 6


@dataclass(frozen=True)
class SurveyGrid:
    """Its points are `spacing` apart. Data are narrow where their differences are over `threshold` of their range."""

    spacing: float
    threshold: float

    @classmethod
    def of(cls, partition: Partition, divisions: Integers, wavenumber: float) -> "SurveyGrid":
        """For a first mesh with these `divisions` of a subdomain, which already resolves waves of this `wavenumber`."""
        even = math.sqrt(np.ptp(partition.domain.bounds, axis=0).prod()) / GRID_POINTS
        spacing = min(even, math.sqrt((partition.cell_size / divisions).prod()) / _FEWEST_POINTS)
        return cls(spacing, float(np.clip((wavenumber * spacing) ** 4, _NARROW, 20 * _NARROW)))

    @property
    def feature_size(self) -> float:
        """The width of an element whose quadrature sees all that the survey saw."""
        return _POINTS_ACROSS * self.spacing


def survey_subdomain(equation: Equation, cell: Floats, survey: SurveyGrid, tolerance: float) -> Floats:
    """Raise InputError for bad coefficients. Returns the narrow features of the data, as rows of x, y and the width
    of an element whose quadrature will see them."""
    step = survey.spacing
    # The grid reaches past the cell by half a difference, so that a feature on an interface shows too.
    counts = np.maximum(np.ceil(np.ptp(cell, axis=0) / step).astype(int), _ORDER + 2)
    x, y = (
        cell[0, axis] + np.ptp(cell[:, axis]) * (np.arange(-_ORDER // 2, count + _ORDER // 2) + 0.5) / count
        for axis, count in enumerate(counts)
    )
    grid = np.stack(np.meshgrid(x, y, indexing="ij"), axis=-1)
    inside = equation.domain.distance(grid) > 0
    points = grid.reshape(-1, 2) if inside.all() else grid[inside]
    if not len(points):
        return np.empty((0, 3))
    diffusion, narrow = [*equation.a[0], *equation.a[1]], np.zeros(inside.shape, dtype=bool)
    spots = narrow.copy()
    for field in [*diffusion, *equation.b, equation.c, equation.f]:
        if field.constant is not None:
            equation.values(field, points[:1])
    sampled = dict(zip(map(id, equation.data.fields), equation.data(equation.frame.physical(points)), strict=True))
    for field in equation.data.fields:
        values = np.full(inside.shape, np.nan)
        values[inside] = sampled[id(field)]
        if not (finite := np.isfinite(sampled[id(field)])).all():
            raise equation.not_finite(field, points[~finite][0])
        if field is equation.f:
            floor = _HIDDEN * tolerance / float(equation.source_in_local_units(np.array(step**2)))
        else:
            floor = 1e-9 * np.nanmax(np.abs(values))
        found = _narrow_features(values, floor, survey.threshold)
        if found.any():
            _refuse_poles(equation, field, grid[found], values[found], step)
            spots[found] |= _isolated(values, found)
        if any(field is entry for entry in diffusion):
            _refuse_jumps(equation, field, grid, values)
        narrow |= found
    _check_signs(equation, points, sampled)
    found = grid[narrow]  # of which a few to an element are enough
    found = found[np.unique(found // (survey.feature_size / 4), axis=0, return_index=True)[1]] if len(found) else found
    return np.vstack(
        [np.insert(found, 2, survey.feature_size, axis=1), np.insert(grid[spots], 2, _SPOT * step, axis=1)]
    )


def _isolated(values: Floats, chosen: Mask) -> Mask:
    """Whether each chosen point of a grid stands out from a whole ring round it. Quadrature can step over such a
    spot far more easily than over a curve."""
    reach, (i, j) = _ORDER // 2, np.nonzero(chosen)
    offsets = np.argwhere(np.abs(np.indices((_ORDER + 1, _ORDER + 1)) - reach).max(axis=0) == reach)
    ring = np.pad(values, reach, constant_values=np.nan)[i[:, None] + offsets[:, 0], j[:, None] + offsets[:, 1]]
    low, high = np.fmin.reduce(ring, axis=1), np.fmax.reduce(ring, axis=1)
    return np.maximum(values[chosen] - high, low - values[chosen]) > high - low


def survey_boundary(equation: Equation, tolerance: float) -> Floats:
    """The same for the boundary and its data."""
    curves = equation.domain.curves(_BOUNDARY_POINTS)
    points = np.concatenate(curves)
    _check_signs(equation, points, {})
    boundary = equation.boundary
    boundary.check(points)
    absorbing = boundary.is_dirichlet(points).any() or boundary.coefficients(points, boundary.numbers(points)).any()
    if not absorbing and not _absorbs_inside(equation):
        raise InputError(
            "boundary",
            "fixes only the flux, and c is zero, so any constant can be added to a solution. "
            "Give a Dirichlet or a Robin condition somewhere, or c < 0",
        )
    values = np.split(boundary.values(points), np.cumsum([len(each) for each in curves])[:-1])
    found = [
        curve[_narrow_features(each, _HIDDEN * tolerance, _NARROW)] for curve, each in zip(curves, values, strict=True)
    ]
    return np.insert(np.concatenate(found), 2, _BOUNDARY_FEATURE, axis=1)


def _absorbs_inside(equation: Equation) -> bool:
    if equation.c.constant is not None:
        return equation.c.constant != 0
    points = tensor_points(lines_across(equation.domain.bounds, (np.arange(GRID_POINTS) + 0.5) / GRID_POINTS))
    return bool(equation.c(equation.frame.physical(points[equation.domain.distance(points) > 0])).any())


def _narrow_features(values: Floats, floor: float, threshold: float) -> Floats:
    """A mask over a uniform grid, on which NaN marks the points outside the domain."""
    found = np.zeros(values.shape, dtype=bool)
    floor = max(floor, 1e-12 * np.nanmax(np.abs(values)))
    for axis in range(values.ndim):
        lines = np.moveaxis(values, axis, 0)
        high = np.abs(np.diff(lines, _ORDER, axis=0))
        if (large := high > floor).any():
            windows = [lines[k : len(high) + k] for k in range(_ORDER + 1)]
            ranges = reduce(np.maximum, windows) - reduce(np.minimum, windows)
            large[large] = high[large] > threshold * ranges[large]
            np.moveaxis(found, axis, 0)[_ORDER // 2 : -_ORDER // 2] |= large
    return found


def _check_signs(equation: Equation, points: Floats, sampled: dict[int, Floats]) -> None:
    """`sampled` are the values at the points that are known already, by the `id` of their field."""

    def at(field: Field) -> Floats:
        return sampled[id(field)] if id(field) in sampled else equation.values(field, points)

    def worst(badness: Floats) -> tuple[float, str]:
        k = int(np.argmax(badness))
        return float(np.ravel(badness)[k]), equation.frame.describe(points[k])

    (a11, a12), (a21, a22) = ([at(entry) for entry in row] for row in equation.a)
    size = np.abs(a11) + np.abs(a22)
    if (np.abs(a12 - a21) > 1e-12 * size).any():
        where = worst(np.abs(a12 - a21))[1]
        raise InputError(equation.diffusion_key, f"is not symmetric at {where}; make its off-diagonal entries equal")
    smallest = (a11 + a22) / 2 - np.hypot((a11 - a22) / 2, a12)
    if (smallest <= 1e-14 * size).any():
        value, where = worst(-smallest)
        raise InputError(
            equation.diffusion_key,
            f"is not positive definite: its smallest eigenvalue is {0 - value:.3g} at {where}. "
            "If it is negative everywhere, multiply the equation by -1",
        )
    # c may be infinite on the boundary.
    known = equation.c.constant is not None or id(equation.c) in sampled
    c = at(equation.c) if known else equation.c(equation.frame.physical(points))
    if (c > 1e-14 * size / equation.frame.scale**2).any():
        value, where = worst(np.nan_to_num(c))
        raise InputError(
            "equation.c",
            f"is {value:.3g} at {where}, but the walks need c <= 0 everywhere. "
            "The equation is a u'' + b u' + c u = f, so decay or absorption has a negative c",
        )


def _refuse_poles(equation: Equation, field: Field, points: Floats, values: Floats, step: float) -> None:
    """Climb |field| from its largest values. At a pole inside the domain it does not stop growing."""

    def size(where: Floats) -> Floats:
        return np.where(equation.domain.distance(where) > 1e-9, np.abs(field(equation.frame.physical(where))), 0)

    best, heights = points[np.argsort(-np.abs(values))[:_SUSPECTS]], []
    for zoom in range(_ZOOMS):
        window = best[:, None] + np.array([[-1.0], [1.0]]) * _ORDER * step * 0.5**zoom
        trials = tensor_points(lines_across(window, np.linspace(0, 1, 9))).reshape(len(best), -1, 2)
        sizes = size(trials)
        if not np.isfinite(sizes).all():
            # A lone NaN, as of sin(r) / r at 0, is removable, and quadrature will not meet it.
            if np.isinf(sizes).any() or (zoom < _ZOOMS // 2 and (np.isnan(sizes).mean(axis=1) > 0.2).any()):
                raise equation.not_finite(field, trials[~np.isfinite(sizes)][0])
            sizes = np.nan_to_num(sizes)
        best = trials[np.arange(len(best)), sizes.argmax(axis=1)]
        heights.append(sizes.max(axis=1))
    growing = (heights[-1] > 1.2 * heights[_ZOOMS // 2]) & (equation.domain.distance(best) > 1e-6)
    if growing.any():
        raise equation.not_finite(field, best[growing][0])


def _refuse_jumps(equation: Equation, field: Field, grid: Floats, values: Floats) -> None:
    """The walks need the gradient of k, and the weak form that of a. A jump has none, and would be ignored."""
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
                f"jumps by {gap.max():.3g} at {equation.frame.describe(where[gap.argmax()])}, and only continuous "
                "diffusion is solved. Smooth the jump, for example with tanh",
            )


def narrow_down(
    function: Callable[[Floats], Floats], starts: Floats, ends: Floats, floor: float = 0
) -> tuple[Floats, Floats]:
    """Shrink each segment to the part over which `function` changes most unevenly. Returns the points and changes.

    It stops early if no change is over `floor`.
    """
    gap, each = np.zeros(len(starts)), np.arange(len(starts))
    for _ in range(_ZOOMS // 4 if len(starts) else 0):
        points = np.linspace(starts, ends, 17, axis=1)
        changes = np.diff(function(points), axis=1)
        changes = np.abs(changes - np.median(changes, axis=1, keepdims=True))
        part = changes.argmax(axis=1)
        starts, ends, gap = points[each, part], points[each, part + 1], changes[each, part]
        if gap.max() <= floor:
            break
    return starts, gap
