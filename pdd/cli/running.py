"""A job carried out in a folder: claim it, resume from it, checkpoint to it, and write the result there."""

import dataclasses
import math
import re
from collections.abc import Callable
from contextlib import ExitStack, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from pdd.cli.display import progress_display
from pdd.cli.plotter import plotter
from pdd.jobs import Context
from pdd.progress import Progress
from pdd.results.data import ResultData
from pdd.results.files import checkpoint, resuming
from pdd.results.files.folder import claimed
from pdd.results.result import Result, save_plots
from pdd.results.summary import Summary
from pdd.sampling.journal import Journal, JournalEntry
from pdd.sampling.launch import on_leader
from pdd.sampling.ranks.world import is_leader
from solvers.errors import InputError, SampleError, ServerError

_SECONDS = {"": 1, "s": 1, "m": 60, "h": 3600, "d": 86400}
_DIVERGED = (
    "the checkpoint was written by another release or kind of processor, whose arithmetic differs from here on; "
    "its later samples are being drawn again"
)


@dataclass(frozen=True)
class RunFlags:
    """`started` is a time on the performance counter, and the limits are as the user typed them."""

    folder: Path
    started: float
    quiet: bool = False
    overwrite: bool = False
    plots: bool = True
    max_time: str | None = None
    checkpoint_every: str | None = None


def seconds(text: str | None, key: str) -> float:
    if text is None:
        return math.inf
    if plain := re.fullmatch(r"(\d+\.?\d*|\.\d+) ?([smhd]?)", text):
        return float(plain[1]) * _SECONDS[plain[2]]
    if clock := re.fullmatch(r"(?:(\d+)-)?(\d+):(\d\d):(\d\d)", text):
        return sum(int(count or 0) * length for count, length in zip(clock.groups(), (86400, 3600, 60, 1), strict=True))
    raise InputError(key, f"expected a time such as 90, 45m, 2h or 01:30:00; got {text!r}")


def carry_out(work: Callable[..., Summary], record: dict[str, Any], flags: RunFlags) -> Summary:
    """`work(context, finish)` is a job's `solve`, or the like."""
    folder, deadline = flags.folder, flags.started + seconds(flags.max_time, "--max-time")
    every = seconds(flags.checkpoint_every, "--checkpoint-every")
    with ExitStack() as stack:
        # First, so that it inherits neither the display's thread nor the folder's lock.
        drawn = stack.enter_context(plotter(folder)) if flags.plots else None
        progress = stack.enter_context(progress_display(not flags.quiet and is_leader()))
        context = Context(progress=progress, started=flags.started)
        replace = flags.overwrite

        def make_room() -> None:
            """What --overwrite replaces stays until there is something to put in its place."""
            nonlocal replace
            if replace:
                resuming.clear(folder, outputs=True)
                resuming.clear(folder)
            replace = False

        def open_folder() -> None:
            nonlocal context, replace
            stack.enter_context(claimed(folder))
            start = resuming.starting_point(folder, record, flags.overwrite, progress)
            replace = replace and not start.entries

            def write(entries: list[JournalEntry]) -> None:
                make_room()
                checkpoint.write(folder, dataclasses.replace(start, entries=entries))

            journal = Journal(start.entries, write, every, deadline, lambda: progress.warn(_DIVERGED), folder)
            context = dataclasses.replace(context, journal=journal, earlier=start.earlier)

        def save(data: ResultData) -> Summary:
            _keep_samples(context.journal, progress)
            make_room()
            if not flags.plots:  # those of an earlier run would not show this result
                resuming.remove_plots(folder)
            (result := Result(data, record)).save(folder, plots=False)
            if drawn and not drawn():
                save_plots(result, folder)
            resuming.clear(folder)
            checkpoint.remove_unused_parts(folder)
            return data.summary

        on_leader(open_folder)
        try:
            return work(context, save)
        except SampleError as error:
            with suppress(OSError):
                if context.journal and (context.journal.worth_keeping or isinstance(error, ServerError)):
                    context.journal.save()
            raise


def _keep_samples(journal: Journal | None, progress: Progress) -> None:
    """Writing the result can fail too, and is not to be interrupted."""
    progress.advance(1, "writing")
    if journal is not None:
        journal.save()
        journal.closed = True
