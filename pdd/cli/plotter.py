"""A second process, which imports matplotlib while this one solves, and then draws the stored result.

That import takes as long as a small solve. Only time is at stake: where the process cannot be had, or fails, the
caller draws the plots itself.
"""

import importlib
import os
import signal
import sys
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from pdd.results.files import names
from pdd.results.result import load, save_figure

_LARGEST_RESULT = 2**24  # bytes; a second copy of a larger one is not worth its memory


def _may_fork() -> bool:
    """On Linux, with a second core, and with no other thread, whose locks a child would inherit. MPI forbids it."""
    threads = Path("/proc/self/task")
    alone = threads.is_dir() and len(list(threads.iterdir())) == 1
    awaited = signal.getsignal(signal.SIGCHLD) == signal.SIG_DFL
    return alone and awaited and "mpi4py.MPI" not in sys.modules and len(os.sched_getaffinity(0)) > 1


def _serve(orders: int, folder: Path) -> None:
    """In the child. It ends in silence if the pipe is closed before an order comes, as when the parent is killed."""
    try:
        importlib.import_module("pdd.results.plots")
        importlib.import_module("pdd.results.files.hdf5")

        if os.read(orders, 1) and (folder / names.RESULT).stat().st_size <= _LARGEST_RESULT:
            figures, twin = list(load(folder).plot().items()), os.fork()  # each of the two saves every other figure
            for name, figure in figures[twin == 0 :: 2]:
                save_figure(name, figure, folder)
            os._exit(twin != 0 and os.waitpid(twin, 0)[1] != 0)
    finally:
        os._exit(1)


@contextmanager
def plotter(folder: Path) -> Iterator[Callable[[], bool]]:
    """Gives a function to call once the result is in `folder`. It returns whether the plots were drawn."""
    child = None
    with ExitStack() as stack:
        with suppress(OSError):
            if _may_fork():
                reading, writing = os.pipe()
                stack.callback(os.close, reading)
                stack.callback(os.close, writing)
                if (child := os.fork()) == 0:
                    os.close(writing)
                    _serve(reading, folder)

        def draw() -> bool:
            nonlocal child
            if child is None:
                return False
            os.write(writing, b"d")
            status, child = os.waitpid(child, 0)[1], None
            return status == 0

        try:
            yield draw
        finally:
            if child is not None:
                os.kill(child, signal.SIGKILL)
                os.waitpid(child, 0)
