"""One ensemble, in the layouts that people give a table. Each is read right, or refused with the key that helps."""

import numpy as np
import pandas as pd
import pytest

import pdd

RNG = np.random.default_rng(0)
SIGNAL = 12 + 4 * RNG.standard_normal((40, 1))
MEMBERS = (SIGNAL + RNG.standard_normal((40, 5))).round(2)
SEEN = (SIGNAL[:, 0] + RNG.standard_normal(40)).round(2)
DATES = pd.date_range("2024-01-02", periods=40)
# The mean CRPS by its definition, and the number of members.
RIGHT = (np.abs(MEMBERS - SEEN[:, None]).mean() - np.abs(MEMBERS[:, None] - MEMBERS[..., None]).mean() / 2, 5)


def wide(names=("m1", "m2", "m3", "m4", "m5"), **columns):
    """Return the ensemble with a column for each member, and these further `columns`."""
    return pd.DataFrame({"date": DATES, **dict(zip(names, MEMBERS.T, strict=True)), **columns})


def long(label="member", value="value", **columns):
    """Return the ensemble with a row for each member, in random order."""
    return wide(**columns).melt(["date", *columns], var_name=label, value_name=value).sample(frac=1, random_state=0)


@pytest.fixture
def verify(tmp_path):
    """Return a function that saves a table and scores it. Its answer compares with RIGHT."""

    def run(table, observed=True, encoding="utf-8", **keys):
        text = table if isinstance(table, str) else table.to_csv(index=False)
        (tmp_path / "ensemble.csv").write_text(text, encoding)
        pd.DataFrame({"date": DATES, "value": SEEN}).to_csv(tmp_path / "seen.csv", index=False)
        summary = pdd.verify(tmp_path / "ensemble.csv", tmp_path / "seen.csv" if observed else None, **keys).summary
        return pytest.approx(summary["crps"], abs=1e-12), summary["members"]

    return run


LAYOUTS = {
    "known columns": wide(Obs=SEEN, Lat=52.1, LON=5.2, station=260, lead=24, ens_mean=MEMBERS.mean(axis=1)),
    "a control": wide(["control", "p1", "p2", "p3", "p4"]),
    "years": wide(range(1991, 1996)),
    "quantiles beside": wide(q10=MEMBERS.min(axis=1), q90=MEMBERS.max(axis=1)),
    "long": long(),
    "long, as melted": long("variable"),
    "long, with observations": long("number", "t2m", observed=SEEN),
    "serial dates": wide().assign(date=np.arange(45293, 45333)),
    "compact dates": wide().assign(date=DATES.strftime("%Y%m%d")),
    "slashes": wide().assign(date=DATES.strftime("%Y/%m/%d")),
    "day first": wide().assign(date=DATES.strftime("%d.%m.%Y")),
    "month first": wide().assign(date=DATES.strftime("%m/%d/%Y 00:00")),
    "month's name": wide().assign(date=DATES.strftime("%d %b %Y")),
    "calendar parts": wide(year=DATES.year, month=DATES.month, day=DATES.day).drop(columns="date"),
    "start and lead": wide(lead_hours=48).assign(date=DATES - pd.Timedelta(days=2)).rename(columns={"date": "init"}),
    "title and units": "Run of 2 January\n\n" + wide().to_csv(index=False).replace("\n", "\n,K,K,K,K,K\n", 1),
    "semicolons": long().to_csv(index=False, sep=";", decimal=",").upper(),
    "exponents": wide(lat=0.5, lead=0.0).to_csv(index=False, float_format="%.6e"),
    "pandas' index": wide().to_csv(),
}


@pytest.mark.parametrize("name", LAYOUTS)
def test_layouts(name, verify):
    assert verify(LAYOUTS[name]) == RIGHT


def test_observations_in_the_same_table(verify):
    assert verify(wide(observed=SEEN), observed=False, encoding="utf-16") == RIGHT
    assert verify(long(obs=SEEN), observed=False) == RIGHT


@pytest.mark.parametrize(
    ("table", "message", "keys"),
    [
        (wide(hres=SEEN + 1), "what of 'hres'.*member_columns", {"member_columns": "m*"}),
        (wide("abcde", gauge_height=900.0), "member_columns", {"member_columns": list("abcde")}),
        (wide(["ifs", "gfs", "icon", "um", "gem"], y=SEEN), "'y' equals the obs", {"member_columns": "[igu]*"}),
        (wide(["q05", "q25", "q50", "q75", "q95"]), "look like quantiles", {"member_columns": "q*"}),
        (wide([f"lead{k}" for k in range(5)]), "a lead time each", {"member_columns": "lead*"}),
        (long("model"), "member_columns", {"member_columns": "model"}),
        (wide().rename(columns={"date": "GMT"}), "time_column", {"time_column": "GMT"}),
        (wide(step="24h").assign(date=DATES - pd.Timedelta(days=1)), "forecast.times", {"times": "initial"}),
    ],
)
def test_a_doubtful_layout_is_refused_with_the_key_that_settles_it(table, message, keys, verify):
    with pytest.raises(pdd.InputError, match=message):
        verify(table)
    assert verify(table, **keys) == RIGHT


def test_dates_that_could_be_read_in_two_ways_are_refused(verify):
    with pytest.raises(pdd.InputError, match="line 2: '02/01/2024' is no ISO date"):
        verify(wide().assign(date=DATES.strftime("%d/%m/%Y"))[:9])


@pytest.mark.parametrize(("code", "missing"), [(np.nan, None), (-999, None), (-1, -1)])
def test_missing_members_are_skipped_and_counted(code, missing):
    table = wide()
    gapped = MEMBERS.copy()
    table.loc[3, "m2"] = code
    gapped[3, 1] = np.nan
    summary = pdd.verify(table, {"file": pd.Series(SEEN, DATES), "missing": missing}).summary
    assert (summary["crps"], summary["skipped"]["members"]) == (pdd.verify(gapped, SEEN).summary["crps"], 1)
    assert len(summary["warnings"]) == (1 if code == -999 else 0)


def test_stations_match_however_their_names_are_saved():
    ours = ["Z\N{LATIN SMALL LETTER U WITH DIAERESIS}rich", "06260", "Bern"]
    theirs = ["ZU\u0308RICH", "6260", "Genf"]
    forecast = pd.concat([wide(station=name) for name in ours])
    seen = pd.concat([pd.DataFrame({"date": DATES, "station": name, "value": SEEN}) for name in theirs])
    summary = pdd.verify(forecast, seen).summary
    assert [row["crps"] for row in summary["stations"]] == pytest.approx([RIGHT[0]] * 2)
    assert summary["warnings"] == ["there is no observation for the stations 'Bern', and no forecast for 'Genf'"]


def test_the_command_says_what_it_read(command, tmp_path):
    wide(observed=SEEN, ens_mean=1.0).to_csv(tmp_path / "both.csv", index=False)
    done = command("verify", "both.csv", "--set", "forecast.thresholds=[12]", ranks=2, plots=True)
    assert (done.returncode, done.stderr) == (0, "")
    for words in ("5 members; 40 times from 2024-01-02 to 2024-02-10", "skipped: the column 'ens_mean'", "Brier"):
        assert words in done.stdout
    assert (tmp_path / "both-scores" / "reliability.png").exists()
