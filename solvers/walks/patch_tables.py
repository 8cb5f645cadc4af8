"""The tables that `walk_patch` reads: the walls of a patch as segments, and its steps on a grid of cells.

Both need only be roughly right, as the rounds mend the errors of the walks. All lengths are in local coordinates.

A *patch* is a block of subdomains, and its *rim* is the interfaces on its edge. A *round* is one pass of the solver,
which corrects the values on the interfaces by what the walks found. *Local* coordinates are shifted and scaled so that
the domain has about unit size. The operator is div(a grad u) + b . grad u + c u, and Y is the weight of a walk.

A row of `walls` has the ends x0, y0, x1, y1 of a segment with the patch on its left; its Robin coefficient, or ABSORBS;
and the number of its grid line if it is an interface, or else NO_LINE. The patch's grid lines are numbered from the
left, and then from the bottom.
"""

import dataclasses
from dataclasses import dataclass
from enum import Enum, auto
from typing import NamedTuple

import numpy as np
import shapely

from solvers.arrays import Floats, Integers
from solvers.geometry.boxes import nearest_points
from solvers.geometry.partition import Partition, Patch
from solvers.problems.plane.equation import Coefficients, PlaneEquation
from solvers.walks.patch_walker import ABSORBS, NO_LINE, WALL_COLUMNS, Step


@dataclass(frozen=True)
class TableTuning:
    """How coarse the steps and the walls may be. Coarser ones make cheaper walks and more rounds. Chosen by trial."""

    step: float = 0.2  # the largest deviation of a full step, as a share of a subdomain
    # The furthest that the drift may move a step, as a share of a subdomain. Without this limit a drift of 200 takes
    # four times the steps.
    drift_step: float = 0.25
    # The angle through which the drift may turn in a step, where it outweighs the diffusion. Without this limit strong
    # vortices take 10% to 16% more rounds.
    turn: float = 0.1
    # The most that c may take from log Y in a step. Without this limit c = -1e5 on the unit square takes 23 rounds in
    # place of 18.
    decay: float = 0.3
    table_cells: int = 8  # the cells across a subdomain, if the coefficients vary
    most_walls: int = 24  # a subdomain with more walls has them merged, as every step looks at every wall
    merging_error: float = 0.005  # how far merging may move a wall, as a share of a subdomain


TUNING = TableTuning()

_LEFT, _RIGHT, _BOTTOM, _TOP = range(4)  # the sides, as `Partition.rim` numbers them


class Simplification(Enum):
    """What is left out of the equation, to learn what holds the walks back."""

    NONE = auto()
    NO_DRIFT = auto()
    PLAIN_DIFFUSION = auto()  # there is no drift, and the matrix a is one constant times the identity


class StepTable(NamedTuple):
    """The `rows` (cells, fields of a Step) of a table that has `cells_across` cells across each subdomain."""

    rows: Floats
    cells_across: int


def boundary_walls(equation: PlaneEquation, partition: Partition, subdomain: int) -> Floats:
    """Return the domain's boundary within one subdomain, as rows of `walls`. Arcs become their chords."""
    cell = partition.cells[subdomain]
    if equation.domain.distance(cell.mean(axis=0)) > np.hypot(*partition.cell_size):
        return np.empty((0, WALL_COLUMNS))
    outline = partition.domain
    edges, shares = outline.pieces_around(cell)
    segments = outline.edges.at(edges[:, None], shares)
    conditions = equation.boundary.of_edges[edges]
    if len(segments) > TUNING.most_walls:
        segments, conditions = _merged(segments, conditions, TUNING.merging_error * partition.cell_size.min())

    robin = np.full(len(segments), float(ABSORBS))
    reflects = ~equation.boundary.dirichlet[conditions]
    if reflects.any():
        middles = outline.project(segments[reflects].mean(axis=1))
        robin[reflects], _ = equation.robin(middles, conditions[reflects])
    return np.column_stack([segments.reshape(-1, 4), robin, np.full(len(segments), NO_LINE)])


def _merged(segments: Floats, conditions: Integers, tolerance: float) -> tuple[Floats, Integers]:
    """Return fewer segments within `tolerance` of the given ones (n, 2, 2), and the boundary condition of each."""
    all_segments = []
    all_conditions = []
    for condition in np.unique(conditions).tolist():
        chains = shapely.line_merge(shapely.multilinestrings(segments[conditions == condition]), directed=True)
        simplified = shapely.get_parts(shapely.simplify(chains, tolerance))
        points, chain_numbers = shapely.get_coordinates(simplified, return_index=True)
        on_one_chain = chain_numbers[:-1] == chain_numbers[1:]
        merged = np.stack([points[:-1], points[1:]], axis=1)[on_one_chain]
        all_segments.append(merged)
        all_conditions.append(np.full(len(merged), condition))
    return np.concatenate(all_segments), np.concatenate(all_conditions)


def rim_walls(partition: Partition, patch: Patch) -> Floats:
    """Return the interfaces on the rim of a patch, as rows of `walls`."""
    cells_x, cells_y = np.subtract(patch.last, patch.first).tolist()
    grid_lines = {_LEFT: 0, _RIGHT: cells_x, _BOTTOM: cells_x + 1, _TOP: cells_x + 1 + cells_y}
    walls = []
    for side, number in partition.rim(patch):
        interface = partition.interface(number)
        for start, end in interface.spans.tolist():
            if side in (_LEFT, _TOP):  # a wall must have the patch on its left
                start, end = end, start
            if side in (_LEFT, _RIGHT):
                segment = (interface.level, start, interface.level, end)
            else:
                segment = (start, interface.level, end, interface.level)
            walls.append([*segment, ABSORBS, grid_lines[side]])
    return np.array(walls).reshape(-1, WALL_COLUMNS)


