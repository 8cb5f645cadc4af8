"""Problems on which the first levels, or the first samples, tell nothing of the answer."""

import time
from collections import Counter
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.stats import ncx2, norm

import pdd
from pdd.multilevel.errors import bias_check, rare_events
from tests.accuracy import assert_accurate

GBM = {"state": {"S": 100}, "drift": {"S": "0.05*S"}, "diffusion": {"S": "0.2*S"}}
BROWNIAN = {"state": {"X": 0}, "diffusion": {"X": 1}}
SPRING = pdd.SDE({"x": 1, "v": 0}, drift={"x": "v", "v": "-100*x"}, diffusion={"v": "0.5*x"}, time=10, quantity="x")
BOTH = pytest.mark.parametrize("estimator", ["mlmc", "mlqmc"])


def model(function, **options):
    def sample(level, count, rng):
        z = rng.standard_normal(count)
        return function(level, z), function(level - 1, z)

    return pdd.Model(sample, **options)


def black_scholes(strike, sign=1):
    d = (np.log(100 / strike) + 0.07) / 0.2
    return sign * (100 * norm.cdf(sign * d) - strike * np.exp(-0.05) * norm.cdf(sign * (d - 0.2)))


def dosed(forcing):
    return pdd.SDE({"X": 0}, time=24, drift={"X": forcing}, diffusion={"X": 0.1}, quantity="X")


@BOTH
def test_a_dose_of_one_hour_in_a_day(estimator):
    exact = 500 * (np.exp(-0.3) - np.exp(-0.32))
    assert_accurate(dosed("-0.02*X + 10*(8 <= t < 9)"), 0.01, exact, estimator=estimator)


def unit_dose(place, power, periods, shape):
    """A forcing whose integral over the day is 1."""
    at, width, period = 24 * place, 10**power, 24 / periods
    return [
        f"({at} < t <= {at} + {width})/{width}",
        f"exp(-((t - {at})/{width})^2)/{width}/sqrt(pi)",
        f"max(0, 1 - abs(t - {at})/{width})/{width}",
        f"(tanh((t - {at})/{width}*9) - tanh((t - {at} - {width})/{width}*9))/2/{width}",
        f"cos(2*pi*t/{period})/3 + 1/24",
        f"sin(pi*(t - {at})/{period})^2/12",
        f"(mod(t/{period} + {place}, 1) < {width})/{width}/24",
    ][shape]


@pytest.mark.slow
def test_no_pulse_or_period_is_missed():
    errors = []

    @settings(max_examples=60, deadline=None, derandomize=True)
    @given(st.floats(0.05, 0.9), st.floats(-7, -1.5), st.integers(1, 700), st.integers(0, 6), st.booleans())
    def solve(place, power, periods, shape, quasi):
        problem = dosed(unit_dose(place, power, periods, shape))
        result = pdd.solve(problem, 0.02, estimator="mlqmc" if quasi else "mlmc", seed=periods)
        assert result.converged
        errors.append((result.estimate[0] - 1) / 0.02)
        assert abs(errors[-1]) < 4

    solve()
    assert np.sqrt(np.mean(np.square(errors))) < 1.25


@pytest.mark.slow
@pytest.mark.parametrize(
    ("problem", "exact"),
    [
        (dosed(lambda t, x: 10.0 * ((t > 8) & (t < 8.1))), 1),
        (pdd.SDE({"X": 0, "s": 0}, drift={"s": 2, "X": "2e4*(0.7 < s < 0.7001)"}, quantity="X"), 1),
        (
            pdd.SDE({"X": 0, "s": 1}, drift={"s": "s", "X": "30*(2.05 < s < 2.1)"}, quantity="X"),
            30 * np.log(2.1 / 2.05),
        ),
        (model(lambda level, z: z + (level >= 6)), 1),
    ],
    ids=["a Python function", "a clock", "a state", "a model"],
)
def test_pulses_that_no_expression_in_t_shows(problem, exact):
    assert_accurate(problem, 0.03, exact)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("keys", "exact"),
    [
        ({"f": "-1000*(0.3 < t < 0.301)*x^2"}, 0.25 + 0.6995),
        ({"f": "-cos(96*pi*t)^2"}, 0.5),
        (
            {"domain": pdd.Box([0], [20]), "boundary": pdd.Dirichlet("100*(0.5 < t < 0.51)*(x < 1)")},
            200 * (norm.sf(0.5 / 0.5**0.5) - norm.sf(0.5 / 0.49**0.5)),
        ),
    ],
    ids=["source", "period", "wall"],
)
def test_point_values_see_short_pulses(keys, exact):
    keys = {"domain": pdd.Box([-50], [50]), "boundary": pdd.Dirichlet(0)} | keys
    assert_accurate(pdd.Points(**keys, a=0.5, end=1, initial=0), 0.1, exact, probes=[[0.5]])


def test_a_forecast_sees_a_pulse_between_its_times():
    problem = pdd.SDE({"X": 0}, drift={"X": "1e3*(1.3 < t < 1.301)"}, diffusion={"X": 1e-3}, quantity="X")
    assert pdd.solve(pdd.Forecast(problem, ([1.0, 2.0, 3.0], [0.0, 1.0, 1.0]))).summary["crps"] < 0.01


