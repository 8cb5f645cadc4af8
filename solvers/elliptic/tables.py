"""What the walks look up: the residual r = f - L u~ - c u~, the mismatch on the way out, and the law of a step.

The residual and the mismatch are formed in double precision. What is done with them errs only in proportion to
their size, so single precision and one value for each cell are enough, and one kernel serves every problem.
"""

from dataclasses import dataclass

import numpy as np
from numpy.polynomial import legendre

from solvers.arrays import Floats, Integers, Mask
from solvers.elliptic.cut_cells import CutCells
from solvers.elliptic.roughness import Roughness
from solvers.elliptic.surrogate import Surrogate
from solvers.elliptic.walls import Walls
from solvers.geometry.boxes import lines_across, tensor_points
from solvers.geometry.quadtree import Leaf, Quadtree
from solvers.geometry.shapes import Shape
from solvers.interfaces.skeleton import Trace, TraceSampler
from solvers.problems.equation import Coefficients, Equation

CELL_BITS = 4
CELLS = 2**CELL_BITS  # across a leaf
_STEPS_ACROSS = 9  # a leaf; the residual changes sign about that often
_STEEPEST = 0.25  # the change in log a between cells beyond which Euler steps cannot follow it

# Cell values are averages under a composite Gauss rule, two cells to three points. Point values would alias the
# oscillation of r into a mean, which long walks add up. The panels end where the blending weights are not smooth.
_GAUSS = (1 + legendre.leggauss(3)[0]) / 2
_FRACTIONS = ((np.arange(CELLS // 2)[:, None] + _GAUSS) / (CELLS // 2)).ravel()
# The two cells of a panel keep its first moment too. Next to a wall that moment acts as boundary data would.
_HALVES = np.array([5, 8, 5]) / 18 * (1 + np.outer([-4, 4], _GAUSS - 0.5))
_AVERAGE = np.kron(np.eye(CELLS // 2), _HALVES)
_POSITIVE_AVERAGE = np.kron(np.eye(CELLS // 2), np.array([[5, 4, 0], [0, 4, 5]]) / 9)  # keeps a definite


@dataclass(frozen=True)
class Tables:
    """For the leaves of one subdomain. The residual and the mismatches are in multiples of `unit`.

    `records` (leaves, CELLS, CELLS, 8) holds r, the mean step h, the Cholesky factor of 2 a h (11, 21, 22), b h, c h.
    `sides` (leaves, 4, CELLS) is the data minus u~ on the sides of the subdomain, and `curve` (leaves, CELLS, CELLS)
    the same at the point of a Dirichlet boundary nearest to each cell. NaN in `sides` marks where there is no
    interface. `walls` are as `Walls.records`, for a Shape, and otherwise empty.
    """

    leaves: list[Leaf]
    unit: float
    records: Floats
    sides: Floats
    curve: Floats
    walls: Floats


@dataclass(frozen=True)
class _Side:
    """The leaves along one side of the subdomain, their Gauss points on it, and where the data come from."""

    leaves: Integers
    lines: list[Floats]
    reached: Mask
    open: Mask
    source: TraceSampler | Floats


class Tabulator:
    """Holds what stays the same between rounds. `steep` marks the leaves that are too coarse for a."""

    def __init__(self, equation: Equation, tree: Quadtree, subdomain: int) -> None:
        domain = equation.domain
        self.leaves = tree.leaves(subdomain)
        boxes = tree.boxes(self.leaves)
        self._sizes = np.ptp(boxes, axis=1)
        self._lines = lines_across(boxes, _FRACTIONS)
        points = tensor_points(self._lines)
        cut = domain.cuts(boxes)
        self._outside = np.zeros(points.shape[:-1], dtype=bool)
        self._beside = self._outside.copy()
        if cut.any():
            # r is continued a little way past the boundary by its value there, so that cell averages stay right.
            depths = domain.distance(points[cut]) / self._sizes[cut].min(axis=1)[:, None, None]
            self._outside[cut], self._beside[cut] = depths <= 0, (depths <= 0) & (depths > -2 / CELLS)
            points[self._outside] = domain.just_inside(points[self._outside])
        self._beside_points = points[self._beside]
        self._data = equation.coefficients(points)
        self._records, self.steep = _step_laws(self._data, self._sizes)
        self._roughness = Roughness(equation, boxes)
        self._cut_cells = (
            CutCells(equation, boxes, CELLS) if equation.boundary.reflects_within(boxes[cut]).any() else None
        )
        self._sides = [self._side(equation, tree, subdomain, boxes, side) for side in range(4)]

        touching = np.arange(len(boxes)) if isinstance(domain, Shape) else np.flatnonzero(cut)
        centres = tensor_points(lines_across(boxes[touching], (np.arange(CELLS) + 0.5) / CELLS))
        self._walls = Walls(equation, centres, self._sizes) if isinstance(domain, Shape) else None
        near = np.abs(domain.distance(centres)) < 1.5 * self._sizes[touching].max(axis=1)[:, None, None] / CELLS
        near[near] = equation.boundary.is_dirichlet(centres[near])
        self._curve_cells = (touching[near.nonzero()[0]], *near.nonzero()[1:])
        self._curve_points = domain.project(centres[near])
        self._curve_data = equation.boundary_values(self._curve_points, equation.boundary.numbers(centres[near]))

    def _side(self, equation: Equation, tree: Quadtree, subdomain: int, boxes: Floats, side: int) -> _Side:
        (normal, end), domain, interface = divmod(side, 2), equation.domain, tree.partition.sides[subdomain, side]
        level = tree.partition.cells[subdomain, end, normal]
        leaves = np.flatnonzero(np.abs(boxes[:, end, normal] - level) < 0.1 * self._sizes[:, normal])
        if interface >= 0:
            spans = tree.partition.interfaces[interface].spans
        elif isinstance(domain, Shape):  # its boundary is all in `curve`
            leaves, spans = leaves[:0], np.zeros((1, 2))
        else:
            spans = np.array([domain.chord(1 - normal, level)])
        wanted, size = self._lines[leaves, 1 - normal], self._sizes[leaves, 1 - normal, None]
        positions, centres = (_into(spans, each) for each in (wanted, wanted @ _POSITIVE_AVERAGE.T))
        reached = np.abs(positions - wanted) < 2 / CELLS * size
        open_ = (np.abs(centres - wanted @ _POSITIVE_AVERAGE.T) < 0.75 / CELLS * size) | (not isinstance(domain, Shape))
        lines = [np.full((len(leaves), 1), level), positions][:: 1 - 2 * normal]
        if interface >= 0:
            return _Side(leaves, lines, reached, open_, TraceSampler(positions))
        points = domain.project(np.stack(np.broadcast_arrays(*lines), axis=-1))
        return _Side(leaves, lines, reached, open_, equation.boundary_values(points))

    def __call__(self, surrogate: Surrogate, traces: dict[int, Trace]) -> tuple[Tables, Floats]:
        """The tables, and for each leaf how far its quadrature of rough data could move the solution."""
        count = len(self.leaves)
        jets = surrogate.on_grids(np.arange(count), self._lines[:, 0], self._lines[:, 1])
        if len(self._beside_points):
            jets[:, self._beside] = surrogate.at(self._beside.nonzero()[0], self._beside_points, len(jets))
        residual = self._data.residual(jets)
        residual[self._outside & ~self._beside] = 0
        residual = _AVERAGE @ residual @ _AVERAGE.T
        if self._cut_cells:
            residual[self._cut_cells.index] = self._cut_cells.residuals(surrogate)

        sides = np.full((count, 4, CELLS), np.nan if self._walls else 0.0)
        for number, side in enumerate(self._sides):
            data = side.source(traces[number]) if isinstance(side.source, TraceSampler) else side.source
            smooth = surrogate.on_grids(side.leaves, side.lines[0], side.lines[1], entries=1).reshape(data.shape)
            sides[side.leaves, number] = np.where(side.open, (data - smooth) * side.reached @ _AVERAGE.T, np.nan)
        curve = np.zeros((count, CELLS, CELLS))
        if len(self._curve_points):
            curve[self._curve_cells] = self._curve_data - surrogate.at(self._curve_cells[0], self._curve_points)[0]

        fluxes = self._walls.fluxes(surrogate) if self._walls else np.empty(0)
        unit = (
            max(float(np.fmax.reduce(np.abs(each), axis=None, initial=0)) for each in (residual, sides, curve, fluxes))
            or np.finfo(float).tiny
        )
        records = self._records.copy()
        records[..., 0] = residual / unit
        walls = self._walls.records(fluxes / unit) if self._walls else np.empty((0, CELLS, CELLS, 8), np.float32)
        tables = Tables(
            self.leaves, unit, records, (sides / unit).astype(np.float32), (curve / unit).astype(np.float32), walls
        )
        return tables, self._roughness(np.abs(jets[:3]).max(axis=(2, 3), where=~self._outside, initial=0))


def _into(spans: Floats, positions: Floats) -> Floats:
    """The nearest positions within the spans."""
    nearest = np.searchsorted((spans[1:, 0] + spans[:-1, 1]) / 2, positions)
    return np.clip(positions, spans[nearest, 0], spans[nearest, 1])


def _step_laws(data: Coefficients, sizes: Floats) -> tuple[Floats, Mask]:
    shape = (len(sizes), CELLS, CELLS)
    a11, a12, a22, b1, b2, c = (
        _POSITIVE_AVERAGE @ each @ _POSITIVE_AVERAGE.T if np.ndim(each) else each
        for each in (data.a11, data.a12, data.a22, data.b1, data.b2, data.c)
    )
    width, height = sizes.T[:, :, None, None]
    rates = [
        2 * a11 * (_STEPS_ACROSS / width) ** 2,
        2 * a22 * (_STEPS_ACROSS / height) ** 2,
        np.abs(b1) * _STEPS_ACROSS / width,
        np.abs(b2) * _STEPS_ACROSS / height,
        2 * np.abs(c),
    ]
    # A straight step leaves a curved streamline at the speed h |b . grad b|, which must stay well under diffusion's.
    for drift, a, size in ((b1, a11, width), (b2, a22, height)):
        if np.ndim(drift):
            along_x, along_y = np.gradient(drift, axis=(1, 2))
            rates.append(3 * CELLS * np.abs(b1 * along_x / width + b2 * along_y / height) * size / a)
    step = 1 / np.max(np.broadcast_arrays(*rates), axis=0)
    first = np.sqrt(2 * a11 * step)
    columns = (0, step, first, 2 * a12 * step / first, np.sqrt(2 * (a22 - a12**2 / a11) * step))
    records = np.empty((*shape, 8), dtype=np.float32)
    for number, column in enumerate((*columns, b1 * step, b2 * step, c * step)):
        records[..., number] = column
    steep = np.zeros(len(sizes), dtype=bool)
    for logarithm in (np.log(each) for each in (a11, a22) if np.ndim(each)):
        for axis in (1, 2):
            steep |= np.abs(np.diff(logarithm, axis=axis)).max(axis=(1, 2)) > _STEEPEST
    return records, steep
