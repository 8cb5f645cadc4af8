import json
import os
import pty
import subprocess
import sys

import numpy as np
import pytest

import pdd
from tests.processes import bits, launcher


@pytest.mark.slow
def test_the_same_bits_with_no_launcher_and_on_1_2_3_and_5_ranks(command, tmp_path):
    results, x = [], np.linspace(0, 1, 30)
    one_rank = [*launcher(2)[:-1], "1", sys.executable, "-m", "pdd", "run", "plume", "-q", "-o", tmp_path / "0"]
    assert subprocess.run(one_rank, timeout=200).returncode == 0
    for ranks in (0, 1, 2, 3, 5):
        if ranks:
            assert command("run", "plume", "-o", ranks, ranks=ranks, plots=ranks == 5).stdout.count("round  1:") == 1
        results.append(pdd.load(tmp_path / str(ranks)))
        assert results[-1].summary["ranks"] == max(ranks, 1)
        assert results[-1].summary["rounds"] == results[0].summary["rounds"]
        np.testing.assert_array_equal(results[-1](3 * x, x[:, None]), results[0](3 * x, x[:, None]))
    files = {"summary.json", "result.h5", "solution.vtu", "solution.png", "convergence.png"}
    assert {each.name for each in (tmp_path / "5").iterdir()} >= files


@pytest.mark.slow
@pytest.mark.parametrize("control", ["residual", "direct"])
def test_the_same_bits_with_holes_walls_and_refinement_across_interfaces(control, command, tmp_path):
    words = ["run", "bracket", "--set", "tolerance=1e-5", "--set", "domain.subdomains=[5, 4]", "--set"]
    for ranks in (1, 3):
        assert command(*words, f"method.control={control}", "-o", ranks, ranks=ranks).returncode == 0
    assert bits(tmp_path / "1") == bits(tmp_path / "3")


@pytest.mark.slow
def test_the_same_bits_with_materials_sources_periodic_sides_and_outputs(command, tmp_path):
    (tmp_path / "cell.toml").write_text("""
        kind = "elliptic"
        tolerance = 1e-5
        probes = [[0.3, 0.2]]
        domain = {box = [[0, 0], [1, 1]], periodic = ["x"], subdomains = [3, 2]}
        equation.f = "exp(-((x - 0.8)^2 + 3*(y - 0.2)^2)/1e-6)*sqrt(3)/pi/1e-6"
        material = [{where = "(x - 0.4)*(y - 0.5) > 0", k = 8}]
        source = [{at = [0.2, 0.7], strength = -1}]
        boundary = [{neumann = 0}]
        output = [{name = "$mean", average = "x*u", tolerance = 1e-7}]
    """)
    for ranks in (1, 5):
        done = command("run", "cell.toml", "-o", ranks, ranks=ranks)
        assert (done.returncode, "$mean = " in done.stdout) == (0, True)
    assert bits(tmp_path / "1") == bits(tmp_path / "5")
    assert pdd.load(tmp_path / "1").outputs == pdd.load(tmp_path / "5").outputs


@pytest.mark.slow
def test_an_example_can_be_copied_run_and_plotted(command, tmp_path):
    assert "torsion" in command("examples").stdout
    (tmp_path / "mine.toml").write_text(command("examples", "torsion").stdout)
    done = command("run", "mine.toml", "--set", "tolerance=1e-3", "--quiet", plots=True)
    assert (done.returncode, done.stdout, done.stderr) == (0, "", "")
    assert command("run", "mine.toml", "--set", "tolerance=1e-3", plots=False).returncode == 0
    assert not list((tmp_path / "mine-out").glob("*.png"))
    assert command("plot", "mine-out").returncode == 0
    assert (tmp_path / "mine-out/solution.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["torsion", "--set", "equation.f=where(x > 0.5 and y > 0.5, log(-x), 0)"], "equation.f: is not finite"),
        (["tortion"], "did you mean the example 'torsion'"),
        (["torsion", "-o", "/dev/null/out"], "cannot write"),
        (["torsion", "--bogus"], "No such option"),
    ],
)
def test_bad_input_gives_one_message_and_status_2(command, words, message):
    done = command("run", *words, ranks=3)
    assert done.returncode == 2
    assert done.stderr.count(message) == 1
    assert "Traceback" not in done.stderr


def test_a_missed_tolerance_is_written_with_status_3(command, tmp_path):
    done = command("run", "variable", "--set", "method.nodes_per_interface=3", "-o", "out", ranks=2)
    summary = json.loads((tmp_path / "out/summary.json").read_text())
    assert done.returncode == 3
    assert summary["cause"] in done.stderr
    assert not summary["converged"]
    assert summary["true_error"] / 3 < summary["error"]


def test_one_process_needs_no_mpi_library(command):
    assert command("run", "disc", env={**os.environ, "MPI4PY_LIBMPI": "/nowhere/libmpi.so"}).returncode == 0


@pytest.mark.slow
@pytest.mark.parametrize("ranks", [1, 2])
def test_a_terminal_gets_a_live_bar_and_a_log_does_not(command, tmp_path, ranks):
    ours, theirs = pty.openpty()
    line = [*launcher(ranks), sys.executable, "-m", "pdd", "run", "disc"]
    with subprocess.Popen(line, cwd=tmp_path, stdout=theirs, env={**os.environ, "TERM": "xterm"}):
        os.close(theirs)
        shown = b""
        while b"results are in" not in shown:
            shown += os.read(ours, 4096)
    os.close(ours)
    assert b"100%" in shown
    assert "\x1b" not in command("run", "disc", ranks=ranks).stdout


@pytest.mark.slow
def test_an_output_in_three_dimensions_that_misses_its_tolerance_is_reported(command, tmp_path):
    (tmp_path / "case.toml").write_text("""
kind = "elliptic"
tolerance = 1e-3
domain = {box = [[0, 0, 0], [1, 1, 1]]}
boundary = [{where = "x == 0", dirichlet = 0}, {where = "x == 1", dirichlet = 100}, {neumann = 0}]
output = [{name = "mean", average = "u", tolerance = 1e-16}]
""")
    done = command("run", "case.toml")
    assert (done.returncode, "the tolerance was not met" in done.stderr) == (3, True)
    assert "within the tolerance 0.001, but an output is NOT within its own" in done.stdout
