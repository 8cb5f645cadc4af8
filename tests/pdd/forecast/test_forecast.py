"""Multilevel forecasts from end to end: their ensemble, their calibration, and the forms of a hierarchy."""

import h5py
import numpy as np
import pytest
from scipy import stats

import pdd
from pdd.forecast.ensemble import members
from tests.accuracy import assert_error_is_honest
from tests.references.atmosphere import SCENARIOS, expected_pit, observed, scenario


@pytest.fixture(scope="module")
def record(tmp_path_factory):
    """Return a file of 40,000 observations of the process that the bundled forecast models."""
    path = tmp_path_factory.mktemp("record") / "observed.csv"
    np.savetxt(path, np.column_stack([np.arange(1, 40_001), observed(40_000)]), delimiter=",", header="time,value")
    return path


@pytest.mark.slow
@pytest.mark.parametrize("name", SCENARIOS)
def test_calibration(name, record):
    result = pdd.solve("forecast", overrides={"observations.file": record, **scenario(name)})
    np.testing.assert_allclose(result.summary["pit"], expected_pit(name), atol=0.02)
    assert result.summary["verdict"] == name
    np.testing.assert_allclose(result.arrays["mean"], result.arrays["multilevel_mean"], atol=1e-12)
    assert result.summary["crps"] < result.summary["crps_finest"]


def test_members_follow_the_formula():
    fine = [np.array([[4.0, 1, 3, 2]]), np.array([[9.0, 5]])]
    coarse = [np.array([[2.0, 8]])]
    np.testing.assert_array_equal(members(fine, coarse, np.array([[0.1, 0.3, 0.6, 0.9]])), [[4, 4, 5, 5]])


def test_uneven_times_quantiles_thresholds_and_a_budget():
    times = np.array([2.0, 0, 0.3, 0.3, 5])
    model = pdd.SDE({"X": 0}, drift={"X": "-X"}, diffusion={"X": "sqrt(2)"}, quantity="X")
    problem = pdd.Forecast(
        model, (times, [0, 0, np.nan, 1, 2]), coarsest_step=0.1, levels=3, budget=3e6, quantiles=[0.9], thresholds=[1]
    )
    result = pdd.solve(problem)
    spread = np.sqrt(1 - np.exp(-2 * np.sort(times)[1:]))
    assert [row["samples"] for row in result.summary["hierarchy"]] == [40_000, 20_000, 10_000]
    assert (result.summary["missing"], result.summary["verdict"]) == (1, "undecided")
    np.testing.assert_allclose(result.arrays["quantiles"][1:, 0], stats.norm.ppf(0.9) * spread, atol=0.04)
    np.testing.assert_allclose(result.arrays["exceedance"][1:, 0], stats.norm.sf(1 / spread), atol=0.01)


def test_a_forecast_of_dispersion():
    problem = pdd.Forecast(pdd.Dispersion(), ([0.5, 1], [0.1, 0.2]), samples=[40_000, 4000, 1000])
    assert_error_is_honest(lambda seed: pdd.solve(problem, seed=seed), 0.12979)


def test_ties_are_randomised():
    rng = np.random.default_rng(0)
    summary = pdd.verify(rng.poisson(0.7, (20_000, 9)), rng.poisson(0.7, 20_000)).summary
    np.testing.assert_allclose(summary["pit"], 0.1, atol=0.01)
    assert summary["verdict"] == "calibrated"


def test_bands_allow_for_correlated_observations():
    ensemble = np.tile(stats.norm.ppf((np.arange(99) + 1) / 100, 0, np.sqrt(0.5)), (2000, 1))
    series = observed(40_000)
    summaries = [pdd.verify(ensemble, part).summary for part in np.split(series, 20)]
    assert [summary["verdict"] for summary in summaries].count("calibrated") >= 19
    assert np.mean([summary["effective_observations"] for summary in summaries]) == pytest.approx(100, rel=0.3)


def test_verify_reads_every_form_alike(command, tmp_path):
    rng = np.random.default_rng(0)
    times = np.arange(1.0, 41)
    arrays = {
        "time": times,
        "fine_0": rng.random((40, 4)),
        "fine_1": rng.random((40, 2)),
        "coarse_1": rng.random((40, 2)),
    }
    values = rng.random(40)
    shuffled = rng.permutation(40)
    np.savetxt(tmp_path / "seen.csv", np.column_stack([times, values])[shuffled], delimiter=",", header="time,value")
    np.savez(tmp_path / "h.npz", **arrays)
    with h5py.File(tmp_path / "h.h5", "w") as file:
        file.update({name: array[::-1] for name, array in arrays.items()})
    header = "time,fine_0_a,fine_0_b,fine_0_c,fine_0_d,fine_1_a,fine_1_b,coarse_1_a,coarse_1_b"
    np.savetxt(tmp_path / "h.csv", np.column_stack(list(arrays.values())), delimiter=",", header=header)
    expected = pdd.verify(arrays, (times, values), bins=4).summary
    for name in ("h.npz", "h.h5", "h.csv"):
        summary = pdd.verify(tmp_path / name, tmp_path / "seen.csv", bins=4).summary
        assert (summary["pit"], summary["crps"]) == (expected["pit"], expected["crps"])
    assert command("verify", "h.h5", "seen.csv", "--set", "forecast.bins=4", ranks=2).returncode == 0
    assert pdd.load(tmp_path / "h-scores").summary["pit"] == expected["pit"]
    skipped = pdd.verify(arrays, (times + 1, values)).summary["skipped"]
    assert (skipped["forecasts"], skipped["observations"]) == (1, 1)
