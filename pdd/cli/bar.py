"""The live progress bar, for a terminal."""

from collections.abc import Iterator
from contextlib import contextmanager

import rich.console
import rich.progress

from pdd.progress import Progress


class _Bar(Progress):
    def __init__(self, bar: rich.progress.Progress) -> None:
        self._bar = bar
        self._task = bar.add_task("", total=1.0)

    def line(self, text: str) -> None:
        self._bar.console.print(text, markup=False, highlight=False, soft_wrap=True)

    def advance(self, fraction: float, text: str) -> None:
        self._bar.update(self._task, completed=fraction, description=text)


@contextmanager
def live_bar() -> Iterator[Progress]:
    """Show a bar below the printed lines until the block ends, and then remove it."""
    columns = (
        rich.progress.BarColumn(),
        rich.progress.TaskProgressColumn(),
        rich.progress.TimeElapsedColumn(),
        rich.progress.TextColumn("{task.description}", markup=False),
    )
    console = rich.console.Console(force_terminal=True)  # under a launcher, the terminal lies beyond a pipe
    with rich.progress.Progress(*columns, console=console, transient=True) as bar:
        yield _Bar(bar)