def test_a_model_without_finer_levels_is_still_solved():
    result = pdd.solve(model(lambda level, z: z * [1, 1, 1][max(level, 0)]), 0.1)
    assert result.converged
    assert "set max_levels" in result.summary["warnings"][0]


@pytest.mark.slow
@BOTH
@pytest.mark.parametrize(
    ("quantity", "tolerance", "exact"),
    [
        ("1e6*exp(-0.05)*max(S - 220, 0)", 200, 1e6 * black_scholes(220)),
        ("S + 1e6*exp(-0.05)*max(S - 220, 0)", 200, 105.127 + 1e6 * black_scholes(220)),
        ("1e6*exp(-0.05)*max(50 - S, 0)", 60, 1e6 * black_scholes(50, -1)),  # which one Milstein step cannot reach
        ("1e-20*(S > 191.18)", 2e-24, 1e-23),
    ],
    ids=["large", "beside a smooth part", "not on level 0", "tiny"],
)
def test_rare_events_of_any_size(quantity, tolerance, exact, estimator):
    assert_accurate(pdd.SDE(**GBM, quantity=quantity), tolerance, exact, estimator=estimator)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("problem", "tolerance", "exact"),
    [
        (pdd.SDE(**BROWNIAN, quantity="X + 1e5*(abs(X - 1) < 1e-4)"), 1, 20 * norm.pdf(1)),
        (model(lambda level, z: np.where(z > 3.9, 5 + 1e9, 5)), 1e4, 5 + 1e9 * norm.sf(3.9)),
        (model(lambda level, z: 1e5 * np.exp(-((z - 4) ** 2) / 0.02)), 1, 25066 * norm.pdf(4, 0, 1.01**0.5)),
    ],
    ids=["a window", "a model", "a model whose samples all differ"],
)
def test_other_rare_events(problem, tolerance, exact):
    assert_accurate(problem, tolerance, exact)


@pytest.mark.slow
def test_a_small_release_that_few_walks_meet():
    room = pdd.Box([-5] * 3, [5] * 3)
    problem = pdd.Points(room, a=0.5, end=1, initial="1e4*(x^2 + y^2 + z^2 < 0.01)", boundary=pdd.Dirichlet(0))
    assert_accurate(problem, 0.4, 1e4 * ncx2.cdf(0.01, 3, 1), probes=[[1, 0, 0]])


def test_an_event_too_rare_to_meet_is_admitted():
    result = pdd.solve(pdd.SDE(**BROWNIAN, quantity="1e15*(X > 7)"), 1, budget=1e7)
    assert not result.converged
    assert result.error > 1e15 * norm.sf(7)


def test_constants_end_quickly():
    still = pdd.solve(pdd.SDE(**GBM, quantity=["3", "exp(t)"]), 1e-9)
    assert (still.converged, still.summary["steps"] < 1e4, still.summary["warnings"]) == (True, True, [])
    sure = pdd.solve(pdd.SDE(**GBM, quantity="S > -1"), 1e-4)
    assert (sure.converged, sure.summary["steps"] < 1e6, sure.estimate[0]) == (True, True, 1)


def test_a_slow_model_that_never_varies_is_admitted(monkeypatch):
    def sample(level, count, rng):
        time.sleep(1e-4 * count)
        return np.zeros(count), np.zeros(count)

    monkeypatch.setattr(rare_events, "SEARCH", replace(rare_events.SEARCH, hopeless_seconds=0.05))
    result = pdd.solve(pdd.Model(sample), 0.1)
    assert not result.converged
    assert "never varied" in result.cause


@pytest.mark.slow
@BOTH
def test_a_barrier_watched_at_the_steps_has_the_weak_order_one_half(estimator):
    problem = pdd.SDE(
        {"S": 100, "below": 0},
        drift={"S": "0.05*S", "below": "S < 85"},
        diffusion={"S": "0.2*S"},
        quantity="exp(-0.05)*max(S - 100, 0)*(below == 0)",
    )
    assert_accurate(problem, 0.05, 9.949270, estimator=estimator)


def test_a_weak_order_under_one_half_is_measured():
    assert_accurate(model(lambda level, z: z * (1 + 0.5**level) + 0.8**level), 0.05, 0)


@pytest.mark.slow
def test_a_square_root_does_not_make_the_coarsest_level_fine():
    problem = pdd.SDE(
        {"r": 0.04, "I": 0},
        time=5,
        drift={"r": "0.5*(0.04 - r)", "I": "r"},
        diffusion={"r": "0.5*sqrt(max(r, 0))"},
        quantity="exp(-I)",
    )
    result = assert_accurate(problem, 1e-3, 0.846556)
    assert result.summary["steps"] < 5e8


@pytest.mark.slow
def test_levels_that_do_not_pay_are_left_out():
    result = assert_accurate(model(lambda level, z: z * (31 if level < 2 else 1) + 0.25**level), 0.01, 0)
    assert result.summary["levels"][0]["level"] == 2
    assert "left out" in result.summary["method"]["reason"]


