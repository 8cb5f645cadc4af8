import numpy as np
import pytest
from scipy.interpolate import RBFInterpolator

from solvers.geometry.boxes import points_on_line
from solvers.geometry.domains import Box
from solvers.geometry.outlines import make_shape
from solvers.geometry.partition import Partition
from solvers.interfaces.rbf import multiquadric
from solvers.interfaces.skeleton import Skeleton, node_keys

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


@pytest.mark.parametrize("grid", [(1, 2), (3, 3), (7, 5), (255, 255), (256, 256), (2**16, 1), (1, 2**16)])
@pytest.mark.parametrize("corner", [(1, 1), (0.7, 0.03)])
def test_keys_rise_by_x_and_then_by_y_and_part_the_nearest_nodes(grid, corner):
    partition = Partition(make_shape(Box((0, 0), corner), ()), grid)
    rng = np.random.default_rng(0)
    points = []
    for axis in (0, 1):
        along, across = partition.lines[axis], partition.lines[1 - axis]
        places = np.concatenate([along[[0, 1, -2, -1]], rng.choice(along, 20), rng.uniform(0, along[-1], 20)])
        positions = np.clip(places[:, None] + [-1e-13, 0, 1e-13], 0, along[-1]).ravel()
        for level in [*across[[0, 1, -2, -1]], *rng.choice(across, 5)]:
            points.append(points_on_line(axis, level, positions))
    keys = node_keys(partition, np.unique(np.concatenate(points), axis=0))  # which sorts by x and then by y
    assert keys.dtype == np.int64
    assert keys[0] == 0
    assert (keys[1:] > keys[:-1]).all()


def test_end_nodes_are_numbered_by_x_and_then_by_y_to_the_last_bit():
    partition = Partition(make_shape(Box((0, 0), (1, 1)), ()), (1, 3))
    lower, upper = partition.interfaces
    cuts = {lower: np.nextafter(1e-6, 1), upper: 1e-6}
    skeleton = Skeleton(partition, {number: np.array([[0, cut], [cut, 1]]) for number, cut in cuts.items()}, 4)
    assert skeleton.panel_nodes[:, [0, -1]].tolist() == [[0, 3], [3, 4], [1, 2], [2, 5]]
    assert len(set(skeleton.keys.tolist())) == len(skeleton.points)


def test_a_node_on_two_periodic_sides_has_one_key():
    partition = Partition(make_shape(Box((0, 0), (1, 0.6)), ()), (3, 2), periodic=(0, 1))
    skeleton = Skeleton.whole(partition, 5)
    assert skeleton.end_count == 6
    assert len(set(skeleton.keys.tolist())) == len(skeleton.points) == 6 + 12 * 3
