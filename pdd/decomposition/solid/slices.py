"""The arrays from which a field in three dimensions is drawn: u on three planes, one across each axis.

- A *box* is one subdomain of a solid: a cell of a grid. Its mesh is the product of three *lines* of 1D elements.
- A *probe* is a point at which u is reported.
"""

from itertools import pairwise
from typing import NamedTuple

import numpy as np

from pdd.decomposition.subdomains.distributed import DistributedField
from pdd.decomposition.subdomains.worker import FieldWorker
from pdd.sampling.pool import joined
from solvers.arrays import Floats, Integers
from solvers.geometry.cells import CellGrid

_STEPS = 160  # along an axis, which is a few pixels each
# Even a thin box gets so many steps; or the smaller number, along an axis with so many planes that it would not show.
_LEAST_STEPS = 6
_LEAST_STEPS_IF_CROWDED = 2
_CROWDED_PLANES = 40


class _Patch(NamedTuple):
    """The `values` of one box on the slice across an `axis`, at these `indices` of the slice's x, y and z."""

    axis: int
    indices: list[Integers]
    values: Floats


def slice_arrays(grid: CellGrid, field: DistributedField) -> dict[str, Floats]:
    """Return `slice_x`, `slice_y` and `slice_z`, with NaN in the holes; their grid `x`, `y`, `z`; and `slice_point`.

    The slices pass through that point, which is the first probe, or else the domain's nearest point to its middle.
    """
    point = _slice_point(grid, field.setup.probes)
    coordinates = [_drawn_coordinates(planes) for planes in grid.lines]
    slice_grids = []
    for axis in range(3):
        slice_grids.append(list(coordinates))
        slice_grids[axis][axis] = point[[axis]]
    slices = [np.full([len(along_axis) for along_axis in slice_grid], np.nan) for slice_grid in slice_grids]
    for patch in field.pool.reduce(joined, _own_patches, slice_grids):
        slices[patch.axis][np.ix_(*patch.indices)] = patch.values + field.setup.offset
    arrays = {"slice_point": point}
    for axis, name in enumerate("xyz"):
        arrays[f"slice_{name}"] = slices[axis].squeeze(axis)
        arrays[name] = coordinates[axis]
    return arrays


def _slice_point(grid: CellGrid, probes: Floats) -> Floats:
    if len(probes):
        point = probes[0]
    else:
        middle = grid.bounds.mean(axis=0)
        nearest_in_each = np.clip(middle, grid.cells[:, 0], grid.cells[:, 1])
        point = nearest_in_each[np.linalg.norm(nearest_in_each - middle, axis=1).argmin()]
    low, high = grid.cells[grid.locate(point[None])[0]]
    return np.clip(point, low, high)  # a probe may lie a rounding error outside


def _drawn_coordinates(planes: Floats) -> Floats:
    """Return the places along one axis at which u is drawn. They include the `planes` between the boxes."""
    least = _LEAST_STEPS if len(planes) < _CROWDED_PLANES else _LEAST_STEPS_IF_CROWDED
    steps = np.maximum(np.ceil(_STEPS * np.diff(planes) / np.ptp(planes)), least).astype(int)
    places = [np.linspace(low, high, count + 1) for (low, high), count in zip(pairwise(planes), steps, strict=True)]
    return np.unique(np.concatenate(places))


def _own_patches(worker: FieldWorker, slice_grids: list[list[Floats]]) -> list[_Patch]:
    """Return the solution wherever an own box meets one of the slices, each of which is given by its x, y and z."""
    patches = []
    for number in worker.halo.own:
        solution = worker.piece(number)
        for axis, slice_grid in enumerate(slice_grids):
            indices = [
                np.flatnonzero((places >= line.low) & (places <= line.high))
                for places, line in zip(slice_grid, solution.lines, strict=True)
            ]
            if all(len(along_axis) for along_axis in indices):
                inside = [places[along_axis] for places, along_axis in zip(slice_grid, indices, strict=True)]
                patches.append(_Patch(axis, indices, solution.on_grid(inside)))
    return patches
