import numpy as np
import pytest
from scipy.interpolate import RBFInterpolator

from solvers.geometry.domains import Box
from solvers.geometry.outlines import make_shape
from solvers.geometry.partition import Partition
from solvers.interfaces.rbf import multiquadric
from solvers.interfaces.skeleton import Skeleton

T = np.linspace(-1, 1, 301)


def test_cardinal_functions_are_scipys_multiquadrics():
    rbf = multiquadric(8)
    theirs = RBFInterpolator(rbf.nodes[:, None], np.eye(8), kernel="multiquadric", epsilon=rbf.shape, degree=rbf.degree)
    np.testing.assert_allclose(rbf.cardinal(T), theirs(T[:, None]), atol=1e-6)


@pytest.mark.parametrize(("count", "bound"), [(3, 1), (8, 3e-3), (12, 3e-6), (18, 1e-11), (42, 1e-13)])
def test_interpolation_converges_spectrally_and_stays_stable(count, bound):
    rbf = multiquadric(count)
    assert np.abs(rbf.cardinal(T) @ np.sin(2.5 * rbf.nodes + 1) - np.sin(2.5 * T + 1)).max() < bound
    assert rbf.overshoot < 1.5 * np.log(count) + 1  # on even nodes it grows exponentially


def whole(grid, count):
    partition = Partition(make_shape(Box((0, 0), (1, 1)), ()), grid)
    return partition, Skeleton.whole(partition, count)


def test_split_panels_keep_the_interpolant_and_estimate_its_error():
    _, skeleton = whole((2, 2), 12)
    assert len(skeleton.points) == 45
    values, places = np.sin(14 * skeleton.points.sum(axis=1)), (np.zeros(len(T), int), np.c_[0 * T + 0.5, (T + 1) / 4])
    before = skeleton.interpolation(*places) @ values
    error = np.abs(before - np.sin(14 * places[1].sum(axis=1))).max()
    assert error < skeleton.interpolation_errors(values, 0 * values)[0] < 30 * error
    finer = skeleton.halved(np.array([True, False, False, True]))
    assert len(finer.points) == 45 + 22
    np.testing.assert_allclose(finer.interpolation(*places) @ skeleton.carry(values, finer), before, atol=error / 10)


def test_a_node_has_one_key_in_every_skeleton():
    partition, skeleton = whole((7, 3), 9)
    for number in range(len(partition)):
        sides = partition.interfaces_of([number])
        own = Skeleton(partition, {k: partition.interface(k).spans for k in sides}, 9)
        np.testing.assert_array_equal(own.keys, skeleton.keys[skeleton.nodes_on(sides)])
