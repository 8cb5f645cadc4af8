import subprocess
import sys

import pytest
from hypothesis import settings

from pdd.sampling import moments
from pdd.sampling.codecache import compile_kernels
from solvers.fem.element import sum_modes, tabulate_modes
from solvers.fem.maps import invert_maps
from solvers.geometry.edge_search import nearest_edges
from solvers.kernels import products
from solvers.kernels.random import fill_states
from solvers.walks.exits import bin_exits
from solvers.walks.patch_walker import walk_patch
from tests.processes import launcher

settings.register_profile("quick", derandomize=True, max_examples=40, deadline=None, database=None)
settings.load_profile("quick")


@pytest.fixture(scope="session", autouse=True)
def compiled():
    """Loads the kernels that tests call directly, and not through a job."""
    of_elements = [nearest_edges, tabulate_modes, invert_maps, sum_modes, *products.KERNELS]
    compile_kernels([*of_elements, walk_patch, bin_exits, fill_states, *moments.KERNELS])


@pytest.fixture
def command(tmp_path):
    """Runs `pdd` as a user would, in an empty folder. Pictures take half of a short run, so they are asked for."""

    def run(*words, ranks=1, plots=False, program=("-m", "pdd"), **options):
        if not plots and words[:1] in (("run",), ("diagnose",), ("verify",)):
            words = (*words, "--no-plots")
        line = [*launcher(ranks), sys.executable, *program, *map(str, words)]
        return subprocess.run(line, cwd=tmp_path, capture_output=True, text=True, timeout=200, **options)

    return run
