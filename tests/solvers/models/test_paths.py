"""Quantities of the continuous path, against closed forms."""

import numpy as np
import pytest
from scipy.stats import norm

import pdd
from tests.accuracy import assert_accurate

GBM = {"state": {"S": 100}, "drift": {"S": "0.05*S"}, "diffusion": {"S": "0.2*S"}}
BROWNIAN = {"state": {"X": 0}, "diffusion": {"X": 1}}
CALL = "exp(-0.05)*max(S - 100, 0)"
EXTREMES = {"top": {"maximum": "X"}, "low": {"minimum": "X"}}
ODD = 2 * np.arange(100) + 1


def stays_within_one(time):
    return 4 / np.pi * ((-1) ** (ODD // 2) / ODD * np.exp(-(ODD**2) * np.pi**2 * time / 8)).sum()


def lookback():
    """exp(-r T) E[S - min S], by Goldman, Sosin and Gatto."""
    d, ratio = 0.35, 0.04 / 0.1
    return 100 * (norm.cdf(d) - ratio * norm.cdf(-d) - np.exp(-0.05) * (1 - ratio) * norm.cdf(d - 0.2))


def geometric_asian():
    mean, deviation = np.log(100) + 0.015, 0.2 / 3**0.5
    d = 0.015 / deviation
    return np.exp(-0.05) * (np.exp(mean + deviation**2 / 2) * norm.cdf(d + deviation) - 100 * norm.cdf(d))


BARRIER = pdd.SDE(**GBM, path={"low": {"minimum": "S"}}, quantity=f"{CALL}*(low > 85)")
LOOKBACK = pdd.SDE(**GBM, path={"low": {"minimum": "S"}}, quantity="exp(-0.05)*(S - low)")
ASIAN = pdd.SDE(**GBM, path={"A": {"integral": "log(S)"}}, quantity="exp(-0.05)*max(exp(A) - 100, 0)")
KNOCKED = pdd.SDE(**GBM, path={"hit": {"first_time": "S < 85"}}, quantity=f"where(hit > t, {CALL}, 0)")
EXIT = {**BROWNIAN, "time": 2, "path": {"hit": {"first_time": "X > 1 or X < -1"}}}
MEAN_EXIT = 1 - 32 / np.pi**3 * np.exp(-(np.pi**2) / 4)


@pytest.mark.slow
@pytest.mark.parametrize("estimator", ["mlmc", "mlqmc"])
@pytest.mark.parametrize(
    ("problem", "tolerance", "exact"),
    [
        (BARRIER, 0.01, 9.949270),
        (KNOCKED, 0.01, 9.949270),
        (
            pdd.SDE(**GBM, path={"low": {"minimum": "S"}}, quantity="exp(-0.05)*max((S - 100)*(0.85 <= low/100), 0)"),
            0.02,
            9.949270,
        ),
        (LOOKBACK, 0.02, lookback()),
        (ASIAN, 0.01, geometric_asian()),
        (pdd.SDE(**BROWNIAN, path=EXTREMES, quantity=["top", "-low"]), 1e-3, np.sqrt(2 / np.pi)),
        (pdd.SDE(**BROWNIAN, path=EXTREMES, quantity="top", time=[0.25, 4]), 2e-3, np.sqrt(np.array([0.5, 8]) / np.pi)),
        (pdd.SDE(**BROWNIAN, path=EXTREMES, quantity=lambda t, x, top, low: top - x), 3e-3, np.sqrt(2 / np.pi)),
        (pdd.SDE(**BROWNIAN, path=EXTREMES, quantity="(top - low)^2"), 4e-3, 4 * np.log(2)),
        (pdd.SDE(**BROWNIAN, path=EXTREMES, quantity="top < 1 and low > -1"), 1e-3, stays_within_one(1)),
        (pdd.SDE(**BROWNIAN, path=EXTREMES, quantity="0.5 < top <= 1"), 1e-3, 2 * (norm.sf(0.5) - norm.sf(1))),
        (pdd.SDE(**EXIT, quantity=["min(hit, t)", "max(min(hit, t), 0*X)"]), 3e-3, MEAN_EXIT),
        (pdd.SDE(**EXIT, quantity="hit < 0.37"), 1e-3, 1 - stays_within_one(0.37)),
        (pdd.SDE(**BROWNIAN, time=30, path={"hit": {"first_time": "X >= 1"}}, quantity="exp(-hit/2)"), 2e-3, 1 / np.e),
        (pdd.SDE(**BROWNIAN, path={"hit": {"first_time": "X > 0 and t > 0.5"}}, quantity="hit <= 1"), 2e-3, 0.75),
        (pdd.SDE(**BROWNIAN, path={"hit": {"first_time": "X < 1"}}, quantity="exp(hit)"), 1e-3, 1),
        (pdd.SDE({"X": 0}, drift={"X": 2}, path={"hit": {"first_time": "X > 0.7"}}, quantity="hit"), 1e-3, 0.35),
    ],
)
def test_closed_forms(problem, tolerance, exact, estimator):
    assert_accurate(problem, 2 * tolerance, exact, estimator=estimator)


@pytest.mark.parametrize("problem", [BARRIER, KNOCKED, LOOKBACK, ASIAN, pdd.SDE(**EXIT, quantity="min(hit, t)")])
def test_the_variances_decay_quickly(problem):
    assert pdd.diagnose(problem, levels=8, samples=100_000).summary["rates"]["beta"] > 1.3


@pytest.mark.slow
@pytest.mark.parametrize("refinement", [2, 3])
@pytest.mark.parametrize(
    "quantity", ["(top - low)^2", "(top < 1)*(low > -1)", "top*area*(hit < 0.6)", "max(min(hit, 1), top)"]
)
def test_the_coarse_path_has_the_law_of_the_level_below(quantity, refinement):
    """Even with one step, and with noise that does not commute."""
    problem = pdd.SDE(
        {"X": 0, "Y": 1},
        diffusion={"X": ["Y", 0], "Y": [0, 0.5]},
        path={**EXTREMES, "area": {"integral": "X"}, "hit": {"first_time": "X < -0.5"}},
        quantity=quantity,
        steps=1,
    )
    levels = pdd.diagnose(problem, levels=3, samples=500_000, refinement=refinement).summary["levels"]
    assert max(row["check"] for row in levels) < 1


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"path": {"low": {"min": "X"}}}, "give one of minimum"),
        ({"path": {"X": {"minimum": "X"}}}, "already in use"),
        ({"path": {"low": {"first_time": "X == 1"}}}, "made of inequalities"),
        ({"path": EXTREMES, "drift": {"X": "low"}}, "for the quantity"),
    ],
)
def test_bad_input(keys, message):
    with pytest.raises(pdd.InputError, match=message):
        pdd.solve(pdd.SDE(**BROWNIAN, **keys, quantity="low"), 0.1)


def test_a_first_time_that_may_be_infinite_is_named():
    with pytest.raises(pdd.SampleError, match=r"min\(hit, t\)"):
        pdd.solve(pdd.SDE(**EXIT, quantity="hit"), 0.01)
