import itertools

import numpy as np
import pytest

import pdd
from solvers.models.points.sampler import PointsSampler
from tests.accuracy import assert_within_one


def assert_within(problem, probes, tolerance, **options):
    def errors(seed):
        result = pdd.solve(problem, 2 * tolerance, probes=probes, seed=seed, **options)
        assert result.converged
        return np.array([result.summary["true_error"] / (2 * tolerance)])

    assert_within_one(map(errors, itertools.count()))


@pytest.mark.slow
def test_the_rates_of_an_exit_time():
    rates = pdd.diagnose("exit-time", levels=7, samples=100_000).summary["rates"]
    assert rates["beta"] == pytest.approx(1, abs=0.2)  # 1/2 without splitting
    assert rates["gamma"] == pytest.approx(1, abs=0.1)


@pytest.mark.slow
@pytest.mark.parametrize("domain", [pdd.Ball([0] * 50, 1), pdd.Box([-1] * 50, [1] * 50)], ids=["ball", "box"])
def test_fifty_dimensions(domain):
    problem = pdd.Points(domain, c=-1, exact="sin(x1 + 2*x50) + x7^2 + x*y")
    assert_within(problem, [[0.1] * 50], 5e-3)


@pytest.mark.slow
def test_a_matrix_k_with_drift_in_time_and_probes_at_the_boundary():
    k = [["1 + x^2", 0.3, 0], [0.3, "1 + t", "y/5"], [0, "y/5", 0.5]]
    problem = pdd.Points(pdd.Ball((0, 0, 0), 1), k=k, b=[1, "z", 0], c=0.5, exact="exp(-t)*cos(x + y) + t*z", end=0.3)
    assert_within(problem, [(0.1, 0.2, 0), (0, 0.99, 0), (0, 0, 1)], 3e-3)


@pytest.mark.slow
def test_an_interval_and_a_polygon_with_a_hole():
    assert_within(pdd.Points(pdd.Box([0], [1]), b=[3], exact="sin(3*x)"), [[0.3]], 2e-3, refinement=4)
    outline = pdd.Polygon([(0, 0), (2, 0), (2, 1), (1, 1), (1, 2), (0, 2)])
    assert_within(pdd.Points(outline, holes=[pdd.Ball((0.5, 1.4), 0.2)], exact="x^2*y"), [(0.6, 0.6)], 3e-3)


@pytest.mark.parametrize(
    ("keys", "probe", "message"),
    [
        ({"boundary": pdd.Neumann(0)}, (0, 0), "only up to a constant"),
        ({"boundary": pdd.Robin(-1, 0)}, (0, 0), "is negative at"),
        ({"boundary": [pdd.Dirichlet(0, "x > 2"), pdd.Robin(1, 0)]}, (0, 0), "matches no part"),
        ({"boundary": pdd.Dirichlet(0, "x > 0")}, (0, 0), "no condition applies"),
        ({"exact": "x3"}, (0, 0), "unknown name 'x3'"),
        ({"exact": 0, "c": 1}, (0, 0), "c <= 0"),
        ({"exact": 0, "a": np.ones((2, 2)) - np.eye(2)}, (0, 0), "positive definite"),
        ({"exact": 0}, (2, 0), "outside"),
    ],
)
def test_bad_input_is_refused_before_a_walk_is_compiled(keys, probe, message, monkeypatch):
    monkeypatch.setattr(PointsSampler, "kernels", lambda _: pytest.fail("the user would wait for these"))
    with pytest.raises(pdd.InputError, match=message):
        pdd.solve(pdd.Points(pdd.Ball((0, 0), 1), **keys), 0.1, probes=[probe])
