"""A look at a plane problem's data on a fine grid: to refuse bad data, and to find Python functions' narrow features.

An expression's features are found from its bounds, but a Python function can only be sampled. Points and lengths are
local. A *seed* is a row of x, y and the size of the elements that are wanted there.

*Local* coordinates put the domain into the unit square. A *wall* is a part of the domain's boundary.
A *field* is one scalar datum, such as f, as a function of position.
A feature is *narrow* if the data change too quickly there for the grid to resolve them.
"""

import math
from dataclasses import dataclass

import numpy as np

from solvers.arrays import Floats, Integers, Mask
from solvers.features.sampling import NARROW, ORDER, isolated, narrow_features
from solvers.geometry.partition import Partition
from solvers.problems.checking.data import check_diffusion
from solvers.problems.checking.places import Sample
from solvers.problems.fields import Field
from solvers.problems.plane.boundary import LOOKS
from solvers.problems.plane.equation import PlaneEquation
from solvers.problems.plane.local import is_finite, refuse_not_finite
from solvers.problems.plane.zooming import refuse_jumps, refuse_poles

# A narrow feature is passed over only if what shows of it is below this share of the tolerance, as most of it may lie
# between the samples. Chosen by trial.
NEGLIGIBLE_SHARE = 1e-3


@dataclass(frozen=True)
class SurveyTuning:
    """How fine the survey is, and how fine the elements are at what it finds. All were chosen by trial."""

    # The points across a square domain. A Python function's feature much narrower than their spacing can go unseen.
    across_domain: int = 384
    # The fewest points across a square of the first mesh.
    across_square: int = 24
    # The grid is this many times coarser if all data are expressions, as it then has only to check them.
    coarser: int = 3
    # Waves that the first mesh resolves are no narrow features. They raise the threshold by up to this factor.
    most_raised: int = 20
    # In data other than f, a feature below this share of the largest value is passed over.
    faintest: float = 1e-9
    # An element at a narrow feature is so many spacings wide, and one at a feature narrow in all directions so many.
    feature_spacings: int = 20
    spot_spacings: int = 4
    # So many seeds across such an element are enough.
    seeds_across: int = 4
    # An element at a narrow feature on a wall is so many of the wall's sample spacings long.
    wall_spacings: int = 3
    # Samples on a wall keep this share of an edge from its ends, where the data may be singular.
    end_margin: float = 1e-7


_TUNING = SurveyTuning()


@dataclass(frozen=True)
class SurveyGrid:
    """The survey's points are `spacing` apart.

    Data are narrow where their differences of a high order are over the share `threshold` of their range nearby.
    """

    spacing: float
    threshold: float

    @classmethod
    def of(cls, equation: PlaneEquation, partition: Partition, divisions: Integers, wavenumber: float) -> "SurveyGrid":
        """Choose the grid for a first mesh with these `divisions` of a subdomain, which resolves this `wavenumber`."""
        domain_size = math.sqrt(np.ptp(partition.domain.bounds, axis=0).prod())
        square_size = math.sqrt((partition.cell_size / divisions).prod())
        spacing = min(domain_size / _TUNING.across_domain, square_size / _TUNING.across_square)
        if not any(field.functions for field in equation.data.fields):
            spacing *= _TUNING.coarser
        threshold = np.clip((wavenumber * spacing) ** 4, NARROW, _TUNING.most_raised * NARROW)
        return cls(spacing, float(threshold))

    @property
    def feature_size(self) -> float:
        """The width of an element whose quadrature sees all that the survey saw."""
        return _TUNING.feature_spacings * self.spacing


def survey_boundary(equation: PlaneEquation) -> None:
    """Check the diffusion on the Dirichlet walls. It may vanish only where the flux is given."""
    edges, points = equation.domain.sample(LOOKS)
    is_fixed = equation.boundary.dirichlet[equation.boundary.of_edges[edges]]
    check_diffusion(equation.form, Sample(equation.frame.physical(points[is_fixed])))


