"""Data that stay on their rank after a job."""

import pytest

from pdd.sampling.ranks import lending

pytestmark = [pytest.mark.mpi(min_size=3), pytest.mark.timeout(60, method="thread")]


def test_a_nap_that_is_over_before_it_begins_does_not_last_for_ever(monkeypatch):
    """On a crowded machine a rank can lose its core for longer than the nap, just as that begins."""
    from mpi4py import MPI

    comm = MPI.COMM_WORLD
    for nanoseconds in (1, 100, 300, 1000):
        monkeypatch.setattr(lending, "_NAPS", lending._Naps(shortest=nanoseconds * 1e-9, longest=nanoseconds * 1e-9))
        loan = lending.Loan(comm, lambda question: (comm.rank, question))
        following = (comm.rank + 1) % comm.size
        for question in range(20):
            assert loan.ask({following: question}) == [(following, question)]
        lending._end_all()
