"""The subdomains and the first mesh in three dimensions, from the data's waves and their narrow places."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from solvers.arrays import Floats
from solvers.expressions.expression import number
from solvers.fem.hexahedra.lines import Line
from solvers.fem.hexahedra.marking import CHECK_ORDERS, LOWEST_ORDER, SMALLEST, Mesh
from solvers.problems.fields import Field
from solvers.problems.solid.equation import sampled, values_at
from solvers.problems.solid.features import narrow_places
from solvers.problems.solid.layout import SAMPLES, SolidLayout

_ORDERS = range(6, 17)  # of a first element that is not small
_LINE_POINTS, _LINES = 257, 12  # on which data are sampled for their waves
_GROWTH = 6  # an element may be this many times as wide as its distance from a narrow place
_FIRST_ELEMENT = 8  # times the width of what its nodes must see
_PHASE = 2.5  # the radians of a free wave in a subdomain, which so stays below its own first resonance
SAMPLED_PARTS = 4  # elements of order 8 across the domain, at the least, where data are Python functions


@dataclass(frozen=True)
class Scales:
    """Of the coefficients, in each cell of a layout: the diffusion (cells, 3) and the speed (cells, 3) along each
    axis, and the least and the largest c (cells, 2)."""

    diffusion: Floats
    speed: Floats
    c: Floats

    @classmethod
    def of(cls, layout: SolidLayout) -> "Scales":
        def samples(field: Field) -> Floats:
            return sampled(field, layout.grid.cells, SAMPLES).reshape(len(layout.grid), -1)

        equation, c = layout.equation, samples(layout.equation.c)
        diffusion = np.column_stack([np.abs(samples(equation.a[k][k])).mean(axis=1) + 1e-300 for k in range(3)])
        speed = np.column_stack([np.abs(samples(each)).max(axis=1) for each in equation.b])
        return cls(diffusion, speed, np.column_stack([c.min(axis=1), c.max(axis=1)]))


class Sizing:
    """For the `layout` that has only the feature planes. `waves` holds for each axis some pairs of a wavenumber and the
    share of its amplitude that the tolerance is."""

    def __init__(self, layout: SolidLayout, tolerance: float) -> None:
        self._layout, self.scales = layout, Scales.of(layout)
        self._free = np.sqrt((np.maximum(self.scales.c[:, 1:], 0) / self.scales.diffusion).max(axis=0))
        self._waves = [[(each, 1e-6)] for each in self._free]
        equation, cells = layout.equation, layout.grid.cells
        for field, boxes in [*((each, cells) for each in equation.data), *layout.wall_data()]:
            for axis, rate, size in _waves(field, boxes):
                if field is equation.f:
                    size /= self.scales.diffusion.min() * max(rate, 3 / layout.grid.size) ** 2
                elif boxes is cells:  # what a coefficient does to u is not known
                    size = 1e3 * tolerance
                if size > tolerance:
                    self._waves[axis].append((rate, max(tolerance / size, 1e-13)))

    def _widest(self, axis: int, order: int) -> float:
        """For which the check still meets the tolerance: a wave's next Legendre term is about (k h / 4)^p / p!."""
        degree = order - CHECK_ORDERS + 1
        widths = (
            4 * (share * math.factorial(degree) / 8) ** (1 / degree) / rate for rate, share in self._waves[axis] if rate
        )
        return min(widths, default=math.inf)

    def default_widths(self) -> Floats:
        """Of a subdomain along each axis."""
        with np.errstate(divide="ignore"):
            by_waves = np.minimum([self._widest(axis, _ORDERS[-1]) for axis in range(3)], _PHASE / self._free)
        return np.minimum(by_waves, self._layout.grid.size / 2)

    def first_mesh(self, planes: Sequence[Floats], weights: Sequence[Field], source_radius: float) -> Mesh:
        """Across the intervals between these `planes`. Raises TooFine."""
        mesh, seeds = [], self._seeds(weights, source_radius)
        sampling = any(each.functions for each in self._fields(weights))
        for axis, (cuts, own) in enumerate(zip(planes, seeds, strict=True)):
            widest = min(self._widest(axis, _ORDERS[-1]), np.ptp(cuts) / SAMPLED_PARTS if sampling else math.inf)
            mesh.append(
                [
                    self._line(axis, low, high, own, widest, 8 if sampling else _ORDERS[0])
                    for low, high in pairwise(cuts.tolist())
                ]
            )
        return mesh

    def _line(self, axis: int, low: float, high: float, seeds: Floats, widest: float, least: int) -> Line:
        shares, orders = _graded((seeds - [low, low, 0]) / (high - low), widest / (high - low)), []
        stretches = seeds[seeds[:, 0] < seeds[:, 1]]
        for start, width in zip(low + np.array(shares) * (high - low), np.diff(shares) * (high - low), strict=False):
            in_feature = ((stretches[:, 0] < start + width) & (stretches[:, 1] > start)).any()
            small = width < min(high - low, widest) / _GROWTH and not in_feature
            orders.append(
                next(
                    (
                        each
                        for each in range(LOWEST_ORDER if small else least, _ORDERS[-1])
                        if width <= self._widest(axis, each)
                    ),
                    _ORDERS[-1],
                )
            )
        return Line(low, high, tuple(shares), tuple(orders))

    def _fields(self, weights: Sequence[Field]) -> list[Field]:
        return [*self._layout.equation.data, *weights, *(each for each, _ in self._layout.wall_data())]

    def _seeds(self, weights: Sequence[Field], source_radius: float) -> list[Floats]:
        """For each axis, rows of the ends of a stretch and the width of the elements there.

        At a feature plane, the first element must see the thinnest box, and any layer that a drift or c makes. Its
        error would else go unseen, as at both orders it would be too stiff to show any.
        """
        layout, scales, grid = self._layout, self.scales, self._layout.grid
        with np.errstate(divide="ignore"):
            stretch = np.sqrt(scales.diffusion[:, :, None] / scales.diffusion[:, None])
            thinnest = (stretch * np.ptp(grid.cells, axis=1)[:, None]).min(axis=(0, 2))
            layers = np.minimum(scales.diffusion / scales.speed, np.sqrt(scales.diffusion / np.abs(scales.c[:, :1])))
        widths = _FIRST_ELEMENT * np.minimum(thinnest, layers.min(axis=0))
        seeds = [[np.c_[each, each, np.full(len(each), width)]] for each, width in zip(grid.lines, widths, strict=True)]
        for axis, places in enumerate(layout.equation.sources.T[:3]):
            seeds[axis].append(np.c_[places, places, np.full(len(places), 0.8 * source_radius)])
        # A dip in k resists as its inverse, whose peak is far narrower.
        diagonal = {id(row[k]): row[k] for k, row in enumerate(layout.equation.a)}.values()
        fields = [*layout.equation.data, *weights, *(Field(each.key, number(1) / each.expression) for each in diagonal)]
        for field, boxes in [*((each, grid.cells) for each in fields), *layout.wall_data()]:
            for names, found in narrow_places(field, boxes, grid.bounds):
                for axis in map("xyz".index, names):
                    ends = np.unique(found[found[:, 0, axis] < found[:, 1, axis], :, axis], axis=0)
                    seeds[axis].append(np.c_[ends, np.diff(ends)])
        return [np.maximum(np.concatenate(each), [-np.inf, -np.inf, 10 * SMALLEST * grid.size]) for each in seeds]


