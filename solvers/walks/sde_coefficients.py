"""The coefficients that an Euler walk needs at its position, as a function on vector lanes.

They are seven, in this order: s11, s21 and s22, the lower triangle of sigma, where sigma sigma^T = 2 a; the drift b1
and b2; c; and the source f.

Unlike those of the patch walks, their errors go straight into the answer. So expressions are compiled, in single
precision only where that is shown to be enough, and Python functions are tabulated to a checked accuracy.

The equation is sum a_ij u_ij + b . grad u + c u = f. *Local* coordinates are shifted and scaled so that the domain has
about unit size. The *nodal tolerance* is the error allowed in the values of u that the walks find.
`is_accurate(approximate, exact)` judges two arrays (nx, ny, 7) of coefficients against it.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, partial
from typing import Any

import numpy as np

from solvers.arrays import Floats, Integers
from solvers.errors import InputError
from solvers.expressions.codegen import lane_code
from solvers.expressions.expression import Expression, apply
from solvers.kernels import lanes
from solvers.kernels.jit import inline, rename
from solvers.kernels.lanes import RECORD, Lanes
from solvers.problems.plane.equation import PlaneEquation
from solvers.walks.grids import Grid, Layout, bilinear_records, find_cells, interpolate

# Places among the seven coefficients.
_SIGMA = slice(0, 3)
_DRIFT_AND_C = slice(3, 6)
_SOURCE = 6

_EXIT_TIME = 1 / 8  # the mean exit time from the middle of a unit strip, if a = 1; it turns f into a size of u
_SINGLE_ROUNDING = 1e-7  # about the relative error of the walk's own arithmetic in single precision
_TABLE_COST = 350  # the rough count of vector instructions in reading a table


@dataclass(frozen=True)
class CoefficientTuning:
    """How accurate the coefficients must be, and how that is checked. The sizes were chosen by trial."""

    share: float = 0.01  # their error may take so much of the nodal tolerance, which leaves the budget as it is
    check_cells: int = 4096  # single precision is compared with double on a grid of so many cells
    check_depth: float = 1e-6  # nearer to a wall than this, single precision may round a point out of the domain
    boundary_samples: int = 65  # the resolution at which the boundary data are sampled, to learn the size of u
    table_cells: tuple[int, ...] = (128**2, 256**2, 512**2, 1024**2)  # tried in turn; the last takes 134 MB


TUNING = CoefficientTuning()


@dataclass(frozen=True)
class SDECoefficients:
    """`function(constants, table, rows, x, y)` returns the seven coefficients at the points (x, y) of all lanes.

    Its argument `rows` is scratch space for WIDTH integers. It works in the precision `real`, and takes about `cost`
    vector instructions. `identity` tells its code from that of other equations.
    """

    function: Any
    identity: str
    constants: tuple[float, ...]
    table: Floats
    real: Any
    cost: int


def sde_values(equation: PlaneEquation, points: Floats) -> Floats:
    """Return the seven coefficients at the local `points` (..., 2) in double precision, along a last axis."""
    data = equation.coefficients(points)
    values = [*_sigma(data.a11, data.a12, data.a22, np.sqrt), data.b1, data.b2, data.c, equation.source(points)]
    return np.stack([np.broadcast_to(value, points.shape[:-1]) for value in values], axis=-1)


def sde_coefficients(equation: PlaneEquation, tolerance: float) -> SDECoefficients:
    """Return the cheapest form of the coefficients that is accurate enough for this nodal `tolerance`."""
    wall_points = equation.domain.sample(TUNING.boundary_samples)[1]
    data_size = max(float(np.abs(equation.boundary_values(wall_points)).max()), tolerance)

    def is_accurate(approximate: Floats, exact: Floats) -> bool:
        return _effect_on_u(approximate, exact, data_size) < TUNING.share * tolerance

    formulas = equation.formulas()
    if formulas is None:
        return _tabulated(equation, is_accurate)
    a11, a12, a22, *others = formulas
    return _compiled(equation, [*_sigma(a11, a12, a22, partial(apply, "sqrt")), *others], is_accurate)


def _sigma(a11: Any, a12: Any, a22: Any, sqrt: Callable[[Any], Any]) -> tuple[Any, Any, Any]:
    """Return s11, s21 and s22, the Cholesky factor of 2 a, for arrays or for expressions."""
    s11 = sqrt(2 * a11)
    s21 = 2 * a12 / s11
    s22 = sqrt(2 * a22 - s21 * s21)
    return s11, s21, s22


def _effect_on_u(approximate: Floats, exact: Floats, data_size: float) -> float:
    """Estimate the error in u from using the `approximate` coefficients (nx, ny, 7) in place of the `exact` ones.

    A relative error in the operator changes u in proportion, and an error in f acts for the time of a walk.
    `data_size` is the size of the boundary data.
    """
    errors = np.abs(approximate - exact).mean(axis=(0, 1))
    sizes = np.abs(exact).mean(axis=(0, 1))
    solution_size = data_size + _EXIT_TIME * sizes[_SOURCE]
    sigma_error = errors[_SIGMA].sum() / sizes[_SIGMA].sum()
    lower_order_error = (errors[_DRIFT_AND_C] / (1 + sizes[_DRIFT_AND_C])).sum()
    return float(solution_size * (sigma_error + lower_order_error + _SINGLE_ROUNDING) + _EXIT_TIME * errors[_SOURCE])


def _compiled(
    equation: PlaneEquation, formulas: list[Expression], is_accurate: Callable[[Floats, Floats], bool]
) -> SDECoefficients:
    """Compile the seven `formulas`, in single precision if that is accurate on a grid, and otherwise in double."""
    points = Grid.with_cells(equation.domain, TUNING.check_cells).vertices
    x, y = np.moveaxis(points, -1, 0).astype(np.float32)
    columns = [np.broadcast_to(formula.evaluate({"x": x, "y": y}), x.shape) for formula in formulas]
    exact = sde_values(equation, points)
    well_inside = equation.domain.distance(points)[..., None] > TUNING.check_depth
    single = np.where(well_inside, np.stack(columns, axis=-1), exact)
    code = lane_code(formulas, "xy")
    return SDECoefficients(
        function=_without_table(code.function, code.source),
        identity=code.source,
        constants=code.constants,
        table=np.zeros((0, 0, RECORD), np.float32),
        real=np.float32 if is_accurate(single, exact) else np.float64,
        cost=code.cost,
    )


@cache
def _without_table(formulas: Any, source: str) -> Any:
    """Give the compiled `formulas` the arguments of `SDECoefficients.function`."""

    def evaluate(constants: Any, table: Floats, rows: Integers, x: Lanes, y: Lanes) -> Any:
        return formulas(constants, (x, y))

    return inline(rename(evaluate, source))


def _tabulated(equation: PlaneEquation, is_accurate: Callable[[Floats, Floats], bool]) -> SDECoefficients:
    """Tabulate the coefficients on the coarsest grid whose interpolant is accurate at the centres of its cells."""
    for count in TUNING.table_cells:
        grid = Grid.with_cells(equation.domain, count)
        vertices = grid.vertices
        values = sde_values(equation, vertices)
        centres = grid.pulled_in(_cell_means(vertices))
        if is_accurate(_cell_means(values), sde_values(equation, centres)):
            return SDECoefficients(
                function=_look_up,
                identity="table",
                constants=grid.layout,
                table=bilinear_records(values),
                real=np.float32,
                cost=_TABLE_COST,
            )
    raise InputError(
        "method.control",
        "this method must tabulate Python functions, and no table reaches this tolerance. "
        'Give the coefficients as expressions, or use control = "residual"',
    )


def _cell_means(values: Floats) -> Floats:
    """Return the mean of `values` (nx + 1, ny + 1, n) at the four vertices of each cell."""
    return (values[1:, 1:] + values[1:, :-1] + values[:-1, 1:] + values[:-1, :-1]) / 4


@inline
def _look_up(layout: Layout, table: Floats, rows: Integers, x: Lanes, y: Lanes) -> Any:
    """Return the seven coefficients at (x, y), interpolated from a `table` on a grid of this `layout`."""
    cells, s, t = find_cells(layout, x, y)
    lanes.store(rows, 0, cells)
    s11, s21 = interpolate(table[0], rows, s, t)
    s22, b1 = interpolate(table[1], rows, s, t)
    b2, c = interpolate(table[2], rows, s, t)
    f, _ = interpolate(table[3], rows, s, t)
    return s11, s21, s22, b1, b2, c, f
