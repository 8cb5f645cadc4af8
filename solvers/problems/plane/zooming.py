"""Zooming in on the places where a grid of samples shows data to be rough, to refuse poles and hidden jumps.

A *field* is one scalar datum, such as f, as a function of position. A *pole* is where it grows without bound.
Points and lengths are *local*: scaled so that the domain lies in the unit square.
"""

from dataclasses import dataclass

import numpy as np

from solvers.arrays import Floats
from solvers.errors import InputError
from solvers.features.sampling import ORDER, narrow_down
from solvers.geometry.boxes import lines_across, tensor_points
from solvers.problems.fields import Field
from solvers.problems.plane.equation import PlaneEquation


@dataclass(frozen=True)
class ZoomTuning:
    """How poles and jumps are told from steep, smooth data. All were chosen by trial."""

    # So many of the roughest places are looked into.
    suspects: int = 6
    # The window round each is halved so many times, which takes a grid's spacing to the rounding of the coordinates.
    zooms: int = 40
    points_across: int = 9
    # Data that are NaN in over this share of a wide window are undefined. A lone NaN, as of sin(r) / r at 0, is
    # removable, and quadrature will not meet it.
    undefined_share: float = 0.2
    # At a pole the largest value grows by over this factor during the second half of the zooms.
    growth: float = 1.2
    # Data are not looked at within the first distance from a wall. A pole within the second is on it, and may stay.
    off_wall: float = 1e-9
    pole_off_wall: float = 1e-6
    # A pole's power is measured on two circles of these radii, each at so many points.
    inner_radius: float = 1e-9
    outer_radius: float = 1e-7
    points_round: int = 1024
    # Those points are turned by this share of their spacing, so that none lies on an axis.
    turn: float = 0.3183
    # A circle's typical value is this quantile. If its largest is over so many times that, the pole is along a curve.
    quantile: float = 0.8
    unevenness: int = 10
    # The powers of 1 / distance up to which f is accepted. Its integral exists up to 2 and 1.
    strongest_at_point: float = 1.6
    strongest_along_curve: float = 0.7
    # A jump counts if it is over this share of the largest value, and over so many floating-point spacings.
    least_jump: float = 1e-7
    jump_spacings: float = 1e3


_TUNING = ZoomTuning()
# Differences of this order set a small jump apart from a steep, smooth slope.
_JUMP_ORDER = 4


def refuse_poles(equation: PlaneEquation, field: Field, points: Floats, values: Floats, spacing: float) -> None:
    """Refuse a field that has a pole inside the domain, unless it is f and the pole is weak.

    The search starts from the largest of its `values` at some (n, 2) `points` of a grid with this `spacing`.
    """
    suspects = points[np.argsort(-np.abs(values))[: _TUNING.suspects]]
    for pole in _climb_to_poles(equation, field, suspects, spacing):
        where = equation.frame.describe(pole)
        power, is_at_point = _measure_pole(equation, field, pole)
        if field is not equation.f or not np.isfinite(power):
            raise field.not_finite(where)
        strongest = _TUNING.strongest_at_point if is_at_point else _TUNING.strongest_along_curve
        if power > strongest:
            raise InputError(
                field.key,
                f"is not finite at {where}, and grows as the distance to the power {-power:.2g}. Only up to "
                f"{-_TUNING.strongest_at_point} at a point, and {-_TUNING.strongest_along_curve} along a curve, can be "
                "integrated; for a point source use [[source]]",
            )


