import itertools
import json
from functools import cache

import numpy as np
import pytest
from scipy.stats import norm

import pdd
from tests.accuracy import assert_within_one

GBM = {"state": {"S": 100}, "drift": {"S": "0.05*S"}, "diffusion": {"S": "0.2*S"}}
TWO = pdd.SDE(**GBM, quantity=["S", "S > 120"])
EXACT = np.array([105.127110, norm.sf((np.log(1.2) - 0.03) / 0.2)])


@pytest.mark.parametrize("estimator", ["mc", "mlmc", "mlqmc"])
def test_each_quantity_has_its_own_tolerance(estimator):
    result = pdd.solve(TWO, [0.1, 2e-3], estimator=estimator)
    assert result.converged
    assert result.summary["tolerances"] == [0.1, 2e-3]
    assert (np.abs(result.estimate - EXACT) < [0.35, 7e-3]).all()
    assert result.summary["steps"] < 2e7


def test_the_looser_of_two_tolerances_holds():
    result = pdd.solve(TWO, 1e-3, relative_tolerance=1e-3)
    assert result.summary["tolerances"] == pytest.approx([0.105, 1e-3], rel=0.01)
    assert (np.abs(result.estimate - EXACT) < [0.35, 3.5e-3]).all()


@pytest.mark.parametrize(
    ("problem", "options", "exact"),
    [
        (pdd.SDE(**GBM, quantity="1e-12*S"), {}, 105.127110e-12),
        ("rod", {"overrides": {"tolerance": 1e-9}}, 3.417118),
        ("exit-time", {}, 0.4359297),
        (pdd.Dispersion(quantity="concentration", interval=[0.1055, 0.1555]), {}, 0.1666),
    ],
)
def test_relative_tolerances(problem, options, exact):
    solve = cache(lambda seed: pdd.solve(problem, relative_tolerance=0.03, seed=seed, **options))
    assert_within_one((solve(seed).estimate[0] / exact - 1) / 0.03 for seed in itertools.count())
    assert all(solve(seed).converged for seed in range(solve.cache_info().currsize))
    result = solve(0)
    assert result.summary["tolerance"] == pytest.approx(0.03 * result.estimate[0])


@pytest.mark.slow
def test_zero_has_no_relative_error():
    result = pdd.solve(pdd.SDE({"X": 0}, diffusion={"X": 1}, quantity="X"), relative_tolerance=0.01)
    assert not result.converged
    assert "E[X] cannot be told from zero" in result.cause


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"tolerance": [1, 1, 1]}, "has 3 entries; give one, or 2"),
        ({"tolerance": [1, 0]}, "must be a positive number"),
        ({"tolerance": []}, "must be a positive number"),
        ({"relative_tolerance": 5}, "write 0.01 for 1%"),
        ({}, "is missing"),
        ({"tolerance": 1, "continue_from": "out"}, "must be a Result"),
    ],
)
def test_bad_tolerances(options, message):
    with pytest.raises(pdd.InputError, match=message):
        pdd.solve(TWO, **options)


@pytest.mark.slow
@pytest.mark.parametrize("estimator", ["mc", "mlmc", "mlqmc"])
def test_continuing_keeps_the_samples(estimator, tmp_path):
    first = pdd.solve(TWO, [0.2, 4e-3], estimator=estimator)
    first.save(tmp_path)
    for earlier in (first, pdd.load(tmp_path)):
        same = pdd.solve(TWO, [0.2, 4e-3], estimator=estimator, continue_from=earlier)
        np.testing.assert_array_equal(same.estimate, first.estimate)
    second = pdd.solve(TWO, relative_tolerance=[5e-4, 5e-3], estimator=estimator, continue_from=first)
    assert second.converged
    assert (np.abs(second.estimate / EXACT - 1) < [2e-3, 2e-2]).all()
    with pytest.raises(pdd.InputError, match="differs in seed"):
        pdd.solve(TWO, 0.1, estimator=estimator, seed=1, continue_from=first)


@pytest.mark.slow
def test_the_command_takes_lists_and_draws_the_answer(command, tmp_path):
    (tmp_path / "two.toml").write_text("""
        kind = "sde"
        tolerance = [0.1, 2e-3]
        parameters.sigma = [0.2, 0.3]
        model.state = {S = [100, 100]}
        model.diffusion = {S = "sigma*S"}
        model.correlation = [[1, 0.5], [0.5, 1]]
        model.time = [0.25, 0.5, 1]
        model.path.low = {minimum = "mean(S)"}
        quantity.expression = ["mean(S)", "low > 85"]
    """)
    for ranks in (1, 3):
        done = command("run", "two.toml", "-o", ranks, ranks=ranks, plots=ranks == 1)
        assert (done.returncode, "E[low > 85] at t = 0.5 = " in done.stdout) == (0, True)
    one, three = (json.loads((tmp_path / f"{ranks}/summary.json").read_text()) for ranks in (1, 3))
    assert (one["estimate"], one["tolerances"]) == (three["estimate"], [0.1, 2e-3] * 3)
    assert {each.stem for each in (tmp_path / "1").glob("*.png")} == {"estimates", "histogram", "levels", "paths"}
    assert "continuing" in command("run", "two.toml", "-o", 1, "--set", "relative_tolerance=1e-4").stdout


def test_no_rate_is_given_that_is_only_noise():
    def sample(level, count, rng):
        return rng.standard_normal(count), rng.standard_normal(count)

    assert pdd.diagnose(pdd.Model(sample), levels=3, samples=6).summary["rates"] == {
        "alpha": None,
        "beta": None,
        "gamma": pytest.approx(1),
    }


@pytest.mark.parametrize("estimator", ["mc", "mlmc"])
def test_a_relative_tolerance_costs_about_as_much_as_the_absolute_one_that_it_comes_to(estimator):
    """One level is cheapest here, and its first few samples say little of the value."""
    problem = pdd.Dispersion(quantity="concentration", interval=[0.1055, 0.1555])

    def steps(**goal):
        results = [pdd.solve(problem, estimator=estimator, seed=seed, **goal) for seed in range(12)]
        assert all(each.converged for each in results)
        return sum(each.summary["steps"] for each in results)

    assert steps(relative_tolerance=0.03) < 2 * steps(tolerance=0.03 * 0.1666)
