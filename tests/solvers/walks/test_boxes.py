"""The walks on a patch of boxes, against exact exit laws. Their steps are long, so these hold to some per cent."""

import numpy as np
import pytest

from solvers.fem.hexahedra.separable import Axis, Separable
from solvers.geometry.cells import CellGrid
from solvers.walks.box_walker import StepTables, walk_boxes

NOTHING = np.empty((0, 0))


def walked(conductivities, walls=(), robin=0.0):
    """From the middle of 2 x 2 x 2 unit boxes, whose k goes by their place along x. Across the `walls` it reflects."""
    counts = [2 if axis in walls else 4 for axis in range(3)]
    grid = CellGrid([np.arange(each + 1.0) for each in counts], np.ones(counts, dtype=bool))
    corner, models = np.array(counts) // 2 - 1, {}
    for number, place in enumerate(grid.places):
        k, ends = conductivities[int(place[0] > corner[0])], grid.neighbours[number] >= 0
        axes = [Axis(NOTHING, NOTHING, NOTHING, k, 0.0, 1.0, tuple(each)) for each in ends]
        models[number] = Separable(axes, 0.0, k * np.eye(3), np.full((3, 2), robin), True)
    (tables, unit), (times, exits) = StepTables(grid, models)(corner), np.zeros((2, 1, 5, 5, 5))
    assert walk_boxes(tables, np.ones((1, 3)), np.array([7]), 1, 40_000, 10**8, times, exits) > 0
    return unit * times[0], exits[0]


def test_a_cube_has_its_exit_time_and_an_even_exit_law():
    times, exits = walked((1, 1))
    assert times.sum() == pytest.approx(4 * 0.0562128, rel=0.15)
    assert (exits.sum(), exits[1:-1, 1:-1, 1:-1].sum()) == pytest.approx((1, 0), abs=1e-3)
    assert exits.sum(axis=(1, 2)) @ np.linspace(-1, 1, 5) == pytest.approx(0, abs=0.015)


def test_a_better_conductor_takes_its_share_of_the_exits():
    assert walked((1, 4), walls=(1, 2))[1][-1].sum() == pytest.approx(4 / 5, abs=0.03)


def test_a_robin_wall_absorbs_as_a_fin_does():
    """u = cosh(m x) cos(m y), where m tan(m) is the coefficient, is 1 at the start."""
    exits, m = walked((1, 1), walls=(1,), robin=0.5)[1], 0.6533
    x, y, _ = np.ix_(*[np.linspace(-1, 1, 5)] * 3)
    assert (exits * np.cosh(m * x) * np.cos(m * y)).sum() == pytest.approx(1, abs=0.03)
    assert exits.sum() < 0.95
