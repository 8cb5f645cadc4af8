"""Starting a driver on rank 0 and workers on every rank, and seeing them all to the same end."""

import gc
import sys
import traceback
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from threadpoolctl import threadpool_limits

from pdd.sampling.journal import Journal
from pdd.sampling.pool import Value, Worker, WorkerPool
from pdd.sampling.ranks.mail import Mailbox
from pdd.sampling.ranks.transport import RankLost, Transport
from pdd.sampling.ranks.world import world
from pdd.sampling.server import RankServer, Reply


@contextmanager
def _frozen_heap() -> Iterator[None]:
    """Spare the collector numba's million objects: a pause on one rank is a wait on all the others."""
    gc.freeze()
    try:
        yield
    finally:
        gc.unfreeze()


def launch(
    make_worker: Callable[[Mailbox], Worker],
    driver: Callable[[WorkerPool[Worker]], Value],
    comm: Any = None,
    journal: Journal | None = None,
) -> Value:
    """Call on every rank. All of them return the driver's value, or raise the first error of any rank."""
    transport = Transport(world(comm))
    try:
        # Threaded BLAS would crowd the other ranks, and its sums depend on the number of threads.
        with threadpool_limits(1), _frozen_heap():
            outcome = _see_through(transport, make_worker, driver, journal)
    except KeyboardInterrupt:
        transport.abort(130)
        raise
    except BaseException:  # the exchange of messages itself broke, so the others cannot be told
        if transport.size > 1:
            traceback.print_exc(file=sys.__stderr__)
        transport.abort(1)
        raise
    value: Value = outcome.unwrap()
    return value


def _see_through(
    transport: Transport,
    make_worker: Callable[[Mailbox], Worker],
    driver: Callable[[WorkerPool[Worker]], Any],
    journal: Journal | None,
) -> Reply:
    """If a rank dies and the library allows, the survivors start again, with the samples that the journal holds."""
    while True:
        server = RankServer(transport, make_worker)
        try:
            outcome = WorkerPool[Worker](server, journal).lead(driver) if transport.rank == 0 else server.serve()
            transport.close()
            return outcome
        except RankLost:
            if not transport.shrink():
                if transport.rank == 0:
                    print("pdd: rank 0 has died; the same command resumes from the checkpoint", file=sys.__stderr__)
                return Reply(error=SystemExit(1))
            if transport.rank == 0:
                print(f"pdd: warning: a rank has died; going on with {transport.size}", file=sys.stderr, flush=True)
                if journal:
                    journal.rewind()


def on_leader(function: Callable[[], Value], comm: Any = None) -> Value:
    """Call on every rank. Rank 0 alone runs `function`; all get its value or its error."""
    return launch(lambda mailbox: mailbox, lambda pool: function(), comm)
