"""The second process that draws. The command runs in a new interpreter, since pytest's has threads."""

import os
import sys

import pytest

pytestmark = pytest.mark.skipif(
    sys.platform != "linux" or len(os.sched_getaffinity(0)) < 2, reason="it needs Linux and two cores"
)
PROGRAM = """
import sys, pdd.cli.main, pdd.cli.plotter as plotter
from solvers.kernels.jit import Kernel

def stored_only(kernel, store, compile=Kernel.compile):
    assert store is not None, "each run would compile this again"
    compile(kernel, store)

Kernel.compile = stored_only
{}
try:
    pdd.cli.main.main()
finally:
    print("matplotlib" in sys.modules)
"""


def test_it_draws_what_the_command_would_and_the_command_draws_if_it_fails(command, tmp_path):
    for folder, fault, itself in (("apart", "", "False\n"), ("itself", "plotter.load = None", "True\n")):
        done = command("run", "torsion", "-q", "-o", folder, plots=True, program=("-c", PROGRAM.format(fault)))
        assert (done.returncode, done.stdout, done.stderr) == (0, itself, "")
    for name in ("solution.png", "convergence.png"):
        assert (tmp_path / "apart" / name).read_bytes() == (tmp_path / "itself" / name).read_bytes()


def test_it_ends_with_a_command_that_is_killed(command, tmp_path):
    """The command's output stays open, and this would wait, for as long as either lives."""
    kill = "import os, pdd.cli.running; pdd.cli.running.claimed = lambda _: os.kill(os.getpid(), 9)"
    done = command("run", "torsion", plots=True, program=("-c", PROGRAM.format(kill)))
    assert (done.returncode, done.stdout, done.stderr, list(tmp_path.iterdir())) == (-9, "", "", [])
