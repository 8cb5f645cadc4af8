import os
import re
import resource
import shutil
import signal
from pathlib import Path

import numpy as np
import pytest

import pdd
from pdd.results.files import checkpoint
from tests.processes import JOBS, bits, kill_and_resume, start, wait_for_progress

SHORT = ["dispersion", "--set", "tolerance=1e-4"]
STORED = Path(__file__).parents[2] / "stored" / "format-1"


def finish(words, folder, ranks=1, **options):
    process = start(words, folder, ranks, **options)
    return process.communicate()[1], process.returncode


@pytest.fixture(scope="module")
def unbroken(tmp_path_factory):
    folder = tmp_path_factory.mktemp("whole")
    assert finish(SHORT, folder) == ("", 0)
    return bits(folder)


def stop(folder, number=signal.SIGUSR1, ranks=1, words=SHORT):
    process = start(words, folder, ranks)
    for _ in range(2):
        wait_for_progress(process, folder)
    process.send_signal(number)
    return process.communicate()[1], process.returncode


@pytest.mark.slow
@pytest.mark.parametrize(
    "words",
    [
        JOBS["elliptic, residual rounds"],
        JOBS["elliptic, direct"],
        [*JOBS["elliptic"][:-1], "method.nodal_tolerance=0.01"],
        ["forecast", "--set", "forecast.samples=[2048, 512]"],
    ],
    ids=["residual", "direct", "pathwise", "forecast"],
)
def test_kills_leave_the_bits_alone(words, tmp_path):
    finish(words, tmp_path / "whole")
    assert kill_and_resume(words, tmp_path / "broken", 2)[0] == 2
    assert bits(tmp_path / "broken") == bits(tmp_path / "whole")
    assert not list((tmp_path / "broken").glob("*checkpoint*"))


@pytest.mark.slow
@pytest.mark.parametrize(("number", "ranks"), [(signal.SIGUSR1, 2), (signal.SIGTERM, 2), (signal.SIGINT, 1)])
def test_a_signal_stops_the_run_and_the_same_command_resumes(number, ranks, tmp_path, unbroken):
    message, status = stop(tmp_path, number, ranks)
    assert (status, message.count(f"stopped by {number.name}")) == (75, 1)
    assert finish(SHORT, tmp_path, 3 - ranks) == ("", 0)
    assert bits(tmp_path) == unbroken


@pytest.mark.slow
def test_the_time_limit_stops_a_long_run_whose_folder_is_then_kept_for_it(command, tmp_path):
    long = start(["dispersion", "--set", "tolerance=2e-6", "--max-time", "12"], tmp_path / "out", 1)
    wait_for_progress(long, tmp_path / "out")
    assert "another run is using" in command("run", "torsion", "-o", "out").stderr
    assert "stopped by the time limit" in long.communicate()[1]
    assert long.returncode == 75
    refused = command("run", *SHORT, "-o", "out")
    assert refused.returncode == 2
    assert "unfinished run of another case, which differs in tolerance" in refused.stderr


@pytest.mark.slow
def test_a_truncated_checkpoint_falls_back_on_the_one_before(tmp_path, unbroken):
    stop(tmp_path / "one")
    os.truncate(tmp_path / "one" / checkpoint.NAME, 500)
    shutil.copytree(tmp_path / "one", tmp_path / "both")
    os.truncate(tmp_path / "both" / checkpoint.PREVIOUS, 0)
    assert "resuming from the checkpoint before" in finish(SHORT, tmp_path / "one")[0]
    assert bits(tmp_path / "one") == unbroken
    message, status = finish(SHORT, tmp_path / "both")
    assert (status, "--overwrite" in message) == (2, True)