def step_table(
    equation: PlaneEquation, partition: Partition, patch: Patch, inside: Floats, simplification: Simplification
) -> StepTable:
    """Tabulate the longest step that TUNING allows, at the centre of each cell of a grid over the patch.

    `inside` (n, 2) are some points of the patch that lie in the domain. A cell whose centre is outside the domain takes
    the coefficients at the nearest of those points, or of the centres that are inside.
    """
    cells_across = 1 if equation.constant_coefficients else TUNING.table_cells
    size = partition.cell_size
    shape = cells_across * np.subtract(patch.last, patch.first)
    indices = np.moveaxis(np.indices(shape.tolist()), 0, -1)
    centres = partition.bounds(patch)[0] + (indices + 0.5) * size / cells_across
    if cells_across > 1:
        outside = equation.domain.distance(centres) <= 0
        if outside.any():
            candidates = np.concatenate([centres[~outside], inside])
            _, nearest = nearest_points(candidates, centres[outside])
            centres[outside] = candidates[nearest]
    data = _coefficients(equation, centres, simplification)

    # Each limit on a step gives a rate, the inverse of the longest time that it allows.
    rates = [
        2 * data.a11 / (TUNING.step * size[0]) ** 2,
        2 * data.a22 / (TUNING.step * size[1]) ** 2,
        -data.c / TUNING.decay,
    ]
    if cells_across > 1:
        spacing = size / cells_across
        data = _with_divergence(data, spacing)
        rates.append(_turning_rate(data, spacing))
    rates.append(np.abs(data.b1) / (TUNING.drift_step * size[0]))
    rates.append(np.abs(data.b2) / (TUNING.drift_step * size[1]))
    step = _step(data, time=1 / np.max(rates, axis=0))
    return StepTable(np.stack(step, axis=-1).reshape(-1, len(step)).astype(np.float32), cells_across)


def _coefficients(equation: PlaneEquation, points: Floats, simplification: Simplification) -> Coefficients:
    """Return the coefficients of div(a grad u) + b . grad u + c u, each as a full array over `points` (nx, ny, 2)."""
    shape = points.shape[:-1]
    data = equation.coefficients(points, weak=True)
    data = Coefficients(*(np.broadcast_to(getattr(data, field.name), shape) for field in dataclasses.fields(data)))
    if simplification is not Simplification.NONE:
        data = dataclasses.replace(data, b1=np.zeros(shape), b2=np.zeros(shape))
    if simplification is Simplification.PLAIN_DIFFUSION:
        typical = np.full(shape, np.median(data.a11 + data.a22) / 2)
        data = dataclasses.replace(data, a11=typical, a12=np.zeros(shape), a22=typical)
    return data


def _with_divergence(data: Coefficients, spacing: Floats) -> Coefficients:
    """Replace b by the drift of the walks, b + div a, with differences on a grid of this `spacing`.

    With the trace T of a, div a = a grad(log T) + T div(a / T). In this form a change of a's size within one cell
    counts in full.
    """
    trace = data.a11 + data.a22
    log_x, log_y = np.gradient(np.log(trace), *spacing)
    shape11_x, _ = np.gradient(data.a11 / trace, *spacing)
    shape12_x, shape12_y = np.gradient(data.a12 / trace, *spacing)
    _, shape22_y = np.gradient(data.a22 / trace, *spacing)
    b1 = data.b1 + data.a11 * log_x + data.a12 * log_y + trace * (shape11_x + shape12_y)
    b2 = data.b2 + data.a12 * log_x + data.a22 * log_y + trace * (shape12_x + shape22_y)
    return dataclasses.replace(data, b1=b1, b2=b2)


def _turning_rate(data: Coefficients, spacing: Floats) -> Floats:
    """Return the rate of steps that follows the turns of the drift, |grad b| / TUNING.turn.

    It is capped at |b|^2 / trace(a), since in shorter steps than that the diffusion outweighs the drift.
    """
    slopes = [*np.gradient(data.b1, *spacing), *np.gradient(data.b2, *spacing)]
    shear = np.sqrt(sum(slope**2 for slope in slopes))
    return np.minimum(shear / TUNING.turn, (data.b1**2 + data.b2**2) / (data.a11 + data.a22))


def _step(data: Coefficients, time: Floats) -> Step:
    """Return the Euler step of this `time`, whose s11, s21 and s22 are the Cholesky factor of 2 a time."""
    s11 = np.sqrt(2 * data.a11 * time)
    s21 = 2 * data.a12 * time / s11
    s22 = np.sqrt(np.maximum(2 * data.a22 * time - s21**2, 0))
    deviation = np.sqrt(2 * np.maximum(data.a11, data.a22) * time + (data.b1**2 + data.b2**2) * time**2)
    return Step(
        s11=s11,
        s21=s21,
        s22=s22,
        drift_x=data.b1 * time,
        drift_y=data.b2 * time,
        decay=data.c * time,
        time=time,
        deviation=deviation,
    )
