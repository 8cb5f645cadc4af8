"""NetCDF files and xarray's objects, by the CF conventions."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import pdd

RNG = np.random.default_rng(0)
DAYS = pd.date_range("2024-02-01", periods=43)
TRUTH = xr.DataArray(280 + 4 * RNG.standard_normal((43, 2)), {"time": DAYS, "station": ["Eelde", "Uccle"]}, name="seen")
VALID = np.stack([TRUTH.values[k : k + 40] for k in range(4)], axis=1)
VALUES = (VALID[..., None] + np.arange(1, 5)[:, None, None] * RNG.standard_normal((40, 4, 2, 6)) / 2).round(2)
# The CRPS of each start, lead and station, by its definition.
SCORES = (
    np.abs(VALUES - VALID[..., None]).mean(-1) - np.abs(VALUES[..., None] - VALUES[..., None, :]).mean((-1, -2)) / 2
)


@pytest.fixture
def forecast():
    """Return the ensemble (start, lead, station, member), with the names and attributes that cfgrib gives."""
    start = ("time", DAYS[:40], {"standard_name": "forecast_reference_time"})
    axes = {"time": start, "step": pd.to_timedelta(np.arange(4), "D"), "station": TRUTH.station, "number": range(6)}
    return xr.DataArray(VALUES, axes, list(axes), "t2m", {"units": "K"})


def crps(*sources, **keys):
    """Return the mean CRPS that `verify` gives, as a value that compares equal within rounding."""
    return pytest.approx(pdd.verify(*sources, **keys).summary["crps"], abs=1e-9)


def test_scores_of_each_station_and_lead(forecast):
    result = pdd.verify(forecast, TRUTH)
    stations, leads = ({row[key]: row["crps"] for row in result.summary[f"{key}s"]} for key in ("station", "lead"))
    assert stations == pytest.approx(dict(zip(["Eelde", "Uccle"], SCORES.mean((0, 1)), strict=True)))
    assert leads == pytest.approx(dict(zip([0, 24, 48, 72], SCORES.mean((0, 2)), strict=True)))
    figures = result.plot()
    assert set(figures) == {"pit", "fan", "leads", "stations"}
    assert figures["fan"].axes[0].get_ylabel() == "t2m (K)"
    assert "from 2024-02-01 to 2024-03-11, station Eelde, lead 0 hours" in figures["fan"].axes[0].get_title()


@pytest.mark.parametrize("form", ["NETCDF3_CLASSIC", "NETCDF3_64BIT", "NETCDF4"])
@pytest.mark.parametrize("member", ["number", "realization", "ens"])
def test_packed_files_in_any_order(form, member, forecast, tmp_path):
    packing = {"dtype": "int16", "scale_factor": 0.01, "add_offset": 280, "_FillValue": -32767}
    turned = forecast.transpose("number", "station", "time", "step").rename(number=member)
    turned.to_netcdf(tmp_path / "f.nc", format=form, encoding={"t2m": packing})
    (TRUTH - 273.15).assign_attrs(units="degC")[::-1].T.to_netcdf(tmp_path / "o.nc", format=form)
    assert crps(tmp_path / "f.nc", tmp_path / "o.nc") == SCORES.mean()
    with xr.open_dataset(tmp_path / "f.nc", decode_cf=False) as raw:
        assert crps(raw, TRUTH) == SCORES.mean()


def test_fill_values_are_missing_members(forecast, tmp_path):
    gapped = forecast.where(forecast < 288)
    gapped.to_netcdf(tmp_path / "f.nc", encoding={"t2m": {"_FillValue": 0.0}})
    summary = pdd.verify(tmp_path / "f.nc", TRUTH).summary
    assert (summary["skipped"]["members"], summary["crps"]) == ((VALUES >= 288).sum(), crps(gapped, TRUTH))


@pytest.mark.parametrize("stated", [False, True])
def test_slices_with_scalar_coordinates(stated, forecast):
    if stated:
        forecast = forecast.assign_coords(valid_time=forecast.time + forecast.step)
        forecast.time.attrs = {}
    assert crps(forecast[:, 2], TRUTH) == SCORES[:, 2].mean()
    assert crps(forecast[:, :, 1], TRUTH) == SCORES[:, :, 1].mean()
    assert crps(forecast[4, :, 1], TRUTH) == SCORES[4, :, 1].mean()
    assert crps(forecast.to_dataframe(), TRUTH.to_dataframe(), times="initial") == SCORES.mean()


def test_several_variables_a_grid_and_a_360_day_calendar(tmp_path):
    days = xr.date_range("2001-02-10", periods=40, calendar="360_day", use_cftime=True)
    axes = {"time": days, "lat": [50.1, 50.2, 50.3, 50.4], "lon": [359.0, 0], "member": range(6)}
    both = xr.Dataset({"tas": (list(axes), VALUES), "tas_obs": (list(axes)[:3], VALID)}, axes)
    both.assign(pr=both.tas + 1).to_netcdf(tmp_path / "f.nc")
    with pytest.raises(pdd.InputError, match=r"'tas', 'pr'; choose one with forecast\.variable"):
        pdd.verify(tmp_path / "f.nc")
    assert crps(tmp_path / "f.nc", variable="tas") == SCORES.mean()
    assert crps(both.tas, both.tas_obs.assign_coords(lon=[-1.0, 0])[:, ::-1]) == SCORES.mean()


@pytest.fixture
def series(tmp_path):
    """Return the file of a forecast for one station, whose times are 0, 6, 12 and so on, in hours."""
    ensemble = xr.DataArray(VALUES[:, 0, 0], {"time": ("time", 6 * np.arange(40))}, ["time", "member"], "t2m")
    ensemble.time.attrs["units"] = "hours since 2024-01-01"
    ensemble.to_netcdf(tmp_path / "series.nc")
    return tmp_path / "series.nc"


def test_observations_whose_times_are_plain_numbers(series):
    seen = VALID[:, 0, 0]
    right = SCORES[:, 0, 0]
    counted = {"file": (np.arange(36) / 4, seen[4:]), "start": "2024-01-02", "unit": "day"}
    assert crps(series, counted) == right[4:].mean()
    assert crps(series, (6 * np.arange(4, 40), seen[4:])) == right[4:].mean()
    assert crps(series, (np.arange(1, 41), seen)) == right.mean()
    for times, values in ((np.arange(1, 41), TRUTH.values[1:41, 0]), (np.arange(1, 31), seen[:30])):
        with pytest.raises(pdd.InputError, match=r"set observations\.start"):
            pdd.verify(series, (times, values))


@pytest.mark.parametrize("form", ["NETCDF3_CLASSIC", "NETCDF4"])
def test_a_file_that_is_cut_short_is_refused(form, forecast, tmp_path):
    forecast.to_netcdf(tmp_path / "whole.nc", format=form)
    (tmp_path / "f.nc").write_bytes((tmp_path / "whole.nc").read_bytes()[:-200])
    with pytest.raises(pdd.InputError, match=r"cut short|truncated"):
        pdd.verify(tmp_path / "f.nc", TRUTH)
