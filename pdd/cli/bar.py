"""The live progress bar."""

from collections.abc import Iterator
from contextlib import contextmanager

import rich.console
import rich.progress

from pdd.progress import Progress


class _Bar(Progress):
    def __init__(self, bar: rich.progress.Progress) -> None:
        self._bar, self._task = bar, bar.add_task("", total=1.0)

    def line(self, text: str) -> None:
        self._bar.console.print(text, markup=False, highlight=False, soft_wrap=True)

    def advance(self, fraction: float, text: str) -> None:
        self._bar.update(self._task, completed=fraction, description=text)


@contextmanager
def live_bar() -> Iterator[Progress]:
    columns = (
        rich.progress.BarColumn(),
        rich.progress.TaskProgressColumn(),
        rich.progress.TimeElapsedColumn(),
        rich.progress.TextColumn("{task.description}", markup=False),
    )
    with rich.progress.Progress(*columns, console=rich.console.Console(force_terminal=True), transient=True) as bar:
        yield _Bar(bar)
