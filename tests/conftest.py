import subprocess
import sys

import pytest
from hypothesis import settings

from benchmarks.report import launcher
from pdd.decomposition.solve import KERNELS
from pdd.sampling.codecache import compile_kernels

settings.register_profile("quick", derandomize=True, max_examples=40, deadline=None, database=None)
settings.load_profile("quick")


@pytest.fixture(scope="session", autouse=True)
def compiled():
    compile_kernels(KERNELS)


@pytest.fixture
def command(tmp_path):
    """Runs `pdd` as a user would, in an empty folder."""

    def run(*words, ranks=1, program=("-m", "pdd"), **options):
        line = [*launcher(ranks), sys.executable, *program, *map(str, words)]
        return subprocess.run(line, cwd=tmp_path, capture_output=True, text=True, timeout=200, **options)

    return run