def refuse_jumps(equation: PlaneEquation, function: Field, grid: Floats, values: Floats) -> None:
    """Refuse a Python `function` in the diffusion that jumps. No mesh could follow that, and it would spoil all of u.

    `values` (nx, ny) are the function's on the `grid` (nx, ny, 2), and NaN outside the domain.
    """

    def evaluate(points: Floats) -> Floats:
        return np.nan_to_num(function(equation.frame.physical(points)))

    for axis in (0, 1):
        points = np.moveaxis(grid, axis, 0)
        roughness = np.nan_to_num(np.abs(np.diff(np.moveaxis(values, axis, 0), _JUMP_ORDER, axis=0)))
        roughest = np.argsort(-roughness, axis=None)[: _TUNING.suspects]
        rows, columns = np.unravel_index(roughest[roughness.ravel()[roughest] > 0], roughness.shape)
        # The jump may be in any of the intervals that a difference spans.
        rows = (rows[:, None] + np.arange(_JUMP_ORDER)).ravel()
        columns = np.repeat(columns, _JUMP_ORDER)
        places, jumps = narrow_down(evaluate, points[rows, columns], points[rows + 1, columns])
        least_share = max(_TUNING.least_jump, _TUNING.jump_spacings * equation.frame.resolution)
        if len(jumps) and jumps.max() > least_share * np.nanmax(np.abs(values)):
            raise InputError(
                function.key,
                f"jumps by {jumps.max():.3g} at {equation.frame.describe(places[jumps.argmax()])}, and the mesh cannot "
                "follow a jump in a Python function. Give k as an expression with where(...), or use materials",
            )


def _magnitudes(equation: PlaneEquation, field: Field, points: Floats) -> Floats:
    """Return |field| at (..., 2) points, and 0 at those that are not clear inside the domain."""
    is_inside = equation.domain.distance(points) > _TUNING.off_wall
    return np.where(is_inside, np.abs(field(equation.frame.physical(points))), 0)


def _climb_to_poles(equation: PlaneEquation, field: Field, starts: Floats, spacing: float) -> Floats:
    """Climb |field| from each of (n, 2) `starts` in ever smaller windows. Return the summits where it still grows."""
    halfway = _TUNING.zooms // 2
    shares = np.linspace(0, 1, _TUNING.points_across)
    summits = starts
    heights = []
    for zoom in range(_TUNING.zooms):
        half_width = ORDER * spacing * 0.5**zoom
        windows = np.stack([summits - half_width, summits + half_width], axis=1)
        trials = tensor_points(lines_across(windows, shares)).reshape(len(summits), -1, 2)
        sizes = _magnitudes(equation, field, trials)
        if zoom < halfway and (np.isnan(sizes).mean(axis=1) > _TUNING.undefined_share).any():
            raise field.not_finite(equation.frame.describe(trials[~np.isfinite(sizes)][0]))
        sizes[np.isnan(sizes)] = 0
        summits = trials[np.arange(len(summits)), sizes.argmax(axis=1)]
        heights.append(sizes.max(axis=1))
    still_grows = (heights[-1] > _TUNING.growth * heights[halfway]) | np.isinf(heights[-1])
    return summits[still_grows & (equation.domain.distance(summits) > _TUNING.pole_off_wall)]


def _measure_pole(equation: PlaneEquation, field: Field, pole: Floats) -> tuple[float, bool]:
    """Return the power of 1 / distance that |field| grows as at a `pole`, and whether the pole is a single point."""
    angles = 2 * np.pi * (np.arange(_TUNING.points_round) + _TUNING.turn) / _TUNING.points_round
    circle = np.column_stack([np.cos(angles), np.sin(angles)])
    inner = np.nan_to_num(_magnitudes(equation, field, pole + _TUNING.inner_radius * circle), posinf=np.inf)
    outer = np.nan_to_num(_magnitudes(equation, field, pole + _TUNING.outer_radius * circle), posinf=np.inf)
    with np.errstate(all="ignore"):
        typical_inner = np.quantile(inner, _TUNING.quantile)
        typical_outer = np.quantile(outer, _TUNING.quantile)
        power = np.log(typical_inner / typical_outer) / np.log(_TUNING.outer_radius / _TUNING.inner_radius)
        return float(power), bool(outer.max() < _TUNING.unevenness * typical_outer)
