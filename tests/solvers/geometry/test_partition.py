import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from solvers.fem.adaptivity.refinement import quarter
from solvers.fem.element import lagrange
from solvers.fem.maps import ElementMaps
from solvers.geometry.domains import Ball, Box
from solvers.geometry.meshing.arrangement import Arrangement
from solvers.geometry.meshing.mesher import Mesher
from solvers.geometry.outlines import make_shape
from solvers.geometry.partition import Partition

DISC = make_shape(Ball((0.5, 0.5), 0.5), ())
GRIDS = st.tuples(st.integers(1, 10), st.integers(1, 10))


@pytest.mark.slow
@given(GRIDS)
def test_curved_elements_tile_the_disc(grid):
    partition, (points, weights), area = Partition(DISC, grid), lagrange(8).quadrature, 0
    mesher = Mesher(
        partition, 2 * np.rint(partition.cell_size / partition.cell_size.min()).astype(int), Arrangement.of(DISC)
    )
    for number in range(len(partition)):
        mesh = mesher.mesh(number)
        mesh = quarter(mesh, np.arange(len(mesh)) % 3 == 0)
        determinants = np.linalg.det(ElementMaps.of(mesh, lagrange(8)).jacobians(points))
        assert (determinants.min(axis=1) * determinants.max(axis=1) > 0).all()
        area += (np.abs(determinants) * weights).sum()
    assert area == pytest.approx(np.pi / 4, abs=1e-12)


def test_patches_keep_their_points_away_from_other_interfaces():
    partition = Partition(make_shape(Box((0, 0), (1, 1)), ()), (5, 4))
    points = np.random.default_rng(0).uniform(0, 1, (200, 2))
    patches = partition.patches_around(points)
    assert sorted(np.concatenate(list(patches.values()))) == list(range(200))
    for patch, numbers in patches.items():
        bounds = partition.bounds(patch)
        gaps = np.stack([points[numbers] - bounds[0], bounds[1] - points[numbers]], axis=1) / partition.cell_size
        assert ((gaps >= 0.5) | np.isin(bounds, [0, 1])).all()
