import os
import signal
from pathlib import Path

import pytest

from tests.processes import JOBS, bits, descendants, launcher, start, wait_for_progress

FLAGS = ["--oversubscribe", "--with-ft", "ulfm", "--mca", "pml", "ob1", "--mca", "btl", "self,sm"]


def lose(rank, words, folder):
    process = start(words, folder, 3, prefix=[*launcher(3), *FLAGS])
    for _ in range(3):
        wait_for_progress(process, folder)
    mark = f"OMPI_COMM_WORLD_RANK={rank}\0".encode()
    (victim,) = (each for each in descendants(process.pid) if mark in Path(f"/proc/{each}/environ").read_bytes())
    os.kill(victim, signal.SIGKILL)
    return process.communicate(timeout=200)[1]


@pytest.mark.parametrize(
    "words", [JOBS["elliptic, residual rounds"], ["dispersion", "--set", "tolerance=6e-5"], JOBS["forecast"]]
)
def test_the_survivors_finish_with_the_same_bits(words, tmp_path):
    start(words, tmp_path / "whole", 1).communicate()
    assert "going on with 2" in lose(1, words, tmp_path / "broken")
    assert bits(tmp_path / "broken") == bits(tmp_path / "whole")


def test_the_loss_of_rank_0_ends_the_job_and_leaves_its_checkpoint(tmp_path):
    assert "rank 0 has died" in lose(0, JOBS["multilevel"], tmp_path)
    assert list(tmp_path.glob("checkpoint*.npz"))
