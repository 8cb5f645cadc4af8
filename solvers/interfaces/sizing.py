"""The default partition, the order of the elements, and the first mesh.

All follow from the problem and the tolerance alone, so that the answer does not depend on the ranks.
"""

import math
from dataclasses import dataclass

import numpy as np

from solvers.arrays import Floats, Integers
from solvers.fem.adaptivity.refinement import most_elements
from solvers.geometry.partition import Partition
from solvers.problems.equation import Equation
from solvers.problems.layout import Layout

ORDERS = (8, 10, 12, 14)  # the lowest is quickest at corners and layers, and the highest on many waves
_SQUARES_ACROSS = 4  # of the mesh, in a default subdomain: fewer need more walks, and more a larger Schur complement
_FEW_SQUARES = 36  # a mesh that needs more for its waves gets a higher order
_PHASE_RATE, _MARGIN = 0.37, 8  # a wave of phase P across a square errs by (0.37 P)^(p + 1) / (p + 1)! at the order p
_LEAST_PHASE = 4  # across the domain, for a solution whose data have no waves
_PUBLISHED_PHASE = 2.5  # across a subdomain
_MOST = 2**14
_MOST_STRIPS = 64  # for a thin domain whose data do not ask for more; and as many squares along a thin subdomain
_RUNS = 100  # of walls and seams in a subdomain, on average
_CLEARANCE = 0.15  # of a cell
_SINGULAR = 0.9  # a corner is, if u goes as a lower power of the distance
_SAMPLES = 2000
_STEP, _LONG_STEP = 1e-6, 1e-5


@dataclass(frozen=True)
class Waves:
    """The typical `wavenumber` of the solution, and the `accuracy` wanted as a share of its `amplitude`."""

    wavenumber: float
    accuracy: float
    amplitude: float

    @classmethod
    def of(cls, equation: Equation, tolerance: float) -> "Waves":
        """From a sample of the data. Quantiles keep a narrow peak from counting: that is left to refinement."""
        extent = equation.domain.bounds[1]
        points = np.random.default_rng(0).uniform(0, extent, (_SAMPLES, 2))
        points = points[equation.domain.distance(points) > 2 * _LONG_STEP]
        shifts = np.vstack([[0, 0], _STEP * np.eye(2), _LONG_STEP * np.eye(2)])
        sampled = equation.data(equation.frame.physical(points + shifts[:, None])) if len(points) else []
        found = {id(field): _wave(values) for field, values in zip(equation.data.fields, sampled, strict=False)}
        wavenumber = max([_LEAST_PHASE / extent.max(), *(each[0] for each in found.values())])
        wavenumber = max(wavenumber, _own_wavenumber(equation, points))
        size = found.get(id(equation.f), (0, np.nan_to_num(abs(equation.f.constant or 0), posinf=0)))[1]
        source = float(equation.source_in_local_units(np.array(size)))
        amplitude = max(source / (wavenumber**2 + (math.pi / extent.min()) ** 2), equation.boundary_range, tolerance)
        return cls(wavenumber, max(tolerance / amplitude, 1e-13), amplitude)

    def square(self, order: int) -> float:
        """The side of the squares, of two triangles each, that resolve the waves."""
        phase = (self.accuracy / _MARGIN * math.factorial(order + 1)) ** (1 / (order + 1)) / _PHASE_RATE
        return phase / self.wavenumber


def default_grid(layout: Layout, waves: Waves, published: bool) -> tuple[int, int]:
    """At least four subdomains, and more as the data oscillate more or the curves have more corners.

    The `published` methods keep one panel on an interface if they can, and so take smaller subdomains.
    """
    equation = layout.equation
    extent = np.ptp(equation.domain.bounds, axis=0)
    size = max(
        min(extent.min(), extent.max() / 4 if extent.max() > 2.25 * extent.min() else extent.min() / 2),
        extent.max() / _MOST_STRIPS,
    )
    wanted = _PUBLISHED_PHASE / waves.wavenumber if published else _SQUARES_ACROSS * waves.square(ORDERS[-1])
    wanted = min(wanted, math.sqrt(extent.prod() * _RUNS / max(len(layout.curves.runs), 1)))
    size = min(size, max(wanted, math.sqrt(extent.prod() / _MOST), extent.max() / _MOST))
    columns, rows = np.maximum(np.rint(extent / size), 1).astype(int).tolist()
    if published:
        return columns, rows
    corners, powers = layout.singularities
    singular = np.vstack([corners[powers < _SINGULAR], equation.sources[:, :2]]) / extent
    return _clear_of(singular[:, 0], columns), _clear_of(singular[:, 1], rows)


def first_mesh(partition: Partition, waves: Waves) -> tuple[int, Integers]:
    """The order of the elements, and the numbers of squares along the two sides of a subdomain."""
    cell = partition.cell_size
    widest = min(max(cell.min(), cell.max() / _MOST_STRIPS), partition.domain.bounds.max() / 4)

    def divisions(order: int) -> Integers:
        side = max(min(waves.square(order), widest), math.sqrt(4 * cell.prod() / most_elements(order)))
        return np.ceil(cell / side * (1 - 1e-9)).astype(int)

    enough = max(_FEW_SQUARES / len(partition), np.ceil(cell / widest * (1 - 1e-9)).prod())
    order = next((each for each in ORDERS if divisions(each).prod() <= enough), ORDERS[-1])
    return order, divisions(order)


def _clear_of(places: Floats, count: int) -> int:
    """A count of cells near this one whose lines pass clear of the `places`, which are shares of the whole length.

    A singular point on an interface needs many small panels, and new walks after each refinement.
    """

    def clearance(cells: int) -> float:
        gaps = np.abs(cells * places - np.clip(np.rint(cells * places), 1, cells - 1))
        return float(gaps.min(initial=_CLEARANCE))

    return count if count == 1 else max((count, count + 1, count + 2), key=clearance)


def _own_wavenumber(equation: Equation, points: Floats) -> float:
    """That of the waves which a positive c sets up."""
    if not len(points) or (equation.c.constant or 0) < 0 or equation.c.constant == 0:
        return 0.0
    c, *diagonal = (each(equation.frame.physical(points)) for each in (equation.c, equation.a[0][0], equation.a[1][1]))
    with np.errstate(all="ignore"):
        squares = np.nan_to_num(c / np.minimum(*diagonal), posinf=0).clip(0)
    return math.sqrt(np.quantile(squares, 0.95)) * equation.frame.scale


def _wave(values: Floats) -> tuple[float, float]:
    """A field's wavenumber, as a typical slope over a large value, and that value.

    The rows of `values` are at some points, then a short step along x and along y, then a long one.
    """
    if not np.isfinite(values).all() or not (size := float(np.quantile(np.abs(values[0]), 0.95))):
        return 0.0, 0.0
    near, far = (float(np.median(np.hypot(*(each - values[0])))) for each in (values[1:3], values[3:]))
    # Terms that cancel leave rounding noise, whose slope falls as the step grows. That is no wave.
    real = far / _LONG_STEP > near / _STEP / 2
    return 1.8 * near / _STEP / size * real, size  # exact, near enough, for sin(k x) cos(k y)
