"""The default partition into subdomains, the order of the elements, and the size of the first mesh, in the plane.

All follow from the problem and the tolerance alone, so that the answer does not depend on the ranks. The solution is
thought of as a wave of one typical wavenumber, and the first mesh as a grid of *squares* of two triangles each.
Whatever this picture misses is left to refinement.

Lengths are local: the domain's bounding box starts at the origin, and its longer side is between 1 / 2 and 1.

- A *wall* is a part of the domain's boundary.
- A *seam* is a curve along which the data change their formula.
- A *run* is one piece of a wall or a seam.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from solvers.arrays import Floats, Integers
from solvers.fem.adaptivity.refinement import most_elements
from solvers.geometry.partition import Partition
from solvers.problems.plane.equation import PlaneEquation
from solvers.problems.plane.layout import Layout


@dataclass(frozen=True)
class WavePolicy:
    """How the wave is found from the data, and what resolves it. The values were chosen by trial."""

    # The data are sampled at so many random points of the bounding box.
    samples: int = 2000
    # This quantile stands for their size, so that a narrow peak does not count.
    size_quantile: float = 0.95
    # Their slopes are differenced over two steps. Those of a wave agree, and those of rounding noise do not.
    short_step: float = 1e-6
    long_step: float = 1e-5
    # The solution is taken to have at least this phase across the domain, even if the data have no waves.
    least_phase: float = 4
    # Rounding leaves no more accuracy than this share of the amplitude.
    best_accuracy: float = 1e-13
    # At the order p, a wave with the phase P across a square errs by about (phase_rate P)^(p + 1) / (p + 1)!.
    phase_rate: float = 0.37
    # That error is kept so many times under the accuracy wanted, so that one mesh is usually enough.
    margin: float = 8


@dataclass(frozen=True)
class SizingPolicy:
    """How many subdomains and squares there are. The values were chosen by trial, for speed."""

    # The orders to choose from. The lowest is quickest at corners and layers, and the highest on many waves.
    orders: tuple[int, ...] = (8, 10, 12, 14)
    # A first mesh that needs more squares than this in all, for its waves, gets a higher order.
    few_squares: int = 36
    # The bounding box is at least so many squares long.
    least_squares_along: int = 4
    # The first mesh has at most this share of the elements that a subdomain may have, which leaves room to refine.
    first_mesh_share: float = 0.5
    # A subdomain is so many squares across: fewer need more walks, and more a larger Schur complement.
    squares_across: int = 4
    # A subdomain holds so many runs of walls and seams at most, on average.
    runs_per_subdomain: int = 100
    most_subdomains: int = 2**14
    # A domain that is over so many times as long as it is wide gets one row of subdomains, and any other two or more.
    long_aspect: float = 2.25
    # Thinness alone cuts a domain into no more subdomains than this, and a subdomain into no more squares.
    most_strips: int = 64
    # The cuts should keep this share of a subdomain away from a corner where u goes as a power under `singular_power`
    # of the distance. Up to `extra_cuts` more are tried along each axis to that end.
    clearance: float = 0.15
    singular_power: float = 0.9
    extra_cuts: int = 2


WAVES = WavePolicy()
SIZING = SizingPolicy()

# sin(k x) cos(k y) has the wavenumber 1.41 k. Its median slope is 0.71 k, and the 0.95 quantile of its size is 0.92.
# So the wavenumber is this many times the quotient of those two.
_WAVENUMBER_PER_SLOPE = 1.8
_JUST_UNDER_ONE = 1 - 1e-9  # keeps a quotient that is whole, but for rounding, from being rounded up


@dataclass(frozen=True)
class Waves:
    """The typical `wavenumber` of the solution, and the `accuracy` wanted as a share of its `amplitude`."""

    wavenumber: float
    accuracy: float
    amplitude: float

    @classmethod
    def of(cls, equation: PlaneEquation, tolerance: float) -> "Waves":
        """Estimate them from a sample of the `equation`'s data, for this absolute `tolerance` on u."""
        extent = equation.domain.bounds[1]
        points = np.random.default_rng(0).uniform(0, extent, (WAVES.samples, 2))
        points = points[equation.domain.distance(points) > 2 * WAVES.long_step]  # so that every step stays inside

        wavenumber = WAVES.least_phase / extent.max()
        size_of_f = np.nan_to_num(abs(equation.f.constant or 0), posinf=0)
        for field, wave in zip(equation.data.fields, _waves_of_data(equation, points), strict=False):
            wavenumber = max(wavenumber, wave.wavenumber)
            if field is equation.f:
                size_of_f = wave.size
        wavenumber = max(wavenumber, _helmholtz_wavenumber(equation, points))

        # A source of this wavenumber is divided by the Laplacian's eigenvalue, which the domain's width also raises.
        source = float(equation.source_in_local_units(np.array(size_of_f)))
        response = source / (wavenumber**2 + (math.pi / extent.min()) ** 2)
        amplitude = max(response, equation.boundary_range, tolerance)
        accuracy = max(tolerance / amplitude, WAVES.best_accuracy)
        return cls(wavenumber=wavenumber, accuracy=accuracy, amplitude=amplitude)

    def square(self, order: int) -> float:
        """Return the side of the largest squares on which elements of this `order` resolve the waves."""
        error = self.accuracy / WAVES.margin
        phase = (error * math.factorial(order + 1)) ** (1 / (order + 1)) / WAVES.phase_rate
        return phase / self.wavenumber


class _FieldWave(NamedTuple):
    """The typical wavenumber and size of one coefficient, or of the source."""

    wavenumber: float
    size: float


