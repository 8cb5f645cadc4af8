"""A second process, which imports matplotlib while this one solves, and then draws the stored result.

That import takes as long as a small solve. Only time is at stake: where the process cannot be had, or fails, the
caller draws the plots itself.
"""

import importlib
import os
import signal
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import NoReturn

from pdd.results.files import names
from pdd.results.result import load, save_figure

_LARGEST_RESULT_BYTES = 2**24  # a second copy of a larger result is not worth its memory


class Plotter:
    """The handle on the second process.

    Args:
        child: The id of that process, or None if there is none.
        pipe: The descriptor on which any byte orders it to draw.
    """

    def __init__(self, child: int | None = None, pipe: int | None = None) -> None:
        self._child = child
        self._pipe = pipe

    def draw(self) -> bool:
        """Have the plots drawn of the result that is now in the folder. Return whether they were."""
        if self._child is None or self._pipe is None:
            return False
        os.write(self._pipe, b"d")
        _, status = os.waitpid(self._child, 0)
        self._child = None
        return status == 0

    def kill(self) -> None:
        if self._child is not None:
            os.kill(self._child, signal.SIGKILL)
            os.waitpid(self._child, 0)
            self._child = None


@contextmanager
def plotter(folder: Path) -> Iterator[Plotter]:
    """Start the process that will draw the result in `folder`, if that is safe, and end it with the block."""
    handle = Plotter()
    with ExitStack() as stack:
        with suppress(OSError):
            if _may_fork():
                reading_end, writing_end = os.pipe()
                stack.callback(os.close, reading_end)
                stack.callback(os.close, writing_end)
                child = os.fork()
                if child == 0:
                    os.close(writing_end)
                    _serve(reading_end, folder)
                handle = Plotter(child, writing_end)
                stack.callback(handle.kill)
        yield handle


def _may_fork() -> bool:
    """Return whether a fork is safe, and has a core to run on. It is tried only on Linux."""
    threads = Path("/proc/self/task")
    if not threads.is_dir() or len(list(threads.iterdir())) > 1:  # a child would inherit other threads' locks
        return False
    if signal.getsignal(signal.SIGCHLD) != signal.SIG_DFL:  # the child's status could not be waited for
        return False
    if "mpi4py.MPI" in sys.modules:  # MPI forbids it
        return False
    return len(os.sched_getaffinity(0)) > 1


def _serve(pipe: int, folder: Path) -> NoReturn:
    """Wait in the child for the order, and draw. The exit status is 0 only if all the plots were written.

    The child ends in silence if the pipe is closed first, as it is when the parent is killed.
    """
    status = 1
    try:
        importlib.import_module("pdd.results.plots")
        importlib.import_module("pdd.results.files.hdf5")
        ordered = os.read(pipe, 1)
        if ordered and (folder / names.RESULT).stat().st_size <= _LARGEST_RESULT_BYTES:
            figures = list(load(folder).plot().items())
            twin = os.fork()  # each of the two processes saves every other figure
            own_figures = figures[1::2] if twin == 0 else figures[::2]
            for name, figure in own_figures:
                save_figure(name, figure, folder)
            if twin == 0 or os.waitpid(twin, 0)[1] == 0:
                status = 0
    finally:
        os._exit(status)
