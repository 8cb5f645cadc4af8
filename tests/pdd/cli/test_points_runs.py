import shutil
from pathlib import Path

import pytest

import pdd
from tests.processes import bits, kill_and_resume

STORED = Path(__file__).parents[2] / "stored" / "format-4"
HANDLE = ["handle", "--set", "tolerance=0.6", "--set", "probes=[[0, 0.04, 0]]"]


@pytest.mark.slow
def test_a_surface_gives_the_same_bits_on_three_ranks_and_after_a_kill(command, tmp_path):
    assert command("run", *HANDLE, "-o", "whole", ranks=3, plots=True).returncode == 0
    assert kill_and_resume(HANDLE, tmp_path / "broken", 1)[0] == 1
    assert bits(tmp_path / "whole") == bits(tmp_path / "broken")
    assert (tmp_path / "whole" / "solution.png").exists()


@pytest.mark.parametrize(
    ("stored", "name"), [("stopped-exit-time.npz", "checkpoint.npz"), ("exit-time.h5", "result.h5")]
)
def test_the_samples_of_earlier_walks_are_not_mixed_in(stored, name, command, tmp_path):
    (tmp_path / "old").mkdir()
    shutil.copy(STORED / stored, tmp_path / "old" / name)
    assert command("run", "exit-time", "--set", "tolerance=2e-3", "-o", "old").returncode == 0
    assert pdd.load(tmp_path / "old").estimate == pdd.solve("exit-time", 2e-3).estimate
    assert pdd.load(tmp_path / "old").estimate[0] == pytest.approx(0.4359297, abs=6e-3)