def survey_subdomain(equation: PlaneEquation, cell: Floats, survey: SurveyGrid, tolerance: float) -> Floats:
    """Check the data in the box `cell`, (2, 2), and return seeds (n, 3) at the narrow features of Python functions."""
    grid = _grid_over(cell, survey.spacing)
    inside = equation.domain.distance(grid) > 0
    points = grid.reshape(-1, 2) if inside.all() else grid[inside]
    if not len(points):
        return np.empty((0, 3))
    physical = equation.frame.physical(points)
    sampled = dict(zip(map(id, equation.data.fields), equation.data(physical), strict=True))

    def look_at(field: Field, values_inside: Floats) -> tuple[Floats, Mask]:
        """Lay values of a field, or of a function in it, on the grid with NaN outside. Mark where they are narrow."""
        values = np.full(inside.shape, np.nan)
        values[inside] = values_inside
        if field is equation.f:  # a source f in one square of the grid changes u by about f times its area
            floor = NEGLIGIBLE_SHARE * tolerance / float(equation.source_in_local_units(np.array(survey.spacing**2)))
        else:
            floor = _TUNING.faintest * np.fmax.reduce(np.abs(values_inside))
        return values, narrow_features(values, floor, survey.threshold)

    is_feature = np.zeros(inside.shape, dtype=bool)
    is_spot = np.zeros(inside.shape, dtype=bool)
    for field in equation.data.fields:
        if not is_finite(sampled[id(field)]):
            refuse_not_finite(field, sampled[id(field)], equation.frame, points)
        values, is_narrow = look_at(field, sampled[id(field)])
        if is_narrow.any():
            refuse_poles(equation, field, grid[is_narrow], values[is_narrow], survey.spacing)
        for function in field.functions:
            if field.expression.arguments:  # the function is only a part of the field, such as one material's
                values, is_narrow = look_at(field, function(physical))
            is_feature |= is_narrow
            is_spot[is_narrow] |= isolated(values, is_narrow)
            if equation.is_diffusion(field):
                refuse_jumps(equation, function, grid, values)
    check_diffusion(equation.form, Sample(physical), sampled)

    features = _thinned(grid[is_feature], survey.feature_size / _TUNING.seeds_across)
    spot_size = _TUNING.spot_spacings * survey.spacing
    return np.vstack([_as_seeds(features, survey.feature_size), _as_seeds(grid[is_spot], spot_size)])


def sampled_wall_seeds(equation: PlaneEquation, field: Field, edges: Integers, floor: float) -> Floats:
    """Return seeds (n, 3) at the narrow features, higher than `floor`, of a field on these `edges` of the domain."""
    walls = equation.domain.edges[edges]
    numbers, shares = walls.sample(LOOKS)
    points = walls.at(numbers, np.clip(shares, _TUNING.end_margin, 1 - _TUNING.end_margin))
    # A NaN at the start of each edge keeps any difference from spanning two edges.
    starts_edge = np.diff(numbers, prepend=-1) != 0
    values = np.where(starts_edge, np.nan, field(equation.frame.physical(points)))
    return _as_seeds(points[narrow_features(values, floor)], _TUNING.wall_spacings / LOOKS)


def _grid_over(cell: Floats, spacing: float) -> Floats:
    """Return a grid (nx, ny, 2) over a box. It reaches half a difference beyond, so that a feature on a side shows."""
    lines = []
    for low, high in cell.T:
        count = max(math.ceil((high - low) / spacing), ORDER + 2)
        indices = np.arange(-ORDER // 2, count + ORDER // 2)
        lines.append(low + (high - low) * (indices + 0.5) / count)
    return np.stack(np.meshgrid(*lines, indexing="ij"), axis=-1)


def _thinned(points: Floats, width: float) -> Floats:
    """Keep one of (n, 2) points in each square of a grid with this `width`."""
    if not len(points):
        return points
    _, firsts = np.unique(points // width, axis=0, return_index=True)
    return points[firsts]


def _as_seeds(points: Floats, size: float) -> Floats:
    return np.column_stack([points, np.full(len(points), size)])
