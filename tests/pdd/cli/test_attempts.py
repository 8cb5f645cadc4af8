"""A run that can make no progress within its time limit says so, and is not requeued for ever."""

import os
import shutil
import subprocess
import sys
import time
from pathlib import Path

import pytest

import pdd
from pdd.cli.attempts import Attempt, NoProgress
from pdd.progress import Progress
from pdd.results.files.checkpoint import Checkpoint
from pdd.sampling.codecache import DiskStore, cache_folder
from pdd.sampling.journal import JournalEntry
from pdd.sampling.pacing import TIME_LIMIT

ROOT = Path(__file__).parents[3]


@pytest.fixture
def gives_up(tmp_path, monkeypatch):
    """Makes one attempt in the same folder as the last, and returns whether the run gave up."""
    monkeypatch.setenv("PDD_CACHE_DIR", str(tmp_path / "cache"))
    (store := DiskStore(cache_folder())).make_folder()

    def attempt(cause=TIME_LIMIT, seconds=3600, compiles=False, progressed=False, done=0, seed=0):
        start = Checkpoint({"seed": seed}, [JournalEntry("key", done, False, b"")], {})
        this = Attempt(tmp_path, start, time.perf_counter() - seconds, Progress())
        if compiles:
            store.save(f"kernel-{store.count()}", b"")
        try:
            this.judge_stop(cause, progressed)
        except NoProgress:
            return True
        return False

    return attempt


@pytest.mark.parametrize(
    ("circumstances", "last"),
    [
        ({}, 2),
        ({"seconds": 5}, 2),
        ({"cause": "SIGUSR1"}, 2),
        ({"cause": "SIGUSR1", "seconds": 5}, 5),
        ({"compiles": True}, 5),
        ({"cause": "SIGINT"}, None),
        ({"cause": "SIGTERM"}, None),
        ({"progressed": True}, None),
    ],
)
def test_the_attempt_at_which_a_run_gives_up(gives_up, circumstances, last):
    assert next((number for number in range(1, 10) if gives_up(**circumstances)), None) == last


@pytest.mark.parametrize("change", [{"done": 1}, {"seed": 1}])
def test_the_count_holds_for_one_case_and_one_checkpoint(gives_up, change):
    """A run may have gone on and then been killed, with no chance to remove the count."""
    assert [gives_up(), gives_up(**change), gives_up(**change)] == [False, False, True]


def test_a_damaged_count_starts_again(gives_up, tmp_path):
    gives_up()
    (tmp_path / "checkpoint.attempts.json").write_text("[")
    assert [gives_up(), gives_up()] == [False, True]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("stored", "words", "ranks"), [("format-4/stopped-solid", ["iron-bar"], 2), (None, ["european", "--overwrite"], 1)]
)
def test_a_job_without_progress_is_requeued_once_and_finishes_with_more_time(stored, words, ranks, command, tmp_path):
    if stored:
        shutil.copytree(ROOT / "tests" / "stored" / stored, tmp_path / "out")
    kept = {path: path.read_bytes() for path in tmp_path.glob("out/*.npz")}
    line = ["run", *words, "-o", "out"]
    first = command(*line, "--max-time", "0", ranks=ranks)
    assert (first.returncode, first.stderr.count("made no progress")) == (75, 1)

    script = f'scontrol() {{ echo requeued; }}; source {ROOT}/jobs/common.sh; run_and_requeue "$@"'
    environment = {**os.environ, "SLURM_JOB_ID": "7", "PDD_LAUNCHER": f"{sys.executable} -m", "PDD": "pdd"}
    for _ in range(4):  # another test may compile into the same cache meanwhile, which excuses an attempt
        job = ["bash", "-c", script, "job", *line[1:], "--max-time", "0"]
        last = subprocess.run(job, cwd=tmp_path, env=environment, capture_output=True, text=True)
        if last.returncode != 75:
            break
    assert (last.returncode, "requeued" in last.stdout) == (1, False)
    assert "a longer time limit, or more ranks" in last.stderr
    assert kept == {path: path.read_bytes() for path in tmp_path.glob("out/*.npz")}

    assert command(*line, "--max-time", "1h").returncode == 0
    assert pdd.load(tmp_path / "out").converged
    assert not list(tmp_path.glob("out/checkpoint*"))