@pytest.mark.slow
@pytest.mark.parametrize("room", [1000, 30_000], ids=["for the checkpoint", "for the result"])
def test_no_room_on_the_disk(room, tmp_path, unbroken):
    stop(tmp_path)
    message, status = finish(
        SHORT, tmp_path, preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (room, room))
    )
    assert (status, message.count("\n")) == (1, 1)
    assert "cannot write" in message
    assert checkpoint.read(tmp_path / checkpoint.NAME).entries
    assert finish(SHORT, tmp_path) == ("", 0)
    assert bits(tmp_path) == unbroken


@pytest.mark.slow
@pytest.mark.parametrize("estimator", ["mlmc", "mc"])
def test_a_result_is_continued_with_its_samples_and_never_replaced_unasked(command, tmp_path, estimator):
    words = ["run", "european", "-o", "out", "--set", f"method.estimator={estimator}", "--set"]
    command(*words, "tolerance=0.04")
    first = pdd.load(tmp_path / "out")
    assert "continuing" in command(*words, "tolerance=0.02").stdout
    second = pdd.load(tmp_path / "out")
    assert second.error <= 0.02 < first.error
    assert (second.arrays["ledger_totals"][:3, 0] >= first.arrays["ledger_totals"][:3, 0]).all()
    assert "differs in seed" in command(*words, "seed=1").stderr
    assert pdd.load(tmp_path / "out").summary == second.summary


def test_a_launcher_of_another_library_is_refused(command):
    done = command("run", "torsion", env={**os.environ, "OMPI_COMM_WORLD_SIZE": "4", "OMPI_COMM_WORLD_RANK": "0"})
    assert (done.returncode, "sees each one alone" in done.stderr) == (2, True)


def test_doctor_and_a_home_that_cannot_be_written(command):
    report = command("doctor", ranks=2, env={**os.environ, "PDD_CACHE_DIR": "/dev/null/cache"}).stdout
    assert all(word in report for word in ("MPICH", "PMI_SIZE=2", "ranks     2 on", "lanes", "threads", "not writable"))


def test_stored_results_of_format_1_open_whole():
    disc, shape, levels = (pdd.load(STORED / name) for name in ("disc.h5", "l-shape.h5", "european.h5"))
    for result in (disc, shape):
        np.testing.assert_allclose(result(*result.summary["probes"][0]), result.estimate[0], rtol=1e-12)
    assert np.isnan(shape(1.5, 1.5))
    assert levels.estimate[0] == pytest.approx(sum(row["mean"] for row in levels.summary["levels"]))
    assert set(levels.plot()) == {"levels", "estimates"}


def test_a_stored_checkpoint_of_format_1_resumes(command, tmp_path):
    shutil.copytree(STORED / "stopped", tmp_path / "out")
    done = command("run", "european", "-o", "out")
    assert (done.returncode, "resuming" in done.stdout, done.stderr) == (0, True, "")
    kept = float(re.search(r"earlier samples, of (\S+) steps", done.stdout)[1])
    assert 4e6 < kept < 5.1e6  # the file holds 5.1e6, and 1.2e6 without the stage that was under way
    assert pdd.load(tmp_path / "out").estimate[0] == pytest.approx(10.450584, abs=0.015)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "words", "exact"),
    [
        ("stopped-residual", ["torsion"], 0.294685413126055),
        (
            "stopped-pathwise",
            ["disc", "--set", "method.control=pathwise", "--set", "method.nodal_tolerance=0.03"],
            None,
        ),
    ],
)
def test_stored_elliptic_checkpoints_of_format_1_finish(name, words, exact, command, tmp_path):
    shutil.copytree(STORED / name, tmp_path / "out")
    done = command("run", *words, "-o", "out", ranks=2)
    assert (done.returncode, "resuming" in done.stdout) == (0, True)
    summary = pdd.load(tmp_path / "out").summary
    assert (abs(summary["estimate"][0] - exact) if exact else summary["true_error"]) <= summary["tolerance"]


