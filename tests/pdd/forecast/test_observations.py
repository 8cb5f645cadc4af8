"""Files of observations, as people save them. Each is read right, or refused with the cause."""

import numpy as np
import pytest

import pdd
from pdd.forecast.inputs.series import read_series

CLEAN = "time,value\n1,0.5\n2.5,-1.25\n4,\n"


@pytest.mark.parametrize(
    ("data", "keys"),
    [
        (CLEAN.encode("utf-8-sig"), {}),
        (CLEAN.replace("\n", "\r\n").encode("utf-16"), {}),
        ("Me\xdfwerte: time and value\n\nTIME (s);Value [\xb0C]\n4;NA\n;\n1;0,5\n2,5;-1,25\n".encode("cp1252"), {}),
        ("value\tnote\ttime\n5e-1\ta, b\t1\n\N{MINUS SIGN}1.25\t\t2.5\n-999\t\t4\n".encode(), {"missing": -999}),
        (b'sep=,\n"time","value"\n"1","0,5"\n"2,5","-1,25"\n4\n', {}),
        (b"t   rain\n1   0.5\n2.5 -1.25\n4   nan\n", {"value_column": "Rain"}),
        (b"date,value\n2024-02-29,0.5\n2024-03-01 12:00,-1.25\n2024-03-03,\n", {"start": "2024-02-28", "unit": "days"}),
    ],
)
def test_observations_as_people_save_them(data, keys, tmp_path):
    (tmp_path / "seen.csv").write_bytes(data)
    series = read_series({"file": tmp_path / "seen.csv", **keys})
    np.testing.assert_array_equal([series.times, series.values], [[1, 2.5, 4], [0.5, -1.25, np.nan]])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("time;value\n1;1,250\n", "line 2: 1,250 could have decimals or thousands"),
        ("time;value\n1;0,5\n2;1.250\n", "line 3: '1.250'"),
        ("time,value\n1,0,5\n", "line 2: has 3 cells"),
        ("time,value\n01/02/2024,1\n", "no ISO date"),
        ("time,value\n2024-02-01,1\n", "observations.start"),
        ("time,value\n1,1\nTotal,1\n", "line 3: 'Total'"),
        ("time,value,Value\n1,2,3\n", "could both be meant"),
        ("1,2\n3,4\n", "no header row"),
        ("time,value\n1,inf\n", "not a finite number"),
    ],
)
def test_ambiguous_observations_are_refused(text, message, tmp_path):
    (tmp_path / "seen.csv").write_text(text)
    with pytest.raises(pdd.InputError, match=message):
        read_series(tmp_path / "seen.csv")
