"""Reflecting walls, surfaces, small features and the control variate, against exact answers."""

import math

import numpy as np
import pytest

import pdd
from pdd.sampling.codecache import compile_kernels
from solvers.models.points.sampler import PointsSampler
from solvers.models.sampler import Noise
from tests.accuracy import assert_accurate
from tests.references.closed_surfaces import prism, sphere, together
from tests.references.points import BALL, BRACKET, slab

pytestmark = pytest.mark.slow


def assert_within(problem, probes, tolerance, exact, walks):
    result = assert_accurate(problem, 2 * tolerance, exact, probes=probes)
    assert (result.converged, result.summary["walks"], result.summary["warnings"]) == (True, walks, [])


class Uncontrolled(PointsSampler):
    """So that a polynomial does not take the work from the walks."""

    def choose_control(self, zero, count):
        return zero


def level_mean(problem, probe, level, count):
    sampler = Uncontrolled(problem, [probe], 2)
    compile_kernels([*sampler.set_up_kernels(problem), *sampler.kernels()])
    sampler.prepare()
    values = sampler.sample(level, Noise(1, 1, 0, count), False)[0]
    return values.mean(), values.std() / math.sqrt(count)


def test_the_bias_at_a_robin_wall_is_of_second_order():
    problem = pdd.Points(BALL, f=-6, boundary=pdd.Robin(2, 1))  # u = 2.5 - r^2
    (coarse, _), (fine, error) = (level_mean(problem, (0.5, 0, 0), level, 100_000) for level in (-1, 1))
    assert abs(coarse - 2.25) > 10 * error
    assert abs(fine - 2.25) < abs(coarse - 2.25) / 8 + 3 * error


def test_an_oblique_conormal_absorption_and_a_hole():
    # u = x + 2 y, so a grad u = (3.4, 2.7); the hole's outward normal is -(x, y) / 0.4.
    walls = [pdd.Neumann("-(3.4*x + 2.7*y)/0.4", "x^2 + y^2 < 0.2"), pdd.Robin(2, "3.4 + 2*(x + 2*y)", "x == 1")]
    keys = {"a": [[2, 0.7], [0.7, 1]], "c": -3, "f": "-3*(x + 2*y)", "boundary": [*walls, pdd.Dirichlet("x + 2*y")]}
    mean, error = level_mean(
        pdd.Points(pdd.Box((-1, -1), (1, 1)), holes=[pdd.Ball((0, 0), 0.4)], **keys), (0.6, 0.2), 1, 50_000
    )
    assert mean == pytest.approx(1, abs=3.5 * error)


def test_a_re_entrant_block_and_a_probe_on_its_insulated_edge():
    walls = [pdd.Dirichlet(0, "y == 1"), pdd.Robin(2, 1, "x == 1"), pdd.Neumann(0)]
    plane = pdd.solve(pdd.Elliptic(pdd.Polygon(BRACKET), f=-1, boundary=walls), 1e-4, probes=[(0.25, 0.25), (0, 0)])
    problem = pdd.Points(prism(BRACKET, 0.4), f=-1, boundary=walls)
    assert_within(problem, [(0.25, 0.25, 0.1), (0, 0, 0.2), (0.2, 1, 0.2)], 0.02, [*plane.estimate, 0], "spheres")


def test_a_cavity():
    problem = pdd.Points(together(sphere(5000), sphere(5000, 0.5)), boundary=pdd.Dirichlet("x^2 + y^2 + z^2 < 0.5"))
    assert_within(problem, [(0, 0.7, 0)], 5e-3, [1 / 0.7 - 1], "spheres")


def test_a_block_that_cools_in_time():
    block = prism([(-1, -1), (1, -1), (1, 1), (-1, 1)], 2)
    problem = pdd.Points(block, end=0.2, initial=1, boundary=[pdd.Dirichlet(0, "z == 0 or z == 2"), pdd.Robin(2, 0)])
    assert_within(problem, [(0.5, 0, 1)], 5e-3, [slab(2, 0.5, 0.2) * slab(2, 0, 0.2) * slab(1e9, 0, 0.2)], "euler")


def test_a_varying_k_with_a_flux_and_a_robin_wall():
    problem = pdd.Points(pdd.Box([0], [1]), k="1 + x", boundary=[pdd.Neumann(1, "x < 0.5"), pdd.Robin(3, 1)])
    mean, error = level_mean(problem, [0.2], 3, 40_000)
    assert mean == pytest.approx(2 / 3 + math.log(2 / 1.2), abs=3.5 * error)


def test_a_tiny_source_is_not_missed():
    problem = pdd.Points(BALL, f="-1e15*((x - 0.3)^2 + y^2 + z^2 < 1e-10)", boundary=pdd.Dirichlet(0))
    assert_within(problem, [(0, 0, 0)], 0.01, [(1 / 0.3 - 1) / 3], "spheres")


@pytest.mark.parametrize("wall", [pdd.Dirichlet, lambda value, where=None: pdd.Robin(1, value, where)])
def test_a_small_patch_is_not_missed(wall):
    problem = pdd.Points(BALL, boundary=[wall(1e3, "z > 0.998"), wall(0)])  # u at the centre is the data's mean
    assert_within(problem, [(0, 0, 0)], 0.15, [1], "spheres")


def test_the_control_variate_removes_the_variance_and_takes_nothing_from_the_exact_solution():
    data, probes = "exp(x)*cos(y) + z", [(0.3, 0.2, 0.1)]
    told, untold = (
        pdd.solve(pdd.Points(BALL, f=0, boundary=pdd.Dirichlet(data), exact=exact), 1e-3, probes=probes)
        for exact in (data, "7*x")
    )
    np.testing.assert_array_equal(told.estimate, untold.estimate)
    assert told.summary["true_error"] < 1e-5
    assert told.summary["levels"][0]["variance"] < 1e-6  # that of the data is about 1
