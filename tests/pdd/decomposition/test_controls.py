"""The choice between walks and the direct solve."""

import numpy as np
import pytest

import pdd
from pdd.decomposition.core.summary import largest_error
from pdd.decomposition.plane.walks import WalkCorrector
from solvers.interfaces.subdomain import TriangleOperator
from tests.references.manufactured import HARD, VARIABLE, WALLED, Manufactured, random_problem, tiles

SQUARE = pdd.Box((0, 0), (1, 1))
ROD = pdd.Elliptic(pdd.Ball((0, 0), 0.005), k=200, f=-1e5, boundary=pdd.Robin(5, 100))
FIBRES = Manufactured(SQUARE, "sin(3*x + 1)*exp(y) + cos(5*x*y)", {"a": [[1, 0], [0, 1e-6]]}, (12, 12))


@pytest.mark.slow
@pytest.mark.parametrize("name", [*HARD, *WALLED])
def test_the_direct_solve_is_within_the_tolerance_without_a_step(name):
    known = {**HARD, **WALLED}[name]
    result = known.solve(1e-4, control="direct")
    assert result.converged
    assert known.error(result) <= 1e-4 * known.size
    assert (result.summary["steps"], result.summary["method"]["control"]) == (0, "direct")
    assert "reason" not in result.summary["method"]


def test_both_controls_solve_the_same_system():
    by_walks, direct = (VARIABLE.solve(1e-6, control=each).arrays for each in ("residual", "direct"))
    np.testing.assert_array_equal(by_walks["nodes"], direct["nodes"])
    np.testing.assert_allclose(by_walks["nodal_values"], direct["nodal_values"], atol=1e-8)


@pytest.mark.slow
@pytest.mark.parametrize("control", [None, "direct"])
@pytest.mark.parametrize("seed", range(1000, 1006))
def test_random_problems(seed, control):
    known, tolerance = random_problem(seed)
    result = known.solve(tolerance, control=control)
    assert result.converged
    assert known.error(result) <= tolerance * known.size


def test_walks_that_would_be_too_long_give_way_to_the_direct_solve(capsys):
    result = pdd.solve(ROD, 1e-5, probes=[(0, 0)], verbose=True)
    assert result.converged
    assert result.estimate[0] == pytest.approx(70.003125, abs=1e-5)
    assert result.summary["method"]["control"] == "direct"
    assert result.summary["method"]["reason"] == "the walks would be too long, as the boundary hardly absorbs them"
    assert result.summary["method"]["reason"] in capsys.readouterr().out


@pytest.mark.parametrize(
    ("keys", "cause"),
    [
        ({"b": ("30 - 60*x", "30 - 60*y")}, "drift"),
        ({"a": [[1e-4, 0], [0, 1]], "b": (0, 0.1)}, "diffusion is far weaker"),
    ],
)
def test_the_reason_is_what_really_holds_the_walks(keys, cause):
    problem = pdd.Elliptic(SQUARE, **keys, f=-1e-3, boundary=[pdd.Dirichlet(0, "x < 1e-9"), pdd.Robin(1e-5, 0)])
    result = pdd.solve(problem, 1.0)
    assert result.converged
    assert cause in result.summary["method"]["reason"]


def test_rounds_that_stall_give_way_early():
    summary = (result := FIBRES.solve(1e-5)).summary
    assert FIBRES.error(result) < 1e-5
    assert (summary["converged"], summary["method"]["control"]) == (True, "direct")
    assert "stalled" in summary["method"]["reason"]
    assert len(summary["rounds"]) < 100


@pytest.mark.slow
def test_walks_that_were_asked_for_are_not_replaced(command, tmp_path):
    case = "domain={ball={center=[0, 0], radius=1}}", "boundary=[{robin={coefficient=1e-6}}]", "method.control=residual"
    done = command("run", "torsion", "-o", "out", *(word for each in case for word in ("--set", each)), ranks=2)
    assert done.returncode == 3
    assert "boundary hardly absorbs" in done.stderr and '"direct"' in done.stderr and "drift" not in done.stderr
    assert pdd.load(tmp_path / "out").summary["method"]["control"] == "residual"


@pytest.mark.slow
def test_the_walks_keep_the_rounds_level_as_the_subdomains_grow(monkeypatch):
    def rounds(count):
        return len(tiles(count).solve(1e-5, control="residual").summary["rounds"])

    few, many = rounds(4), rounds(16)
    assert many <= few + 4
    monkeypatch.setattr(WalkCorrector, "correct", lambda self, jump, f=WalkCorrector.correct: f(self, 0 * jump))
    assert rounds(16) > 5 * many


def test_refinement_keeps_the_factors_the_walks_and_the_solution_that_it_does_not_touch():
    summary = pdd.solve("l-shape", 1e-4, subdomains=(9, 9)).summary
    meshes = [[each for each in summary["rounds"] if each["mesh"] == k + 1] for k in range(summary["meshes"])]
    assert len(meshes) > 1
    assert all(each["steps"] == 0 for mesh in meshes for each in mesh[1:])
    assert all(mesh[0]["steps"] < meshes[0][0]["steps"] / 2 for mesh in meshes[1:])
    assert all(mesh[0]["error"] < meshes[0][0]["error"] / 100 for mesh in meshes[1:])
    assert summary["factorisations"] < 1.5 * summary["subdomains"]


def test_a_nodal_tolerance_holds_at_the_nodes_that_were_asked_for():
    result = pdd.solve("disc", nodal_tolerance=1e-6, nodes_per_interface=3)
    assert result.converged
    assert result.arrays["nodes"].shape == (9, 2)
    assert np.abs(result.arrays["nodal_values"] - VARIABLE.exact(*result.arrays["nodes"].T)).max() < 1e-6


@pytest.mark.parametrize("control", ["residual", "direct"])
@pytest.mark.parametrize("count", [20, 40])
def test_fixed_nodes_are_kept_if_they_are_enough(count, control):
    result = VARIABLE.solve(1e-4, nodes_per_interface=count, control=control)
    assert (result.converged, result.summary["nodes"]) == (True, 3 * count)
    assert VARIABLE.error(result) < 1e-4


def test_a_plan_gives_the_steps_of_the_first_mesh():
    plan = pdd.plan("l-shape")
    assert plan["pilot_steps"] == pdd.solve("l-shape").summary["rounds"][0]["steps"]
    assert plan["rounds"][-1]["predicted_error"] <= 1e-4 < plan["rounds"][0]["predicted_error"]


@pytest.mark.parametrize("spoilt", [slice(None), slice(1)], ids=["everywhere", "in one element"])
def test_a_solution_that_is_not_finite_fails_every_check(spoilt, monkeypatch):
    extend = TriangleOperator.extend

    def spoil(operator, condensed, unknowns):
        delta = extend(operator, condensed, unknowns)
        operator._space.element_part(delta)[spoilt] = np.nan
        return delta

    monkeypatch.setattr(TriangleOperator, "extend", spoil)
    result = pdd.solve("variable")
    assert not result.converged
    assert result.summary["true_error"] == VARIABLE.error(result) == result.error == np.inf
    assert "not finite" in result.cause


def test_an_exact_solution_may_fail_at_a_point_but_not_everywhere():
    assert largest_error(np.ones(3), np.array([np.nan, 1, 1.5])) == 0.5
    assert largest_error(np.ones(3), np.full(3, np.nan)) == np.inf
