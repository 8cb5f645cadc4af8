"""The default size of the subdomains and the first mesh in three dimensions, from the data's waves and narrow places.

The error estimate compares two orders on one mesh, so it misses whatever neither of them sees. The first mesh must
therefore see every feature. Beyond that, a good first mesh only saves steps of refinement.

A *feature plane* is one on which the domain has a wall, or the data switch. A *seed* is a stretch of an axis, which may
be a single place, with the width that elements must have there. Away from a seed the elements grow geometrically.

- A *box* is one subdomain of a solid: a cell of a grid. Its mesh is the product of three *lines* of 1D elements.
- A *layout* is the grid of boxes that make up a solid, with the boundary condition on each of their walls.
- The *check* is the solution on the same mesh at a lower order. Their difference shows the error.
- A *share* is a fraction of a length. The equation is div(a grad u) + b . grad u + c u = f.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from solvers.arrays import Floats
from solvers.expressions.expression import number
from solvers.fem.hexahedra.edges import planes_of_singular_edges
from solvers.fem.hexahedra.lines import Line
from solvers.fem.hexahedra.marking import CHECK_ORDERS, SMALLEST, Mesh
from solvers.fem.hexahedra.tails import LOWEST_ORDER
from solvers.geometry.vectors import TINY
from solvers.problems.fields import Field
from solvers.problems.solid.equation import sampled, values_at
from solvers.problems.solid.features import narrow_places
from solvers.problems.solid.layout import SAMPLES, SolidLayout

SAMPLED_PARTS = 4  # the fewest elements across the domain where data are Python functions, which can only be sampled

# The data's waves are measured on so many lines along each axis, with so many points on each.
_SAMPLE_LINES = 12
_LINE_POINTS = 257
# The lines are spread by multiples of 1/g, 1/g^2 and 1/g^3 modulo 1, where g^4 = g + 1: a sequence of low discrepancy.
_LINE_STEPS = (0.8192, 0.6710, 0.5497)
_LINE_ENDS = (0.001, 0.999)  # shares of a box, which keep off its faces, where data may jump
# The step between samples is cut by this factor, which is no whole number so that a wave cannot fit both steps, for as
# long as that makes the slope steeper by the second. That is so for a wave with under 5 samples to a period.
_SHORTENING = 7.3
_ALIASED = 1.07
_MOST_SHORTENINGS = 4  # which reaches far more waves than any mesh can follow
_FLAT = 1e-12  # data that change by less than this share of their size from point to point show only rounding
_COUNT_ROUNDING = 1e-9  # a number of elements that is this little over a whole number is not rounded up


@dataclass(frozen=True)
class SizingPolicy:
    """The tuning of the first mesh. A value was chosen by trial unless its comment derives it."""

    # The least and the highest order of a first element. The highest leaves one step of refinement in the order.
    least_order: int = 6
    highest_order: int = 16
    # The least order where data are Python functions.
    least_sampling_order: int = 8
    # An element may be this many times as wide as its distance from a seed.
    growth: float = 6.0
    # The last element of a line may be this much wider than allowed, so that no sliver is left.
    stretch: float = 1.05
    # An element at a feature plane may be this many times as wide as what its nodes must see. At order 6 the first
    # inner node lies at 0.085 of the element, which is within that width.
    plane_element: float = 8.0
    # The element at a point source, as a share of the radius that the error leaves out: it lies within that radius.
    source_element: float = 0.8
    # No first element is narrower than this many of the smallest, which leaves room for a layer of grading.
    room_to_refine: float = 10.0
    # The radians of a free wave across a subdomain. It is under pi, so the subdomain stays below its first resonance.
    free_phase: float = 2.5
    # The amplitude of a free wave is not known. It is resolved to this relative accuracy.
    free_accuracy: float = 1e-6
    # What the wave of a coefficient does to u is not known. It is taken as this many tolerances.
    coefficient_effect: float = 1e3
    # No wave is resolved to a finer relative accuracy than this, which is near rounding.
    finest_accuracy: float = 1e-13
    # A wave is resolved until its next Legendre term is this many times smaller than the tolerance.
    wave_margin: float = 8.0
    # The lowest wavenumber of u, times the domain's size. It is about pi, for half a wave across the domain.
    lowest_wavenumber: float = 3.0
    # Waves are measured in boxes of at least this share of the longest one's length.
    sampled_box_share: float = 0.25


SIZING = SizingPolicy()


@dataclass(frozen=True)
class Scales:
    """The sizes of the coefficients in each cell of a layout, from a few samples.

    `diffusion` (cells, 3) is the mean of the diagonal of a, and `speed` (cells, 3) is the largest size of b along each
    axis. `c` (cells, 2) has the least and the largest c.
    """

    diffusion: Floats
    speed: Floats
    c: Floats

    @classmethod
    def of(cls, layout: SolidLayout) -> "Scales":
        def samples(field: Field) -> Floats:
            return sampled(field, layout.grid.cells, SAMPLES).reshape(len(layout.grid), -1)

        equation = layout.equation
        c = samples(equation.c)
        return cls(
            diffusion=np.column_stack([np.abs(samples(equation.a[k][k])).mean(axis=1) + TINY for k in range(3)]),
            speed=np.column_stack([np.abs(samples(component)).max(axis=1) for component in equation.b]),
            c=np.column_stack([c.min(axis=1), c.max(axis=1)]),
        )

    @property
    def least_c(self) -> Floats:
        return self.c[:, 0]

    @property
    def largest_c(self) -> Floats:
        return self.c[:, 1]


class _Wave(NamedTuple):
    """A wave that the mesh must resolve, to an `accuracy` that is relative to its amplitude."""

    wavenumber: float
    accuracy: float


class _DataWave(NamedTuple):
    """The typical wave of a field along one axis."""

    axis: int
    wavenumber: float
    amplitude: float


class _Seeds(NamedTuple):
    """The stretches of one axis from `low` to `high`, and the `width` of the elements on each."""

    low: Floats
    high: Floats
    width: Floats

    @classmethod
    def at(cls, places: Floats, width: float) -> "_Seeds":
        return cls(places, places, np.full(len(places), width))

    @classmethod
    def joined(cls, parts: Sequence["_Seeds"], least_width: float) -> "_Seeds":
        low, high, width = np.concatenate(parts, axis=1)
        return cls(low, high, np.maximum(width, least_width))

    def as_shares(self, start: float, length: float) -> "_Seeds":
        """Return the seeds measured in shares of the interval with this start and length."""
        return _Seeds((self.low - start) / length, (self.high - start) / length, self.width / length)

    def overlap(self, start: float, end: float) -> bool:
        """Return whether an interval overlaps a seed that is more than a single place."""
        return bool(((self.low < self.high) & (self.low < end) & (self.high > start)).any())


class Sizing:
    """The sizes for a tolerance on u. The `layout` must be cut by the feature planes alone."""

    def __init__(self, layout: SolidLayout, tolerance: float) -> None:
        self._layout = layout
        self.scales = Scales.of(layout)
        # Where c is positive, the equation has free waves, whose wavenumber along an axis is up to sqrt(c / a).
        positive_c = np.maximum(self.scales.largest_c, 0)
        self._free_wavenumbers = np.sqrt((positive_c[:, None] / self.scales.diffusion).max(axis=0))
        self._waves = [[_Wave(wavenumber, SIZING.free_accuracy)] for wavenumber in self._free_wavenumbers]
        for axis, wavenumber, amplitude in self._waves_of_u(tolerance):
            if amplitude > tolerance:
                self._waves[axis].append(_Wave(wavenumber, max(tolerance / amplitude, SIZING.finest_accuracy)))

    def default_widths(self) -> Floats:
        """Return the width of a subdomain along each axis: one element of the highest order, or half the domain."""
        by_data = [self._widest(axis, SIZING.highest_order) for axis in range(3)]
        with np.errstate(divide="ignore"):
            by_resonance = SIZING.free_phase / self._free_wavenumbers
        return np.minimum(np.minimum(by_data, by_resonance), self._layout.grid.size / 2)

    def first_mesh(self, planes: Sequence[Floats], weights: Sequence[Field], source_radius: float) -> Mesh:
        """Return a line for each interval between the `planes` along each axis.

        `weights` are the fields in the outputs' integrands, and `source_radius` is the distance round a point source
        that the error leaves out. Raises TooFine if the data have a thin layer that is curved or slanted.
        """
        seeds = self._seeds(weights, source_radius)
        wall_fields = [field for field, _ in self._layout.wall_data()]
        has_functions = any(field.functions for field in (*self._layout.equation.data, *weights, *wall_fields))
        least_order = SIZING.least_sampling_order if has_functions else SIZING.least_order
        mesh = []
        for axis, cuts in enumerate(planes):
            widest = self._widest(axis, SIZING.highest_order)
            if has_functions:
                widest = min(widest, np.ptp(cuts) / SAMPLED_PARTS)
            intervals = pairwise(cuts.tolist())
            mesh.append([self._line(axis, low, high, seeds[axis], widest, least_order) for low, high in intervals])
        return mesh

    def _waves_of_u(self, tolerance: float) -> Iterator[_DataWave]:
        """Yield the waves of the data, each with a guess at the amplitude that it gives to u."""
        layout = self._layout
        for field in layout.equation.data:
            for wave in _data_waves(field, layout.grid.cells):
                if field is layout.equation.f:
                    wavenumber = max(wave.wavenumber, SIZING.lowest_wavenumber / layout.grid.size)
                    amplitude = wave.amplitude / (self.scales.diffusion.min() * wavenumber**2)
                else:
                    amplitude = SIZING.coefficient_effect * tolerance
                yield wave._replace(amplitude=amplitude)
        for field, faces in layout.wall_data():
            yield from _data_waves(field, faces)

    def _widest(self, axis: int, order: int) -> float:
        """Return the widest element of this order on which even the check resolves every wave along the axis."""
        return self._widest_without(axis, degree=order - CHECK_ORDERS + 1)

    def _widest_without(self, axis: int, degree: int) -> float:
        """Return the widest element on which every wave along the axis has a negligible Legendre term of this degree.

        On an element of width h, the term of degree n of a wave with wavenumber k is about (k h / 4)^n / n!.
        """
        widest = math.inf
        for wave in self._waves[axis]:
            if wave.wavenumber:
                phase = 4 * (wave.accuracy * math.factorial(degree) / SIZING.wave_margin) ** (1 / degree)
                widest = min(widest, phase / wave.wavenumber)
        return widest

    def _line(self, axis: int, low: float, high: float, seeds: _Seeds, widest: float, least_order: int) -> Line:
        """Return the line from `low` to `high`. An element that is small only as it is near a seed gets a low order."""
        length = high - low
        breaks = _graded_breaks(seeds.as_shares(low, length), widest / length)
        starts = low + np.array(breaks[:-1]) * length
        widths = np.diff(breaks) * length
        orders = []
        for start, width in zip(starts, widths, strict=True):
            is_small = width < min(length, widest) / SIZING.growth
            order = LOWEST_ORDER if is_small and not seeds.overlap(start, start + width) else least_order
            while order < SIZING.highest_order and width > self._widest(axis, order):
                order += 1
            orders.append(order)
        return Line(low, high, tuple(breaks), tuple(orders))

    def _seeds(self, weights: Sequence[Field], source_radius: float) -> list[_Seeds]:
        """Return the seeds along each axis: at feature planes, point sources, singular edges and narrow data."""
        layout = self._layout
        grid = layout.grid
        plane_widths = self._widths_at_planes()
        seeds = []
        for axis in range(3):
            at_planes = _Seeds.at(grid.lines[axis], plane_widths[axis])
            at_sources = _Seeds.at(layout.equation.sources[:, axis], SIZING.source_element * source_radius)
            seeds.append([at_planes, at_sources])
            # The estimate knows a singular edge by its slow Legendre terms, from the quadratic one on. The quickly
            # falling terms of a wave would hide those, so the elements there are too thin for a wave to have any.
            unmasked_width = self._widest_without(axis, degree=2)
            if unmasked_width < math.inf:
                singular_planes = planes_of_singular_edges(layout, self.scales.diffusion.mean(axis=1), axis)
                seeds[axis].append(_Seeds.at(singular_planes, unmasked_width))

        # A dip in k resists as its inverse, whose peak is far narrower.
        diagonal = {id(row[k]): row[k] for k, row in enumerate(layout.equation.a)}
        resistances = [Field(entry.key, number(1) / entry.expression) for entry in diagonal.values()]
        in_cells = [(field, grid.cells) for field in (*layout.equation.data, *weights, *resistances)]
        for field, boxes in (*in_cells, *layout.wall_data()):
            for coordinates, narrow_boxes in narrow_places(field, boxes, grid.bounds):
                for axis in map("xyz".index, coordinates):
                    ends = narrow_boxes[:, :, axis]
                    low, high = np.unique(ends[ends[:, 0] < ends[:, 1]], axis=0).T
                    seeds[axis].append(_Seeds(low, high, high - low))
        return [_Seeds.joined(parts, SIZING.room_to_refine * SMALLEST * grid.size) for parts in seeds]

    def _widths_at_planes(self) -> Floats:
        """Return the width of the elements at the feature planes along each axis.

        They must see the thinnest cell, and any layer that a drift or c makes. Else their error would go unseen, as at
        both orders they would be too stiff to show any.
        """
        scales = self.scales
        sides = np.ptp(self._layout.grid.cells, axis=1)
        with np.errstate(divide="ignore"):
            # A length along the axis j acts as sqrt(a_i / a_j) times that length along the axis i.
            stretches = np.sqrt(scales.diffusion[:, :, None] / scales.diffusion[:, None])
            thinnest_cell = (stretches * sides[:, None]).min(axis=(0, 2))
            drift_layers = scales.diffusion / scales.speed
            reaction_layers = np.sqrt(scales.diffusion / np.abs(scales.least_c[:, None]))
        thinnest_layer = np.minimum(drift_layers, reaction_layers).min(axis=0)
        return SIZING.plane_element * np.minimum(thinnest_cell, thinnest_layer)


def _data_waves(field: Field, boxes: Floats) -> Iterator[_DataWave]:
    """Yield the field's typical wave along each axis on which it varies, from lines through (n, 2, 3) boxes.

    For A sin(k x) the medians of the first and second derivatives' sizes are A k / sqrt(2) and A k^2 / sqrt(2). Medians
    pass over narrow features, which get seeds of their own.
    """
    sides = np.ptp(boxes, axis=1)
    line_shares = np.modf(np.arange(1, _SAMPLE_LINES + 1)[:, None] * _LINE_STEPS)[0]
    for axis in range(3):
        long_boxes = np.flatnonzero(sides[:, axis] >= sides[:, axis].max() * SIZING.sampled_box_share + TINY)
        if not len(long_boxes):
            continue
        chosen = long_boxes[np.linspace(0, len(long_boxes) - 1, _SAMPLE_LINES).astype(int)]
        shares = np.repeat(line_shares[..., None], _LINE_POINTS, axis=2)  # (lines, 3, points)
        shares[:, axis] = np.linspace(*_LINE_ENDS, _LINE_POINTS)
        places = boxes[chosen, 0, :, None] + sides[chosen, :, None] * shares
        step = sides[chosen, axis, None] / _LINE_POINTS
        values = _values_on_lines(field, places)
        slope = np.median(np.abs(np.diff(values)) / step)
        curvature = np.median(np.abs(np.diff(values, 2)) / step**2)

        # Waves that are not much longer than the step look longer and flatter than they are. A shorter step shows that.
        for _ in range(_MOST_SHORTENINGS):
            shorter = step / _SHORTENING
            shift = np.zeros_like(places)
            shift[:, axis] = shorter
            before = _values_on_lines(field, (places - shift)[..., 1:-1])
            after = _values_on_lines(field, (places + shift)[..., 1:-1])
            steeper = np.median(np.abs(after - before) / (2 * shorter))
            if not steeper > _ALIASED * slope or _is_flat(steeper * shorter.max(), values):
                break
            step = shorter
            slope = steeper
            curvature = np.median(np.abs(after - 2 * values[:, 1:-1] + before) / step**2)

        if not _is_flat(slope * step.max(), values):
            amplitude = min(np.ptp(values) / 2, 2 * slope**2 / (curvature + TINY))
            yield _DataWave(axis, wavenumber=float(curvature / slope), amplitude=float(amplitude))


def _values_on_lines(field: Field, places: Floats) -> Floats:
    """Return a field's values (lines, points) at some `places` (lines, 3, points)."""
    return np.broadcast_to(values_at(field, list(places.swapaxes(0, 1))), places[:, 0].shape)