def test_a_stored_forecast_and_its_checkpoint_of_format_1(command, tmp_path):
    stored = pdd.load(STORED / "forecast.h5")
    assert (set(stored.plot()), stored.summary["crps"]) == ({"pit", "fan"}, pytest.approx(stored.arrays["crps"].mean()))
    shutil.copytree(STORED / "stopped-forecast", tmp_path / "out")
    done = command("run", "out/case.toml", "-o", "out")
    assert (done.returncode, "resuming" in done.stdout, done.stderr) == (0, True, "")
    resumed = pdd.load(tmp_path / "out")
    np.testing.assert_array_equal(resumed.arrays["crps"][:262], stored.arrays["crps"][:262])
    np.testing.assert_allclose(resumed.arrays["mean"], stored.arrays["mean"], atol=0.01)
    assert resumed.summary["fair_crps"] is None


@pytest.mark.parametrize(
    "name",
    [
        "format-2/bracket.h5",
        "format-2/tiles.h5",
        "format-3/chequered.h5",
        "format-4/parts",
        "format-4/cubes.h5",
        "format-4/cubes-parts",
        "format-5/cubes.h5",
    ],
)
def test_stored_results_of_later_formats_open_whole(name):
    result = pdd.load(STORED.parent / name)
    np.testing.assert_allclose(result(*result.summary["probes"][0]), result.estimate[0], rtol=1e-12)
    assert set(result.plot()) == {"solution", "convergence"}


@pytest.mark.slow
def test_a_stored_multilevel_result_and_checkpoint_of_format_3(command, tmp_path):
    result = pdd.load(STORED.with_name("format-3") / "barrier.h5")
    assert set(result.plot()) == {"estimates", "levels", "paths", "histogram"}
    assert pdd.solve("barrier", [0.01, 1e-3], continue_from=result).estimate[0] == pytest.approx(9.94927, abs=0.03)
    shutil.copytree(STORED.with_name("format-3") / "stopped-barrier", tmp_path / "out")
    done = command("run", "barrier", "--set", "tolerance=[0.002,1e-3]", "-o", "out", ranks=2)
    assert (done.returncode, "resuming" in done.stdout) == (0, True)
    assert pdd.load(tmp_path / "out").estimate[0] == pytest.approx(9.94927, abs=0.006)


@pytest.mark.slow
@pytest.mark.parametrize(("folder", "from_start"), [("format-2", True), ("format-3", False), ("format-4", False)])
def test_stored_checkpoints_of_later_formats_finish(folder, from_start, command, tmp_path):
    shutil.copytree(STORED.with_name(folder) / "stopped", tmp_path / "out")
    done = command("run", "l-shape", "--set", "tolerance=1e-7", "-o", "out", ranks=3)
    assert (done.returncode, "mesh  1:" in done.stdout) == (0, from_start)
    assert from_start or not done.stderr
    assert pdd.load(tmp_path / "out").estimate[0] == pytest.approx(1.0267919261073, abs=1e-7)


@pytest.mark.slow
def test_a_stored_checkpoint_in_three_dimensions_resumes(command, tmp_path):
    shutil.copytree(STORED.with_name("format-4") / "stopped-solid", tmp_path / "out")
    done = command("run", "iron-bar", "-o", "out", ranks=2)
    assert (done.returncode, "mesh  1:" in done.stdout, done.stderr) == (0, False, "")
    assert pdd.load(tmp_path / "out").outputs["heat flow"]["value"] == pytest.approx(10.8, abs=0.01)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "case", "exact"), [("stopped", "l-shape", 1.0267919261073), ("stopped-solid", "out/case.toml", 0.0562128)]
)
def test_stored_checkpoints_of_format_5_go_on_from_their_last_round(name, case, exact, command, tmp_path):
    """Each was stopped within its second mesh."""
    shutil.copytree(STORED.with_name("format-5") / name, tmp_path / "out")
    done = command("run", case, "-o", "out", ranks=2)
    assert (done.returncode, "mesh  1:" in done.stdout, done.stderr) == (0, False, "")
    assert pdd.load(tmp_path / "out").estimate[0] == pytest.approx(exact, abs=1e-6)