def _waves_of_data(equation: PlaneEquation, points: Floats) -> list[_FieldWave]:
    """Return the wave of each of `equation.data.fields`, from its values at and beside the `points` (n, 2), if any."""
    if not len(points):
        return []
    shifts = np.vstack([[0, 0], WAVES.short_step * np.eye(2), WAVES.long_step * np.eye(2)])
    samples = equation.data(equation.frame.physical(points + shifts[:, None]))
    return [_wave_of_field(values) for values in samples]


def _wave_of_field(values: Floats) -> _FieldWave:
    """Find a field's wavenumber as its typical slope over its size.

    The five rows of `values` are at some points, a short step from them along x and along y, and a long one.
    """
    if not np.isfinite(values).all():
        return _FieldWave(wavenumber=0.0, size=0.0)
    at_points, short_x, short_y, long_x, long_y = values
    size = float(np.quantile(np.abs(at_points), WAVES.size_quantile))
    short_rise = float(np.median(np.hypot(short_x - at_points, short_y - at_points)))
    long_rise = float(np.median(np.hypot(long_x - at_points, long_y - at_points)))
    # Terms that cancel leave rounding noise, whose slope falls as the step grows. That is no wave.
    keeps_slope = long_rise / WAVES.long_step > short_rise / WAVES.short_step / 2
    if not size or not keeps_slope:
        return _FieldWave(wavenumber=0.0, size=size)
    return _FieldWave(wavenumber=_WAVENUMBER_PER_SLOPE * short_rise / WAVES.short_step / size, size=size)


def _helmholtz_wavenumber(equation: PlaneEquation, points: Floats) -> float:
    """Return the typical wavenumber sqrt(c / a), at the `points` (n, 2), of the waves that a positive c sets up."""
    never_positive = equation.c.constant is not None and equation.c.constant <= 0
    if never_positive or not len(points):
        return 0.0
    physical = equation.frame.physical(points)
    c = equation.c(physical)
    diffusion = np.minimum(equation.a[0][0](physical), equation.a[1][1](physical))
    with np.errstate(all="ignore"):
        squares = np.nan_to_num(c / diffusion, posinf=0).clip(0)
    return math.sqrt(np.quantile(squares, WAVES.size_quantile)) * equation.frame.scale


def default_grid(layout: Layout, waves: Waves) -> tuple[int, int]:
    """Return the numbers of subdomains along x and y, for a solve that refines its interfaces with its meshes.

    Each subdomain is a few squares of the highest order across, and the cuts keep clear of the singular points.
    """
    equation = layout.equation
    columns, rows = grid_for_waves(layout, SIZING.squares_across * waves.square(SIZING.orders[-1]))
    corners, powers = layout.singularities
    singular_points = np.vstack([corners[powers < SIZING.singular_power], equation.sources[:, :2]])
    x_shares, y_shares = (singular_points / np.ptp(equation.domain.bounds, axis=0)).T
    return _count_clear_of(x_shares, columns), _count_clear_of(y_shares, rows)


def grid_for_waves(layout: Layout, for_waves: float) -> tuple[int, int]:
    """Return the numbers of subdomains along x and y, if the data's waves call for a side of the length `for_waves`.

    There are about four at least, and more as the walls and seams have more pieces.
    """
    equation = layout.equation
    extent = np.ptp(equation.domain.bounds, axis=0)
    area = extent.prod()

    # Each of these is a length for the side of a subdomain.
    for_curves = math.sqrt(area * SIZING.runs_per_subdomain / max(len(layout.curves.runs), 1))
    smallest = max(math.sqrt(area / SIZING.most_subdomains), extent.max() / SIZING.most_subdomains)
    side = min(_side_for_four_subdomains(extent), max(min(for_waves, for_curves), smallest))

    columns, rows = np.maximum(np.rint(extent / side), 1).astype(int).tolist()
    return columns, rows


def _side_for_four_subdomains(extent: Floats) -> float:
    """Return the side of nearly square subdomains that cut a box of this `extent` into 2 x 2, or into a row of 4.

    A box that is longer than that allows gets more of them, up to the most strips.
    """
    length = extent.max()
    width = extent.min()
    side = min(width, length / 4) if length > SIZING.long_aspect * width else width / 2
    return max(side, length / SIZING.most_strips)


def _count_clear_of(places: Floats, count: int) -> int:
    """Return `count`, or a few more equal cells if their cuts keep clearer of the `places`, shares of the whole length.

    A singular point on an interface needs many small panels, and new walks after each refinement.
    """
    if count == 1:
        return count

    def clearance(cells: int) -> float:
        nearest_cuts = np.clip(np.rint(cells * places), 1, cells - 1)
        return float(np.abs(cells * places - nearest_cuts).min(initial=SIZING.clearance))

    return max(range(count, count + SIZING.extra_cuts + 1), key=clearance)


def first_mesh(partition: Partition, waves: Waves) -> tuple[int, Integers]:
    """Return the order of the elements, and the numbers of squares along the x and y sides of a subdomain.

    The order is the lowest that resolves the `waves` with few squares, or else the highest.
    """
    cell = partition.cell_size
    widest = max(cell.min(), cell.max() / SIZING.most_strips)
    widest = min(widest, partition.domain.bounds.max() / SIZING.least_squares_along)
    few = max(SIZING.few_squares / len(partition), _squares_along(cell, widest).prod())

    for order in SIZING.orders:
        most_squares = SIZING.first_mesh_share * most_elements(order) / 2
        narrowest = math.sqrt(cell.prod() / most_squares)
        divisions = _squares_along(cell, max(min(waves.square(order), widest), narrowest))
        if divisions.prod() <= few:
            break
    return order, divisions


def _squares_along(lengths: Floats, side: float) -> Integers:
    """Return how many squares of at most this `side` it takes to cover each of the `lengths`."""
    return np.ceil(lengths / side * _JUST_UNDER_ONE).astype(int)