def _waves(field: Field, boxes: Floats) -> Iterator[tuple[int, float, float]]:
    """An axis, the field's typical wavenumber along it, and its size. Medians pass over narrow features."""
    sizes = np.ptp(boxes, axis=1)
    for axis in range(3):
        if not len(usable := np.flatnonzero(sizes[:, axis] >= sizes[:, axis].max() / 4 + 1e-300)):
            continue
        chosen = usable[np.linspace(0, len(usable) - 1, _LINES).astype(int)]
        shares = np.repeat(
            np.modf(np.arange(1, _LINES + 1)[:, None] * [0.8192, 0.6710, 0.5497])[0][..., None], _LINE_POINTS, 2
        )
        shares[:, axis] = np.linspace(0.001, 0.999, _LINE_POINTS)
        places = boxes[chosen, 0, :, None] + sizes[chosen, :, None] * shares
        values = np.broadcast_to(values_at(field, places.swapaxes(0, 1)), (_LINES, _LINE_POINTS))
        step = sizes[chosen, axis, None] / _LINE_POINTS
        slope, bend = (np.median(np.abs(np.diff(values, k)) / step**k) for k in (1, 2))
        if slope * step.max() > 1e-12 * np.abs(values).max():
            yield axis, float(bend / slope), float(min(np.ptp(values) / 2, 2 * slope**2 / (bend + 1e-300)))


def _graded(seeds: Floats, widest: float) -> list[float]:
    """Breaks from 0 to 1, for `seeds` whose rows are the ends of a stretch and the width of the elements there."""
    breaks, (low, high, widths) = [0.0], seeds.T
    while breaks[-1] < 1:
        ahead, behind = np.maximum(low - breaks[-1], 0), np.maximum(breaks[-1] - high, 0)
        allowed = np.where(
            ahead > 0, np.maximum((widths + _GROWTH * ahead) / (1 + _GROWTH), widths), widths + _GROWTH * behind
        )
        step, rest = min(allowed.min(initial=np.inf), widest), 1 - breaks[-1]
        if step == widest < math.inf:
            step = rest / math.ceil(rest / widest - 1e-9)
        breaks.append(1.0 if rest <= 1.05 * step else breaks[-1] + step)
    return breaks
