"""Starting a driver on rank 0 and workers on every rank, and seeing them all to the same end."""

import gc
import sys
import traceback
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from threadpoolctl import threadpool_limits

from pdd.sampling.journal import Journal
from pdd.sampling.team import Member, Outcome, Post, Team, Value, Worker
from pdd.sampling.wire import RankLost, Wire
from pdd.sampling.world import world


@contextmanager
def _frozen_heap() -> Iterator[None]:
    """Spare the collector numba's million objects: a pause on one rank is a wait on all the others."""
    gc.freeze()
    try:
        yield
    finally:
        gc.unfreeze()


def launch(
    hire: Callable[[Post], Worker],
    driver: Callable[[Team[Worker]], Value],
    comm: Any = None,
    journal: Journal | None = None,
) -> Value:
    """Call on every rank. All of them return the driver's value, or raise the first error of any rank."""
    wire = Wire(world(comm))
    try:
        # Threaded BLAS would crowd the other ranks, and its sums depend on the number of threads.
        with threadpool_limits(1), _frozen_heap():
            outcome = _see_through(wire, hire, driver, journal)
    except KeyboardInterrupt:
        wire.abort(130)
        raise
    except BaseException:  # the exchange of messages itself broke, so the others cannot be told
        if wire.size > 1:
            traceback.print_exc(file=sys.__stderr__)
        wire.abort(1)
        raise
    value: Value = outcome.unwrap()
    return value


def _see_through(
    wire: Wire, hire: Callable[[Post], Worker], driver: Callable[[Team[Worker]], Any], journal: Journal | None
) -> Outcome:
    """If a rank dies and the library allows, the survivors start again, with the samples that the journal holds."""
    while True:
        member = Member(wire, hire)
        try:
            outcome = Team[Worker](member, journal).lead(driver) if wire.rank == 0 else member.serve()
            wire.close()
            return outcome
        except RankLost:
            if not wire.shrink():
                if wire.rank == 0:
                    print("pdd: rank 0 has died; the same command resumes from the checkpoint", file=sys.__stderr__)
                return Outcome(error=SystemExit(1))
            if wire.rank == 0:
                print(f"pdd: warning: a rank has died; going on with {wire.size}", file=sys.stderr, flush=True)
                if journal:
                    journal.rewind()


def on_leader(function: Callable[[], Value], comm: Any = None) -> Value:
    """Call on every rank. Rank 0 alone runs `function`; all get its value or its error."""
    return launch(lambda post: post, lambda team: function(), comm)
