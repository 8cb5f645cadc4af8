import numpy as np
import pytest
from scipy.interpolate import RBFInterpolator

from solvers.elliptic.fit import LeafFit
from solvers.elliptic.surrogate import Surrogate
from solvers.geometry.domains import Ball, Box
from solvers.geometry.partition import Partition
from solvers.geometry.quadtree import Quadtree
from solvers.interfaces.rbf import multiquadric
from solvers.interfaces.skeleton import Skeleton, TraceSampler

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


def test_split_panels_keep_the_interpolant_and_estimate_its_error():
    skeleton = Skeleton.coarse(Partition(Box((0, 0), (1, 1)), (2, 2)), 12, lambda points: True)
    assert (len(skeleton.points), skeleton.fixed.sum()) == (45, 4)
    values = np.sin(14 * skeleton.points.sum(axis=1))
    positions = (T + 1) / 4
    before = TraceSampler(positions)(skeleton.select([0], values).traces()[0])
    error = np.abs(before - np.sin(14 * (positions + 0.5))).max()
    assert error < skeleton.interpolation_errors(values, 0 * values)[0] < 30 * error
    finer, moved = skeleton.split(np.array([True, False, False, True]), values)
    assert len(finer.points) == 45 + 22
    np.testing.assert_allclose(TraceSampler(positions)(finer.select([0], moved).traces()[0]), before, atol=error / 10)


@pytest.mark.parametrize("domain", [Box((0, 0), (1, 1)), Ball((0.5, 0.5), 0.5)])
def test_surrogate_and_its_derivatives_follow_a_smooth_function(domain):
    tree = Quadtree(Partition(domain, (3, 3)))
    for _ in range(3):
        tree.split(tree.containing(np.array([[0.35, 0.1]])))
    fits = [LeafFit(tree, number) for number in range(9)]
    polynomials = [fit(np.sin(fit.points @ [3, -2]))[0] for fit in fits]
    points = np.random.default_rng(0).uniform(0, 1, (600, 2))
    points = points[domain.distance(points) > 0]
    for number, fit in enumerate(fits):
        surrogate, own = Surrogate(tree, number), points[tree.partition.locate(points) == number]
        surrogate.update([polynomials[source] for source in surrogate.sources])
        jets = surrogate.at(np.array([fit.leaves.index(leaf) for leaf in tree.containing(own)]), own, 6)
        s, c = np.sin(own @ [3, -2]), np.cos(own @ [3, -2])
        np.testing.assert_allclose(jets[0], s, atol=1e-10)
        np.testing.assert_allclose(jets[1:], [3 * c, -2 * c, -9 * s, 6 * s, -4 * s], atol=1e-5)


def test_denoising_smooths_noise_and_keeps_a_layer():
    skeleton = Skeleton.coarse(Partition(Box((0, 0), (1, 1)), (6, 6)), 12, lambda points: np.ones(len(points), bool))
    (x, y), deviations = skeleton.points.T, 1e-3 * ~skeleton.fixed
    noise = deviations * np.random.default_rng(0).standard_normal(len(x))
    smooth, layer = np.sin(2 * x + y), np.exp(-200 * x)

    def roughness(errors):
        return (np.diff(errors[skeleton.panel_nodes]) ** 2).mean()

    errors = skeleton.denoised(smooth + noise, deviations) - smooth
    assert roughness(errors) < 0.3 * roughness(noise)
    assert not errors[skeleton.fixed].any()
    assert np.abs(skeleton.denoised(layer + noise, deviations) - layer).max() < 4e-3
