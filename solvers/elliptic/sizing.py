"""The default partition. It follows from the problem alone, so that the answer does not depend on the ranks."""

import math

import numpy as np

from solvers.arrays import Floats
from solvers.problems.equation import Equation
from solvers.problems.fields import Field

_PHASE = 2.5  # of the data's typical wave across a subdomain; one leaf and a coarse mesh then resolve it
_MOST = 2**14
_MOST_STRIPS = 64  # for a thin domain whose data do not ask for more
_CLEARANCE = 0.15  # of a cell
_SAMPLES = 2000
_STEP, _LONG_STEP = 1e-6, 1e-5


def default_grid(equation: Equation) -> tuple[int, int]:
    """At least four subdomains, and more as the data oscillate more. Local features are left to the quadtree."""
    extent = np.ptp(equation.domain.bounds, axis=0)
    size = max(
        min(extent.min(), extent.max() / 4 if extent.max() > 2.25 * extent.min() else extent.min() / 2),
        extent.max() / _MOST_STRIPS,
    )
    if wavenumber := _wavenumber(equation):
        size = min(size, max(_PHASE / wavenumber, math.sqrt(extent.prod() / _MOST), extent.max() / _MOST))
    columns, rows = np.maximum(np.rint(extent / size), 1).astype(int).tolist()
    singular = equation.boundary.singular_points() / extent
    return _clear_of(singular[:, 0], columns), _clear_of(singular[:, 1], rows)


def _clear_of(places: Floats, count: int) -> int:
    """A count of cells near this one whose lines pass clear of the `places`, which are shares of the whole length.

    A singular point on an interface needs more nodes in every round, and their walks are the longest.
    """

    def clearance(cells: int) -> float:
        gaps = np.abs(cells * places - np.clip(np.rint(cells * places), 1, cells - 1))
        return float(gaps.min(initial=_CLEARANCE))

    return count if count == 1 else max((count, count + 1, count + 2), key=clearance)


def _wavenumber(equation: Equation) -> float:
    """A typical slope over a large value. Quantiles keep a narrow peak from counting."""
    points = np.random.default_rng(0).uniform(0, equation.domain.bounds[1], (_SAMPLES, 2))
    points = points[equation.domain.distance(points) > 2 * _LONG_STEP]

    def slope(field: Field, values: Floats, step: float) -> float:
        beside = (field(equation.frame.physical(points + shift)) for shift in step * np.eye(2))
        return float(np.median(np.nan_to_num(np.hypot(*(each - values for each in beside))))) / step

    here, largest = equation.frame.physical(points), 0.0
    for field in (equation.f, equation.c, *equation.b, equation.a[0][0], equation.a[1][1]):
        if field.constant is None and len(points) and np.isfinite(values := field(here)).all():
            size, typical = float(np.quantile(np.abs(values), 0.95)), slope(field, values, _STEP)
            # Terms that cancel leave rounding noise, whose slope falls as the step grows. That is no wave.
            if size and slope(field, values, _LONG_STEP) > typical / 2:
                largest = max(largest, 1.8 * typical / size)  # exact, near enough, for sin(k x) cos(k y)
    return largest
