"""What a walk on a patch reads: its walls as segments, and its steps on a grid. Both need only be roughly right."""

import numpy as np
import shapely

from solvers.arrays import Floats
from solvers.geometry.boxes import nearest_points
from solvers.geometry.partition import Partition, Patch
from solvers.problems.equation import Equation

_STEP = 0.2  # the deviation of a full step, as a share of a subdomain
_DRIFT_STEP = 0.25  # and the most that the drift moves it
_TURN = 0.1  # the angle through which the drift may turn in a step, where that exceeds the diffusion
_DECAY = 0.3  # the most of log Y that a step loses to c
_TABLE_CELLS = 8  # across a subdomain, where the coefficients vary
_MANY_WALLS, _SIMPLIFIED = 24, 0.005  # more walls in a subdomain are merged, to within this share of it
_ABSORBS, _NO_LINE = -1, -1


def boundary_walls(equation: Equation, partition: Partition, subdomain: int) -> Floats:
    """The boundary in one subdomain, as rows for `walk_patch`. Arcs become their chords."""
    cell = partition.cells[subdomain]
    if equation.domain.distance(cell.mean(axis=0)) > np.hypot(*partition.cell_size):
        return np.empty((0, 6))
    outline = partition.domain
    edges, shares = outline.pieces_around(cell)
    segments, entries = outline.edges.at(edges[:, None], shares), equation.boundary.of_edges[edges]
    if len(segments) > _MANY_WALLS:
        tolerance = _SIMPLIFIED * partition.cell_size.min()
        parts = {entry: _simplify(segments[entries == entry], tolerance) for entry in np.unique(entries).tolist()}
        segments, entries = np.concatenate(list(parts.values())), np.repeat(list(parts), [*map(len, parts.values())])
    robin = np.full(len(segments), float(_ABSORBS))
    if (reflects := ~equation.boundary.dirichlet[entries]).any():
        robin[reflects] = equation.robin(outline.project(segments[reflects].mean(axis=1)), entries[reflects])[0]
    return np.column_stack([segments.reshape(-1, 4), robin, np.full(len(segments), _NO_LINE)])


def _simplify(segments: Floats, tolerance: float) -> Floats:
    chains = shapely.line_merge(shapely.multilinestrings(segments), directed=True)
    points, chain = shapely.get_coordinates(shapely.get_parts(shapely.simplify(chains, tolerance)), return_index=True)
    return np.stack([points[:-1], points[1:]], axis=1)[chain[:-1] == chain[1:]]


def rim_walls(partition: Partition, patch: Patch) -> Floats:
    """The interfaces on the edge of a patch, as rows for `walk_patch`."""
    columns, rows = np.subtract(patch.last, patch.first).tolist()
    walls = []
    for side, number in partition.rim(patch):
        level, line = partition.interface(number).level, (0, columns, columns + 1, columns + 1 + rows)[side]
        for span in partition.interface(number).spans.tolist():
            start, end = span[::-1] if side in (0, 3) else span  # the patch is on the left
            walls.append([*((level, start, level, end) if side < 2 else (start, level, end, level)), _ABSORBS, line])
    return np.array(walls).reshape(-1, 6)


def step_table(
    equation: Equation, partition: Partition, patch: Patch, inside: Floats, simplified: int = 0
) -> tuple[Floats, int]:
    """The `table` of `walk_patch`, and its cells across a subdomain.

    A cell outside the domain copies the nearest that is not, or the nearest of the points `inside` (n, 2). To find what
    holds walks back, the problem can be `simplified`: 1 leaves out the drift, and 2 makes a a constant scalar too.
    """
    cells, size = 1 if equation.constant_coefficients else _TABLE_CELLS, partition.cell_size
    shape = cells * np.subtract(patch.last, patch.first)
    points = partition.bounds(patch)[0] + (np.moveaxis(np.indices(shape.tolist()), 0, -1) + 0.5) * size / cells
    if cells > 1 and (outside := equation.domain.distance(points) <= 0).any():
        known = np.concatenate([points[~outside], inside])
        points[outside] = known[nearest_points(known, points[outside])[1]]
    data = equation.coefficients(points, weak=True)
    a11, a12, a22, b1, b2, c = (
        np.broadcast_to(each, shape) for each in (data.a11, data.a12, data.a22, data.b1, data.b2, data.c)
    )
    if simplified:
        b1 = b2 = np.zeros(shape)
    if simplified > 1:
        a11 = a22 = np.full(shape, np.median(a11 + a22) / 2)
        a12 = np.zeros(shape)
    rates = [2 * a11 / (_STEP * size[0]) ** 2, 2 * a22 / (_STEP * size[1]) ** 2, -c / _DECAY]
    if cells > 1:
        # div a by differences, and in the logarithm of its size, so that a change within one cell counts in full.
        def slopes(values: Floats) -> list[Floats]:
            return list(np.gradient(values, *size / cells))

        trace = a11 + a22
        log_x, log_y = slopes(np.log(trace))
        (first_x, _), (mixed_x, mixed_y) = slopes(a11 / trace), slopes(a12 / trace)
        b1 = b1 + a11 * log_x + a12 * log_y + trace * (first_x + mixed_y)
        b2 = b2 + a12 * log_x + a22 * log_y + trace * (mixed_x + slopes(a22 / trace)[1])
        shear = np.sqrt(sum(each**2 for each in slopes(b1) + slopes(b2)))
        rates.append(np.minimum(shear / _TURN, (b1**2 + b2**2) / trace))
    time = 1 / np.max([*rates, np.abs(b1) / (_DRIFT_STEP * size[0]), np.abs(b2) / (_DRIFT_STEP * size[1])], axis=0)
    s11 = np.sqrt(2 * a11 * time)
    s21 = 2 * a12 * time / s11
    s22 = np.sqrt(np.maximum(2 * a22 * time - s21**2, 0))
    deviation = np.sqrt(2 * np.maximum(a11, a22) * time + (b1**2 + b2**2) * time**2)
    table = np.stack([s11, s21, s22, b1 * time, b2 * time, c * time, time, deviation], axis=-1)
    return table.reshape(-1, 8).astype(np.float32), cells
