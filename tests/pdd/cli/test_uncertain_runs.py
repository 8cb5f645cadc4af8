import shutil
from pathlib import Path

import pytest

import pdd
from pdd.cases.reading import parse_override
from tests.processes import bits, kill_and_resume
from tests.references.uncertain import value_at_risk

STORED = Path(__file__).parents[2] / "stored" / "format-4"
ROUGH_AQUIFER = ["aquifer", "--set", "tolerance=0.2", "--set", "output=[]", "--set", "method.max_levels=3"]
RUNS = {
    "fields": [*ROUGH_AQUIFER, "--set", "method.estimator=mlqmc"],
    "a quantile": ["value-at-risk", "--set", "tolerance=0.02"],
}


@pytest.mark.slow
@pytest.mark.parametrize("name", RUNS)
def test_the_same_bits_on_1_2_and_3_ranks_and_after_kills(name, command, tmp_path):
    """The killed run goes on with two."""
    for ranks in (1, 3):
        assert command("run", *RUNS[name], "-o", ranks, ranks=ranks, plots=ranks == 3).returncode == 0
    assert kill_and_resume(RUNS[name], tmp_path / "killed", 2)[0] == 2
    assert bits(tmp_path / "1") == bits(tmp_path / "3") == bits(tmp_path / "killed")
    assert (tmp_path / "3" / ("fields.png" if name == "fields" else "distribution.png")).exists()


@pytest.mark.slow
def test_stored_results_and_checkpoints_open_whole(command, tmp_path):
    assert {"fields", "distribution"} <= set(pdd.load(STORED / "aquifer-variance.h5").plot())
    shutil.copytree(STORED / "stopped-quantile", tmp_path / "out")
    done = command("run", "value-at-risk", "--set", "tolerance=0.01", "-o", "out")
    assert (done.returncode, "resuming" in done.stdout, done.stderr) == (0, True, "")
    assert pdd.load(tmp_path / "out").estimate[0] == pytest.approx(value_at_risk(), abs=0.03)


@pytest.mark.parametrize(
    ("override", "message"),
    [
        ("random.g={field='matern'}", "random.g.length: is missing"),
        ("random.pumping={normal=[1]}", "give two numbers"),
        ("random.pumping={normal=[1, 2], uniform=[1, 2]}", "exactly one of"),
        ("random.pumping={gamma=[1, 2]}", "random.pumping.gamma"),
        ("probes=[['pumping', 1]]", "probes"),
        ("kind=elliptic", 'needs kind = "random-elliptic"'),
    ],
)
def test_bad_keys(override, message):
    with pytest.raises(pdd.InputError, match=message):
        pdd.solve("aquifer", overrides=dict([parse_override(override)]))
