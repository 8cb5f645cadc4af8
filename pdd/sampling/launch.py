"""Starting a driver on rank 0 and workers on every rank, and seeing them all to the same end.

The *driver* is plain serial code. A *worker* is any object, whose methods the driver calls through a `WorkerPool`.
"""

import gc
import signal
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

_INTERRUPTED = 128 + signal.SIGINT  # the exit status that a shell gives after Ctrl-C


@contextmanager
def _frozen_heap() -> Iterator[None]:
    """Hide the objects that exist so far, numba's million among them, from the garbage collector.

    A pause for collection on one rank is a wait on all the others.
    """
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
    """Run `driver(pool)` on rank 0, with a worker on every rank. Call this on every rank.

    All ranks return the driver's value, or raise the first error of any rank.

    Args:
        make_worker: Makes a rank's worker from its mailbox.
        driver: Gives the workers their orders through the pool.
        comm: An mpi4py communicator. The default is all ranks.
        journal: Keeps the run's checkpoints. Only that of rank 0 is used.
    """
    transport = Transport(world(comm))
    try:
        # Threaded BLAS would crowd the other ranks, and its sums depend on the number of threads.
        with threadpool_limits(1), _frozen_heap():
            outcome = _see_through(transport, make_worker, driver, journal)
    except KeyboardInterrupt:
        transport.abort(_INTERRUPTED)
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
    """Lead or serve until the driver has ended, and return its outcome.

    If a rank dies and the MPI library allows, the survivors start again, from what the journal holds.
    """
    while True:
        server = RankServer(transport, make_worker)
        try:
            outcome = WorkerPool[Worker](server, journal).lead(driver) if transport.rank == 0 else server.serve()
            transport.close()
            return outcome
        except RankLost:
            leader_lives = transport.shrink()
        is_first_survivor = transport.rank == 0
        if not leader_lives:
            if is_first_survivor:  # whose sys.stderr is silenced, as it was not rank 0 before
                print("pdd: rank 0 has died; the same command resumes from the checkpoint", file=sys.__stderr__)
            return Reply(error=SystemExit(1))
        if is_first_survivor:
            print(f"pdd: warning: a rank has died; going on with {transport.size}", file=sys.stderr, flush=True)
            if journal is not None:
                journal.rewind()


def on_leader(function: Callable[[], Value], comm: Any = None) -> Value:
    """Run `function` on rank 0 alone. Call this on every rank; all get its value or its error."""
    return launch(lambda mailbox: mailbox, lambda pool: function(), comm)
