import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from solvers.fem.element import ORDER, lagrange
from solvers.fem.functions import Elements
from solvers.geometry.domains import Ball, Box
from solvers.geometry.meshes import SubdomainMesh
from solvers.geometry.partition import Partition, grid_for
from solvers.geometry.quadtree import Quadtree

DISC = Ball((0.5, 0.5), 0.5)
GRIDS = st.tuples(st.integers(1, 10), st.integers(1, 10))


@given(GRIDS)
def test_curved_elements_tile_the_disc(grid):
    partition, (points, weights), area = Partition(DISC, grid), lagrange(ORDER).quadrature, 0
    for cell in partition.cells:
        mesh = SubdomainMesh.coarse(DISC, cell, 2 * Quadtree(Partition(Box(*cell), (1, 1))).roots)
        mesh = mesh.refined(np.arange(len(mesh.corners)) % 3 == 0)
        determinants = np.linalg.det(Elements.of(mesh).jacobians(points))
        assert (determinants.min(axis=1) * determinants.max(axis=1) > 0).all()
        area += (np.abs(determinants) * weights).sum()
    assert area == pytest.approx(np.pi / 4, abs=1e-12)


@given(GRIDS, st.integers(0, 100))
def test_leaves_stay_balanced_and_know_their_neighbours(grid, seed):
    tree = Quadtree(Partition(Box((0, 0), (1, 0.7)), (grid[0] % 3 + 1, grid[1] % 3 + 1)))
    points = np.random.default_rng(seed).uniform(0, 0.7, (2, 2))
    for _ in range(4):
        tree.split(tree.containing(points))
    leaves = [leaf for number in range(len(tree.partition)) for leaf in tree.leaves(number)]
    boxes = tree.boxes(leaves)
    assert np.ptp(boxes, axis=1).prod(axis=1).sum() == pytest.approx(0.7)
    for leaf, (low, high) in zip(leaves, boxes, strict=True):
        touching = ((boxes[:, 0] < high + 1e-9) & (boxes[:, 1] > low - 1e-9)).all(axis=1)
        assert sorted([leaf, *tree.neighbours(leaf)]) == sorted(leaves[k] for k in np.flatnonzero(touching))
        assert all(abs(other.level - leaf.level) <= 1 for other in tree.neighbours(leaf))


def test_patches_keep_their_points_away_from_other_interfaces():
    partition = Partition(Box((0, 0), (1, 1)), (5, 4))
    points = np.random.default_rng(0).uniform(0, 1, (200, 2))
    patches, which = partition.patches_around(points)
    for point, number in zip(points, which, strict=True):
        bounds = partition.bounds(patches[number])
        gaps = np.array([point - bounds[0], bounds[1] - point]) / partition.cell_size
        assert ((gaps >= 0.5) | np.isin(bounds, [0, 1])).all()


def test_a_count_becomes_the_squarest_grid():
    assert grid_for(12, np.array([3.0, 1.0])) == (6, 2)
    assert grid_for(7, np.array([1.0, 2.0])) == (1, 7)
