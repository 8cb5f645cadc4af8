import numpy as np
import pytest

import pdd
from benchmarks.problems import DISC, VARIABLE, Manufactured
from benchmarks.scalar_walker import scalar_walk
from benchmarks.walkers import plain_terrain
from solvers.elliptic.walker import walk

ONE = np.array([0])
TORSION = pdd.Elliptic(pdd.Box((-1, -1), (1, 1)), f=-1, boundary=pdd.Dirichlet(0))


def estimate(problem, grid, point, count, toward=()):
    equation, terrain = plain_terrain(problem, grid, toward)
    scores = walk(terrain, equation.frame.local(np.array([point])), 5, ONE, ONE, np.array([count])).scores
    return scores.mean() + equation.offset, scores.std() / np.sqrt(count)


@pytest.mark.parametrize("known", [VARIABLE, DISC])
@pytest.mark.parametrize("toward", [(), (0.55, 0.4)])
def test_lanes_make_the_walks_of_a_scalar_loop(known, toward):
    _, terrain = plain_terrain(known.problem, (2, 1), toward)
    task = (terrain, np.array([[0.55, 0.4], [0.1, 0.5]]), 3, np.array([4, 9]), np.array([0, 50]), np.array([700, 300]))
    walks, (scores, steps) = walk(*task), scalar_walk(*task)
    # Rounding sends the odd step into another cell, and its walk on its own way: sooner or later, for a long one.
    short = steps < 150
    assert short.sum() > 200
    assert np.mean(((walks.steps == steps) & np.isclose(walks.scores, scores, rtol=1e-3, atol=1e-3))[short]) > 0.9
    assert abs((walks.scores - scores).mean()) < 4 * (walks.scores - scores).std() / np.sqrt(1000) + 1e-4


@pytest.mark.parametrize(("grid", "toward"), [((1, 1), ()), ((3, 2), ()), ((1, 1), (0.52, 0.47))])
def test_torsion_has_no_bias_at_any_step_size(grid, toward):
    mean, error = estimate(TORSION, grid, (0, 0), 250_000, toward)
    assert abs(mean - 0.294685413126055) < 4 * error < 0.002


@pytest.mark.parametrize("domain", [pdd.Box((0, 0), (2, 2)), pdd.Ball((1, 1), 1)])
def test_drift_absorption_and_anisotropy_have_the_right_signs(domain):
    known = Manufactured(domain, "exp(x - y/2) + x*y", {"a": [[1, 0.6], [0.6, 0.8]], "b": [2, "-1 - x"], "c": -1.5})
    mean, error = estimate(known.problem, (4, 4), (1.2, 0.9), 200_000)
    assert abs(mean - known.exact(1.2, 0.9)) < 4 * error < 0.03


def test_roulette_shortens_absorbed_walks_without_bias():
    problem = pdd.Elliptic(pdd.Box((-9, -9), (9, 9)), c=-4, f=-4, boundary=pdd.Dirichlet(0))
    equation, terrain = plain_terrain(problem, (8, 8))
    walks = walk(terrain, equation.frame.local(np.zeros((1, 2))), 5, ONE, ONE, np.array([200_000]))
    assert abs(walks.scores.mean() - 1) < 4 * walks.scores.std() / np.sqrt(200_000) < 0.01
    assert walks.steps.mean() * -terrain.records[0, 7] < 3  # e-foldings of the weight


def test_a_walk_does_not_depend_on_its_batch():
    _, terrain = plain_terrain(TORSION, (2, 2))
    start = np.array([[0.3, 0.6]])
    whole = walk(terrain, start, 1, ONE, ONE, np.array([500])).scores
    np.testing.assert_array_equal(walk(terrain, start, 1, ONE, np.array([497]), np.array([3])).scores, whole[497:])
