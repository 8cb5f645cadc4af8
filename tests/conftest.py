import subprocess
import sys

import pytest
from hypothesis import settings

from pdd.decomposition.solve import KERNELS
from pdd.sampling.codecache import compile_kernels
from tests.processes import launcher

settings.register_profile("quick", derandomize=True, max_examples=40, deadline=None, database=None)
settings.load_profile("quick")


@pytest.fixture(scope="session", autouse=True)
def compiled():
    compile_kernels(KERNELS)


@pytest.fixture
def command(tmp_path):
    """Runs `pdd` as a user would, in an empty folder. Pictures take half of a short run, so they are asked for."""

    def run(*words, ranks=1, plots=False, program=("-m", "pdd"), **options):
        if not plots and words[:1] in (("run",), ("diagnose",), ("verify",)):
            words = (*words, "--no-plots")
        line = [*launcher(ranks), sys.executable, *program, *map(str, words)]
        return subprocess.run(line, cwd=tmp_path, capture_output=True, text=True, timeout=200, **options)

    return run