def _is_flat(change: float, values: Floats) -> bool:
    """Return whether a typical `change` from one point to the next is only the rounding of these `values`."""
    return not change > _FLAT * np.abs(values).max()


def _graded_breaks(seeds: _Seeds, widest: float) -> list[float]:
    """Return breaks from 0 to 1, with no element wider than `widest` or than a seed allows. All are in shares.

    A seed allows its own width, plus the growth times the gap between it and the element.
    """
    growth = SIZING.growth
    breaks = [0.0]
    while breaks[-1] < 1:
        start = breaks[-1]
        ahead = np.maximum(seeds.low - start, 0)
        behind = np.maximum(start - seeds.high, 0)
        # An element of width h leaves a gap of ahead - h, so h = width + growth (ahead - h).
        if_ahead = np.maximum((seeds.width + growth * ahead) / (1 + growth), seeds.width)
        allowed = np.where(ahead > 0, if_ahead, seeds.width + growth * behind)
        step = min(allowed.min(initial=np.inf), widest)
        rest = 1 - start
        if step == widest < math.inf:  # no seed is near, so the rest is cut evenly
            step = rest / math.ceil(rest / widest - _COUNT_ROUNDING)
        breaks.append(1.0 if rest <= SIZING.stretch * step else start + step)
    return breaks