def test_chaos_falls_back_on_one_level():
    """The reference is from 600,000 paths of the classical Runge-Kutta method, split around the noise."""
    lorenz = pdd.SDE(
        {"x": 1, "y": 1, "z": 25},
        time=20,
        drift={"x": "10*(y - x)", "y": "x*(28 - z) - y", "z": "x*y - 8/3*z"},
        diffusion=dict(zip("xyz", np.eye(3).tolist(), strict=True)),
        quantity="z",
    )
    result = assert_accurate(lorenz, 0.1, 23.19)
    assert (result.converged, len(result.summary["levels"])) == (True, 1)
    assert "chaos" in result.summary["warnings"][0]
    assert result.summary["steps"] < 1e8


def test_coarse_levels_that_blow_up_say_nothing_of_the_bias():
    assert_accurate(SPRING, 2e-3, np.cos(100))


@pytest.mark.parametrize("estimator", ["mc", "mlmc", "mlqmc"])
def test_a_budget_that_ends_on_levels_that_blow_up_is_admitted(estimator):
    short, enough = (pdd.solve(SPRING, budget=each, estimator=estimator) for each in (1e5, 1e7))
    assert short.error > abs(short.estimate[0] - np.cos(100))
    assert [any("raise method.budget" in line for line in each.summary["warnings"]) for each in (short, enough)] == [
        True,
        False,
    ]


def test_the_energy_that_eulers_method_adds_is_no_rare_event():
    drift = {"x": "v", "v": "-85*x"}
    spring = pdd.SDE({"x": 1, "v": 0}, drift=drift, diffusion={"v": 0.4}, time=4, quantity="x", scheme="euler")
    result = assert_accurate(spring, 5e-3, np.cos(4 * np.sqrt(85)))
    assert result.summary["steps"] < 1e8


def sample_with_turning_bias(level, count, rng):
    """The mean is 0. The bias has two terms of opposite signs, as that of the barrier above has.

    So the corrections' means are 0.057, -0.032, -0.059, -0.060, ..., and their variance does not fall. On level 2 they
    seem to be dying away, though a bias of 0.325 is left.
    """
    shared = rng.standard_normal(count)

    def value(number):
        bias = 2 ** (-number / 2) - 0.7 * 2.0**-number
        return shared + bias + 0.01 * min(number, 2) * rng.standard_normal(count)

    return value(level), value(level - 1)


def test_corrections_that_change_sign_have_not_died_away():
    """A run that stops on level 2 is out by 1.9 tolerances, and most do unless the change of sign is heeded.

    The barrier itself, whose accuracy is tested above, needs this guard with only about one seed in thirty.
    """
    assert_accurate(pdd.Model(sample_with_turning_bias), 0.17, 0)


@pytest.mark.parametrize("seed", [167, 183, 213, 381])
def test_corrections_that_grow_after_a_change_of_sign_do_not_diverge(seed):
    """Of the first 400 seeds, these give six or more corrections whose sizes alone would show no decay."""
    assert pdd.solve(pdd.Model(sample_with_turning_bias), 0.17, seed=seed).converged


def test_a_model_that_diverges_after_a_change_of_sign_is_still_stopped():
    result = pdd.solve(model(lambda level, z: z + abs(level - 1)), 0.01)
    assert "does not converge" in result.cause


def test_a_dear_model_is_called_sparingly_and_a_long_wait_is_announced(capsys):
    calls = Counter()

    def sample(level, count, rng):
        calls[level] += count
        a, n = rng.random(count), 2 ** (level + 3)
        return (1 + a / n) ** n, (1 + 2 * a / n) ** (n // 2)

    def cost(job, *arguments):
        calls.clear()
        job(pdd.Model(sample, cost="4^level"), *arguments)
        return sum(count * 4**level for level, count in calls.items())

    assert cost(pdd.solve, 0.5) < 256
    assert cost(pdd.plan, 0.1) < 128
    assert cost(pdd.diagnose) < 8000

    def slow(level, count, rng):
        if calls.total() > 2:
            raise KeyboardInterrupt
        time.sleep(0.3 * count)
        return sample(level, count, rng)

    calls.clear()
    with pytest.raises(KeyboardInterrupt):
        pdd.diagnose(pdd.Model(slow, cost="4^level"), samples=3)
    assert "this will take about" in capsys.readouterr().err


def test_the_check_stays_clear_of_the_levels_that_rounding_spoils(monkeypatch):
    checked = []
    samples_by_level = bias_check._samples_by_level

    def recorded(*arguments):
        samples = samples_by_level(*arguments)
        checked.extend(samples)
        return samples

    unlimited = replace(bias_check._CHECKING.compiled, finer=2**12, share=1e3)
    monkeypatch.setattr(bias_check, "_samples_by_level", recorded)
    monkeypatch.setattr(bias_check, "_CHECKING", replace(bias_check._CHECKING, compiled=unlimited))
    assert pdd.solve(pdd.Dispersion(scheme="symplectic-euler"), 1e-3).converged
    assert max(checked) == 13
