"""The variance, quantiles, CVaR and the distribution function, against exact ones."""

import itertools
import math
from functools import cache
from statistics import NormalDist

import numpy as np
import pytest

import pdd
from tests.accuracy import assert_accurate, assert_error_is_honest
from tests.references.uncertain import KNOWN, STOCK, Known, lognormal

NORMAL = NormalDist()


def brownian(quantity, **keys):
    return pdd.SDE({"W": 0}, drift={}, diffusion={"W": 1}, quantity=quantity, **keys)


def decay(deviation):
    return pdd.SDE(
        {"X": "x0"}, drift={"X": "-X"}, diffusion={}, quantity="X", random={"x0": pdd.LogNormal(0, deviation)}
    )


def growth(level, points):
    """y' = a y up to time 1, by Euler's method."""
    steps = 2 ** (level + 1)
    return (1 + points[:, 0] / steps) ** steps, (1 + 2 * points[:, 0] / steps) ** (steps // 2)


def quantile(level):
    return {"statistic": "quantile", "level": level}


VARIANCE = {"statistic": "variance"}
CALL = pdd.SDE({"S": 100}, drift={"S": "0.05*S"}, diffusion={"S": "0.2*S"}, quantity="max(S - 100, 0)")
HARD = {
    "a long tail": Known(decay(1), lognormal(-1, 1, "quantile", 0.95), 0.05, quantile(0.95) | {"estimator": "mlqmc"}),
    "a spread far below the bias": Known(decay(1e-3), lognormal(-1, 1e-3, "variance"), 1e-8, VARIANCE),
    "within an atom": Known(CALL, 0, 0.01, quantile(0.3)),
    "beyond an atom": Known(CALL, 10.450584 * math.exp(0.05) / 0.7, 0.1, {"statistic": "cvar", "level": 0.3}),
    "of a path": Known(brownian("m", path={"m": {"maximum": "W"}}), NORMAL.inv_cdf(0.95), 0.01, quantile(0.9)),
    "often infinite": Known(
        brownian("h", time=4, path={"h": {"first_time": "W > 1"}}), NORMAL.inv_cdf(0.85) ** -2, 0.04, quantile(0.3)
    ),
    "far from zero": Known(brownian("1e7 + W/100"), 1e-4, 1e-6, VARIANCE),
    "an exit time": Known(
        pdd.Points(pdd.Ball((0, 0), 1), f=-1, boundary=pdd.Dirichlet(0)), 1 / 32, 2e-3, VARIANCE | {"probes": [(0, 0)]}
    ),
    "dispersion": Known(pdd.Dispersion(release_height="uniform", release_velocity="random"), 0.8, 0.01, quantile(0.8)),
    "a user's model": Known(pdd.Model(growth, dimension=1), math.exp(0.9), 0.03, quantile(0.9)),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", [name for name in KNOWN if "stock" in name] + list(HARD))
def test_the_error_is_within_the_tolerance(name):
    (KNOWN | HARD)[name].check()


def test_the_variance_of_a_random_poisson_problem():
    odd = np.arange(1.0, 99, 2) ** 2
    known = Known(pdd.RandomPoisson(), (np.add.outer(odd, odd) ** -4.25).sum(), 1e-3, {"probes": [[np.pi / 2] * 2]})
    known.check(**VARIANCE)


def test_the_bands_hold_the_distribution_function_and_are_narrow():
    scores = []
    for seed in range(10):
        result = pdd.solve(STOCK, 0.3, seed=seed, **quantile(0.9))
        points, values, errors = (result.arrays[name][0] for name in ("cdf_points", "cdf", "cdf_errors"))
        assert values[0] < 0.01 < 0.99 < values[-1]
        assert errors.max() < 0.05
        scores.append((values - [NORMAL.cdf((math.log(each / 100) - 0.03) / 0.2) for each in points]) / errors)
    assert 0.4 < np.sqrt(np.mean(np.square(scores))) < 1.3
    assert "distribution" in result.plot()


def test_a_statistic_can_be_planned_bounded_and_continued():
    exact = KNOWN["a lognormal stock, 95% CVaR"].exact
    options = {"statistic": "cvar", "level": 0.95}

    @cache
    def continued(seed):
        rough = pdd.solve(STOCK, 0.5, seed=seed, **options)
        return pdd.solve(STOCK, relative_tolerance=1e-3, continue_from=rough, seed=seed, **options)

    assert_error_is_honest(continued, exact)
    assert (finer := continued(0)).error < 1e-3 * exact
    assert 0.2 < pdd.plan(STOCK, 1e-3 * exact, **options)["steps"] / finer.summary["steps"] < 5
    short = pdd.solve(STOCK, 1e-3, budget=1e5, **options)
    assert (short.converged, "budget" in short.cause) == (False, True)
    assert max(short.error, pdd.solve(STOCK, budget=1e6, **options).error) < 10 / 3
    assert_error_is_honest(lambda seed: pdd.solve(STOCK, 1e-3, budget=1e5, seed=seed, **options), exact)
    assert_error_is_honest(lambda seed: pdd.solve(STOCK, budget=1e6, seed=seed, **options), exact)


@pytest.mark.slow
def test_a_quantile_in_a_gap_is_not_claimed():
    result = pdd.solve(brownian("W + 10*sign(W)"), 0.01, **quantile(0.5))
    assert "lies in a gap" in result.cause


def test_random_parameters_serve_the_state_the_drift_and_the_quantity():
    inputs = {"x0": pdd.Normal(2, 0.5), "r": pdd.Uniform(0, 1), "s": pdd.LogNormal(-1, 0.3)}
    problem = pdd.SDE(
        {"X": "x0"}, drift={"X": "r*X"}, diffusion={"X": "s*X"}, quantity=["X", "X*x0", "s"], random=inputs
    )
    exact = [2 * (math.e - 1), 4.25 * (math.e - 1), lognormal(-1, 0.3, "mean")]
    for estimator in ("mlmc", "mlqmc"):
        assert_accurate(problem, 0.05, exact, estimator=estimator)


@pytest.mark.parametrize("deviation", [0.5, 1])
def test_a_rare_rate_does_not_blow_the_steps_up(deviation):
    inputs = {"k": pdd.LogNormal(0, deviation)}
    problem = pdd.SDE({"X": 1}, drift={"X": "-k*X"}, diffusion={"X": 0.1}, time=5, quantity="X", random=inputs)
    normals, weights = np.polynomial.hermite_e.hermegauss(60)
    exact = np.average(np.exp(-5 * np.exp(deviation * normals)), weights=weights)
    assert_accurate(problem, 2e-3, exact, budget=1e9)


def test_sobol_points_serve_a_users_sampler_and_cost_less():
    model = pdd.Model(growth, dimension=1)
    assert_accurate(model, 1e-3, math.e - 1, estimator="mlqmc")
    plain, quasi = (pdd.solve(model, 3e-4, estimator=each).summary["steps"] for each in ("mlmc", "mlqmc"))
    assert quasi < plain / 5


@pytest.mark.parametrize(
    ("problem", "options", "message"),
    [
        (STOCK, {"statistic": "quantile"}, "level: is missing"),
        (STOCK, quantile(95), "write 0.95"),
        (STOCK, {"level": 0.9}, "needs statistic"),
        (STOCK, {"statistic": "varience"}, "variance"),
        (STOCK, VARIANCE | {"richardson": True}, "serves only"),
        (brownian("h", path={"h": {"first_time": "W > 1"}}), quantile(0.9), "no finite value"),
        (brownian("W", random={"g": pdd.GaussianField("gaussian", length=1)}), {}, "random-elliptic"),
        (brownian("W", random={"W": pdd.Normal(0, 1)}), {}, "random.W"),
        (brownian("W*r", random={"r": pdd.Normal(0, -1)}), {}, "standard deviation"),
        (pdd.Model(growth), {}, "give model.dimension"),
    ],
)
def test_bad_input(problem, options, message):
    with pytest.raises(pdd.InputError, match=message):
        pdd.solve(problem, 0.1, **options)


@pytest.mark.parametrize("estimator", ["mlmc", "mlqmc"])
@pytest.mark.parametrize("statistic", ["quantile", "cvar"])
def test_a_budget_that_runs_out_between_centres_still_gives_an_estimate(statistic, estimator):
    for budget, seed in itertools.product([3e4, 1e5], range(12)):
        result = pdd.solve(STOCK, 1e-3, statistic=statistic, level=0.95, estimator=estimator, budget=budget, seed=seed)
        assert (result.converged, "method.budget" in result.cause) == (False, True)
        assert budget / 2 <= result.summary["steps"] <= budget


@pytest.mark.slow
def test_a_quantile_under_a_large_budget_alone_has_an_honest_error():
    """A quantile's centre and smoothing must suit an error far below that of the first samples."""
    exact = 100 * math.exp(0.03 + 0.2 * NORMAL.inv_cdf(0.95))
    options = quantile(0.95)
    assert_error_is_honest(lambda seed: pdd.solve(STOCK, budget=2e7, estimator="mlqmc", seed=seed, **options), exact)


def test_a_budget_alone_that_cannot_pay_for_a_better_centre_warns():
    """The small budget warned with 61 of 400 seeds, and the large one with none.

    The first share is 0.15, with a standard error of 0.018. Even at three standard errors less, 100 seeds in a row fail
    to warn only once in 30,000 times. The search ends at the first warning, which takes about seven runs.
    """

    def warns(budget, seed):
        result = pdd.solve(STOCK, budget=budget, statistic="cvar", level=0.999, seed=seed)
        return any("not well centred" in warning for warning in result.summary["warnings"])

    assert any(warns(1e5, seed) for seed in range(100))
    assert not any(warns(1e6, seed) for seed in range(12))
