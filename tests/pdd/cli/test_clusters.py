"""What queues and launchers do to a run."""

import os
import signal
import subprocess
import sys
import time
from pathlib import Path

import pytest

import pdd
from tests.processes import launcher

JOBS = Path(__file__).parents[3] / "jobs"
STEP = {"SLURM_STEP_NUM_TASKS": "4", "SLURM_PROCID": "0"}


@pytest.mark.parametrize(
    ("variables", "requeued"), [({"SLURM_ARRAY_JOB_ID": "7", "SLURM_ARRAY_TASK_ID": "2"}, "7_2"), ({}, "7")]
)
def test_a_job_requeues_only_itself(variables, requeued):
    script = f'scontrol() {{ echo "$@"; }}; stopped() {{ return 75; }}; source {JOBS}/common.sh; run_and_requeue case'
    environment = {**os.environ, "SLURM_JOB_ID": "7", "PDD_LAUNCHER": "stopped", **variables}
    done = subprocess.run(["bash", "-c", script], env=environment, capture_output=True, text=True)
    assert (done.returncode, done.stdout) == (75, f"requeue {requeued}\n")


@pytest.mark.slow
def test_a_run_that_overwrites_resumes_itself_and_no_other(command):
    line = "run", "european", "--set", "tolerance=2e-5", "-o", "out", "--max-time", 4
    runs = [
        command(*line, *more) for more in ([], ["--overwrite"], ["--overwrite"], ["--overwrite", "--set", "seed=1"])
    ]
    assert [(each.returncode, "resuming" in each.stdout) for each in runs] == [(75, k == 2) for k in range(4)]


def test_a_shell_within_a_step_is_one_process_and_its_tasks_are_not(command):
    done = command("run", "european", "-o", "out", env={**os.environ, **STEP})
    assert (done.returncode, done.stderr, "on 1 rank" in done.stdout) == (0, "", True)
    second = command("run", "european", env={**os.environ, **STEP, "SLURM_PROCID": "1"})
    as_task = ["sh", "-c", 'SLURM_TASK_PID=$$ exec "$0" -m pdd doctor', sys.executable]
    first = subprocess.run(as_task, env={**os.environ, **STEP}, capture_output=True, text=True)
    assert all((each.returncode, "sees each one alone" in each.stderr) == (2, True) for each in (first, second))


@pytest.mark.parametrize("variables", [{}, STEP])
def test_a_launcher_that_gives_no_size(variables):
    line = [*launcher(2), "-pmi-port", sys.executable, "-m", "pdd", "doctor"]
    report = subprocess.check_output(line, env={**os.environ, **variables}, text=True, timeout=100)
    assert (report.count("ranks  "), "ranks     2 on" in report) == (1, True)


@pytest.mark.slow
def test_a_suspended_run_does_not_hold_up_another(command, tmp_path):
    environment = {**os.environ, "PDD_CACHE_DIR": str(tmp_path / "cache")}
    line = [sys.executable, "-m", "pdd", "run", "rod", "--set", "tolerance=0.1", "-q"]
    with subprocess.Popen(line, cwd=tmp_path, env=environment) as first:
        try:
            while not any(tmp_path.glob("cache/*/*.lock")) and first.poll() is None:
                time.sleep(0.005)
            first.send_signal(signal.SIGSTOP)
            assert command(*line[3:], "-o", "second", env=environment).returncode == 0
        finally:
            first.kill()


def test_a_result_that_is_open_elsewhere_loads(tmp_path):
    import h5py

    (result := pdd.solve("european", 0.1)).save(tmp_path)
    with h5py.File(tmp_path / "result.h5"):
        assert pdd.load(tmp_path).estimate == result.estimate


def test_windows_is_refused_plainly(command):
    done = command("run", "torsion", program=("-c", "import sys, pdd.cli.main as m; sys.platform = 'win32'; m.main()"))
    assert (done.returncode, done.stderr) == (1, "pdd: Windows is not supported; run pdd under WSL 2, Linux or macOS\n")
