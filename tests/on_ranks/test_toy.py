"""The toy discretisation gets its ranks from the core, as it gets all else."""

import pytest

from tests.references.toy_runs import solve_bar

pytestmark = [pytest.mark.mpi(min_size=3), pytest.mark.timeout(120, method="thread")]


def test_the_toy_has_the_same_bits_on_any_number_of_ranks():
    from mpi4py import MPI

    alone, _, u = solve_bar(comm=MPI.COMM_SELF)
    together, _, spread = solve_bar(comm=MPI.COMM_WORLD)
    assert (together, spread.tobytes()) == (alone, u.tobytes())
