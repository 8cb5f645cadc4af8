"""The scores of an ensemble, against their definitions."""

import subprocess
import sys

import numpy as np
import pytest

import pdd


def crps(members, observed, fair):
    """Return the CRPS, or the fair CRPS, of the members that are not missing, by its definition."""
    members = members[~np.isnan(members)]
    size = len(members)
    pairs = size * (size - 1) if fair else size**2
    return np.abs(members - observed).mean() - np.abs(members[:, None] - members).sum() / (2 * pairs)


@pytest.mark.parametrize(("offset", "gaps"), [(0, 0), (0, 0.3), (1e5, 0.3)])
def test_crps_and_fair_crps_equal_their_definitions(offset, gaps):
    rng = np.random.default_rng(0)
    ensemble = offset + rng.standard_normal((200, 12)).round(1)
    seen = offset + rng.standard_normal(200)
    ensemble[:, 2:][rng.random((200, 10)) < gaps] = np.nan
    result = pdd.verify(ensemble, seen)
    assert result.summary["skipped"]["members"] == np.isnan(ensemble).sum()
    for name, fair in (("crps", False), ("fair_crps", True)):
        expected = [crps(*pair, fair) for pair in zip(ensemble, seen, strict=True)]
        np.testing.assert_allclose(result.arrays[name], expected, rtol=0, atol=1e-10)
        assert result.summary[name] == pytest.approx(np.mean(expected), abs=1e-10)


@pytest.mark.parametrize("members", [2, 5, 51])
@pytest.mark.parametrize("dry", [False, True])
def test_coverage_is_that_of_the_band_and_a_calibrated_one_is_as_expected(members, dry):
    values = np.random.default_rng(members).standard_normal((40_000, members + 1))
    values = np.maximum(values, 0) if dry else values
    result = pdd.verify(values[:, 1:], values[:, 0])
    low, high = np.quantile(values[:, 1:], [0.05, 0.95], axis=1)
    np.testing.assert_allclose(result.arrays["fan"][:, [0, -1]].T, [low, high], atol=1e-12)
    summary = result.summary
    assert summary["coverage"]["0.9"] == pytest.approx(np.mean((low <= values[:, 0]) & (values[:, 0] <= high)))
    assert summary["coverage"] == pytest.approx(summary["calibrated_coverage"], abs=0.008)


def test_tiny_values_in_a_table(tmp_path):
    values = 1e-7 * np.random.default_rng(0).lognormal(size=(30, 5))
    np.savetxt(tmp_path / "f.csv", np.column_stack([range(30), values]), header="time obs m1 m2 m3 m4")
    assert pdd.verify(tmp_path / "f.csv").summary["crps"] == pdd.verify(values[:, 1:], values[:, 0]).summary["crps"]


def test_brier_scores_and_reliability():
    ensemble = np.array([[0, 2], [0, 2], [2, 3], [0, 1.0]])
    seen = np.array([3, 0, 3, 3.0])
    result = pdd.verify(ensemble, seen, thresholds=[1])
    assert result.summary["brier"] == pytest.approx([(0.25 + 0.25 + 0 + 1) / 4])
    curve = {"chances": [0, 0.5, 1], "frequencies": [1, 0.5, 1], "counts": [1, 2, 1]}
    assert result.summary["reliability"] == [{"threshold": 1, "base_rate": 0.75, **curve}]
    assert set(result.plot()) == {"pit", "fan", "reliability"}


def test_stations_that_move_together_count_as_one():
    rng = np.random.default_rng(0)
    keys = {"time": np.repeat(np.arange(300), 20), "station": np.tile(np.arange(20), 300)}
    forecast = keys | {"ensemble": rng.standard_normal((6000, 30))}
    summary = pdd.verify(forecast | {"observed": np.repeat(rng.standard_normal(300), 20)}).summary
    assert summary["effective_observations"] == pytest.approx(300, rel=0.25)


@pytest.mark.slow
def test_the_users_own_scoringrules_keeps_its_compiled_backend():
    program = (
        "import pdd; pdd.verify([[0, 1], [1, 2]], [0, 1]); import scoringrules as s; print(s.backends.active.name)"
    )
    assert subprocess.run([sys.executable, "-c", program], capture_output=True, text=True).stdout == "numba\n"
