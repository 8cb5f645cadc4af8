import json

import numpy as np
import pytest

import pdd
from pdd.decomposition.published.costs import nodal_tolerance
from pdd.decomposition.published.regression import gamma_line, normal_line
from solvers.walks.endings import SHIFT
from tests.references.manufactured import DISC, HARD, Manufactured, tiles
from tests.references.published import biases, nodal_errors, order, solve


@pytest.mark.slow
@pytest.mark.parametrize(("shift", "expected"), [(SHIFT, 1), (0, 0.5)])
def test_weak_order(shift, expected):
    assert order(biases(shift, 150_000)) == pytest.approx(expected, abs=0.15)


@pytest.mark.slow
@pytest.mark.parametrize(("control", "tolerance"), [("none", 0.15), ("pathwise", 0.04)])
def test_nodal_errors_are_within_the_nodal_tolerance(control, tolerance):
    errors = np.array([nodal_errors(DISC, solve(control, tolerance, seed=seed)) for seed in range(6)])
    assert errors.shape == (6, 18)
    assert np.mean(errors <= tolerance) >= 0.95
    assert errors.max() > tolerance / 3  # or the runs are wasteful


def test_the_control_pays_as_predicted():
    summary = solve("pathwise", 0.01).summary
    assert summary["prediction"]["plain_steps"] / summary["steps"] > 58
    for each in summary["rounds"][-2:]:
        assert 0.5 < each["steps"] / each["predicted_steps"] < 2
        assert 0.5 < (1 - each["correlation"]) / (1 - each["predicted_correlation"]) < 2


def test_a_given_schedule_and_approximation_are_followed():
    given = pdd.solve("disc", control="pathwise", schedule=[0.5, 0.2, 0.1], nodes_per_interface=6).summary
    assert [each["tolerance"] for each in given["rounds"]] == [0.5, 0.2, 0.1]
    (exact,), (wrong,) = (solve("pathwise", 0.1, approximation=each).summary["rounds"] for each in (DISC.solution, "x"))
    assert exact["variance"] < wrong["variance"] / 10


@pytest.mark.slow
@pytest.mark.parametrize("control", ["none", "pathwise"])
def test_a_global_tolerance_is_met_everywhere(control):
    known = tiles(2)
    result = known.solve(0.05, control=control)
    assert result.converged
    assert known.error(result) < result.error <= 0.05


@pytest.mark.slow
def test_interfaces_get_more_nodes_where_a_global_tolerance_needs_them():
    known = Manufactured(pdd.Box((0, 0), (1, 1)), "sin(24*y)*cosh(24*(x - 0.5))/2e5 + sin(24*y)/2", subdomains=(2, 1))
    result = known.solve(0.2, control="pathwise")
    assert result.summary["nodes"] > 10
    assert known.error(result) < result.error <= 0.2


@pytest.mark.slow
@pytest.mark.parametrize("control", ["none", "pathwise", "residual"])
def test_walks_on_patches(control):
    known = tiles(3)
    result = pdd.solve(known.problem, nodal_tolerance=0.05, subdomains=(3, 3), control=control, walks="patch")
    assert result.converged
    assert np.mean(nodal_errors(known, result) <= 0.05) >= 0.95


@pytest.mark.slow
@pytest.mark.parametrize("name", ["far from the origin", "0.001 wide", "size 1e6", "variable tensor k"])
def test_coefficients_keep_their_accuracy_in_the_lanes(name):
    known = HARD[name]
    result = pdd.solve(known.problem, nodal_tolerance=0.01 * known.size, control="pathwise", nodes_per_interface=6)
    assert np.mean(nodal_errors(known, result) <= 0.01 * known.size) >= 0.95


@pytest.mark.slow
def test_python_functions_are_tabulated():
    known = Manufactured(pdd.Ball((0, 0), 1), "sin(2*x)*exp(y)", {"k": "2 + x*y", "c": -1})
    problem = pdd.Elliptic(
        known.domain, k=lambda x, y: 2 + x * y, c=-1, f=known.source, boundary=pdd.Dirichlet(known.exact)
    )
    assert np.mean(nodal_errors(known, pdd.solve(problem, nodal_tolerance=0.01, control="pathwise")) <= 0.01) >= 0.95


def test_regressions_recover_their_lines():
    rng, steps = np.random.default_rng(0), np.tile(0.5 ** np.arange(4)[:, None], 2000)
    line = normal_line(steps, 1 - 3 * steps + 0.1 * rng.standard_normal(steps.shape), np.full(steps.shape, 0.01))
    assert np.std(line.slope + 3) == pytest.approx(line.slope_error[0], rel=0.1)
    line = gamma_line(steps, (0.1 + 5 * steps) * rng.chisquare(400, steps.shape) / 400, np.full(steps.shape, 400))
    assert (line.intercept.mean(), line.slope.mean()) == pytest.approx((0.1, 5), rel=0.05)


def test_the_nodal_tolerance_keeps_the_largest_of_many_errors_in_bounds():
    tolerance = nodal_tolerance(1.0, 2.0, 50)
    errors = 2.0 * tolerance * (0.5 + np.abs(np.random.default_rng(0).standard_normal((20_000, 50))).max(axis=1) / 4)
    assert np.mean(errors <= 1) == pytest.approx(0.95, abs=0.01)


@pytest.mark.slow
def test_plan_and_run_from_the_command_line(command, tmp_path):
    settings = ["disc", "--set", "method.control=pathwise", "--set", "method.nodal_tolerance=0.03"]
    assert "on 12 ranks" in command("plan", *settings, "--ranks", 12).stdout
    plan = json.loads(command("plan", *settings, "--json").stdout)
    assert command("run", *settings, "-o", "out", ranks=3, plots=True).returncode == 0
    ran, alone = pdd.load(tmp_path / "out"), pdd.solve("disc", control="pathwise", nodal_tolerance=0.03)
    assert ran.summary["rounds"] == alone.summary["rounds"]
    assert [each["tolerance"] for each in plan["rounds"]] == [each["tolerance"] for each in ran.summary["rounds"]]
    assert (tmp_path / "out/speedup.png").exists()


def test_a_job_of_days_says_so_before_it_starts(monkeypatch):
    def stop(self, text):
        raise TimeoutError(text)

    monkeypatch.setattr(pdd.progress.Progress, "warn", stop)
    with pytest.raises(TimeoutError, match=r"about [\d.,]+ days.*residual"):
        solve("none", 3e-4)
