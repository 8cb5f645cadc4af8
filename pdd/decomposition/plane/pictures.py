"""The arrays from which a field in the plane is drawn, besides its solution: the seams of its data, and a preview.

- A *seam* is a curve along which the data change their formula.
- A *preview* is u on an even grid, which stands in for a solution that is too large to gather on one rank.
"""

import math

import numpy as np

from pdd.decomposition.plane.setup import PlaneSetup
from pdd.decomposition.plane.subdomains import TriangleWorker
from pdd.decomposition.subdomains.distributed import DistributedField
from pdd.decomposition.subdomains.worker import SOLUTION
from pdd.sampling.pool import joined
from solvers.arrays import Floats, Integers
from solvers.geometry.boxes import grid_lines
from solvers.geometry.meshing.arrangement import SEAM

_PREVIEW_POINTS = 250_000  # about the pixels of a plot
_LONGEST_PREVIEW = 36  # times its width; a longer domain is drawn out of proportion


def picture_arrays(setup: PlaneSetup, field: DistributedField) -> dict[str, Floats]:
    """Return the `seams` along which the data change, if there are any, and the `preview` of a large field."""
    arrays = {}
    edges = setup.layout.curves.edges
    seams = edges[edges.labels == SEAM]
    if len(seams):
        arrays["seams"] = setup.equation.frame.physical(seams.drawn())
    if field.is_large():
        arrays["preview"] = _preview(setup, field)
    return arrays


def _preview(setup: PlaneSetup, field: DistributedField) -> Floats:
    """Return u at the centres of an even grid over the domain's bounds, as (x, y), with NaN outside the domain."""
    width, height = np.ptp(setup.partition.domain.bounds, axis=0)
    aspect = np.clip(width / height, 1 / _LONGEST_PREVIEW, _LONGEST_PREVIEW)
    columns = math.ceil(math.sqrt(_PREVIEW_POINTS * aspect))
    preview = np.full((columns, _PREVIEW_POINTS // columns), np.nan)
    for places, values in field.pool.reduce(joined, _own_preview, preview.shape):
        preview.flat[places] = values
    return preview + setup.offset


def _own_preview(worker: TriangleWorker, shape: tuple[int, int]) -> list[tuple[Integers, Floats]]:
    """Return the flat indices of the grid's centres that lie in the own subdomains, and the solution at those."""
    partition = worker.setup.partition
    x, y = ((lines[1:] + lines[:-1]) / 2 for lines in grid_lines(partition.domain.bounds, shape))
    places = [np.empty(0, int)]
    values = [np.empty(0)]
    for number in worker.halo.own:
        x_range, y_range = partition.cells[number].T
        columns, rows = np.meshgrid(np.arange(*x.searchsorted(x_range)), np.arange(*y.searchsorted(y_range)))
        if not columns.size:
            continue
        points = np.column_stack([x[columns.ravel()], y[rows.ravel()]])
        inside = partition.domain.distance(points) > 0
        if inside.any():
            places.append(np.ravel_multi_index((columns.ravel()[inside], rows.ravel()[inside]), shape))
            values.append(worker.function(SOLUTION, number)(points[inside]))
    return [(np.concatenate(places).astype(np.int32), np.concatenate(values))]
