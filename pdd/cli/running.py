"""A job carried out in a folder: claim the folder, resume from it, checkpoint to it, and write the result there.

To *claim* a folder is to lock it against other runs. The *journal* holds a run's progress, and writes its
checkpoints. The *plotter* is a second process that draws the result.
"""

import dataclasses
import math
import re
from collections.abc import Callable
from contextlib import ExitStack, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from pdd.cli.attempts import Attempt
from pdd.cli.display import progress_display
from pdd.cli.plotter import Plotter, plotter
from pdd.jobs import Context
from pdd.progress import DAY, HOUR, MINUTE, Progress
from pdd.results.data import ResultData
from pdd.results.files import checkpoint, resuming
from pdd.results.files.folder import claimed
from pdd.results.result import Result, save_plots
from pdd.results.summary import Summary
from pdd.sampling.journal import Journal, JournalEntry
from pdd.sampling.launch import on_leader
from pdd.sampling.ranks.world import is_leader
from solvers.errors import InputError, SampleError, ServerError

_UNIT_SECONDS = {"": 1, "s": 1, "m": MINUTE, "h": HOUR, "d": DAY}
_DIVERGED = (
    "the checkpoint was written by another release or kind of processor, whose arithmetic differs from here on; "
    "its later samples are being drawn again"
)


@dataclass(frozen=True)
class RunFlags:
    """The command line's choices for a run.

    `started` is when the process began, on `time.perf_counter`. The two times are as the user typed them.
    """

    folder: Path
    started: float
    quiet: bool = False
    overwrite: bool = False
    plots: bool = True
    max_time: str | None = None
    checkpoint_every: str | None = None


def parse_seconds(text: str | None, flag: str) -> float:
    """Return the seconds in a time such as 90, 45m, or SLURM's [DAYS-]HH:MM:SS, or infinity for None.

    `flag` is the option that an error names.
    """
    if text is None:
        return math.inf
    if with_unit := re.fullmatch(r"(\d+\.?\d*|\.\d+) ?([smhd]?)", text):
        number, unit = with_unit.groups()
        return float(number) * _UNIT_SECONDS[unit]
    if clock := re.fullmatch(r"(?:(\d+)-)?(\d+):(\d\d):(\d\d)", text):
        days, hours, minutes, seconds = map(int, clock.groups(default="0"))
        return days * DAY + hours * HOUR + minutes * MINUTE + seconds
    raise InputError(flag, f"expected a time such as 90, 45m, 2h or 01:30:00; got {text!r}")


def carry_out(work: Callable[..., Summary], case: dict[str, Any], flags: RunFlags) -> Summary:
    """Run a job in its folder. Call this on every rank.

    Args:
        work: A job's `solve`, or the like, to be called as `work(context, finish)`. It must call `finish(data)` on
            rank 0, which saves the result, and return on every rank the summary that `finish` gives.
        case: The record of the case, which the checkpoints and the result keep.
    """
    deadline = flags.started + parse_seconds(flags.max_time, "--max-time")
    every = parse_seconds(flags.checkpoint_every, "--checkpoint-every")
    with ExitStack() as stack:
        # The plotter forks first, so that it inherits neither the display's thread nor the folder's lock.
        helper = stack.enter_context(plotter(flags.folder)) if flags.plots else None
        progress = stack.enter_context(progress_display(not flags.quiet and is_leader()))
        context = Context(progress=progress, started=flags.started)
        output: _OutputFolder | None = None  # only rank 0 has one

        def open_folder() -> None:
            nonlocal output
            stack.enter_context(claimed(flags.folder))
            output = _OutputFolder(case, flags, progress, every, deadline)

        def finish(data: ResultData) -> Summary:
            assert output is not None
            output.save_result(data, helper)
            return data.summary

        on_leader(open_folder)
        if output is not None:
            context = dataclasses.replace(context, journal=output.journal, earlier=output.start.earlier)
        try:
            return work(context, finish)
        except SampleError as error:
            if output is not None:
                output.save_samples_after(error)
            raise


class _OutputFolder:
    """Rank 0's dealings with a folder that it has claimed.

    Attributes:
        start: The checkpoint that the run begins with. It has no entries if the run is new.
        journal: Writes the run's checkpoints to the folder, at most `every` seconds apart, and stops it by `deadline`.
    """

    def __init__(
        self, case: dict[str, Any], flags: RunFlags, progress: Progress, every: float, deadline: float
    ) -> None:
        self._case = case
        self._folder = flags.folder
        self._progress = progress
        self.start = resuming.starting_point(flags.folder, case, flags.overwrite, progress)
        self._holds_another_run = flags.overwrite and not self.start.entries
        attempt = Attempt(flags.folder, self.start, flags.started, progress)
        self.journal = Journal(
            self.start.entries,
            write=self._write_checkpoint,
            every=every,
            deadline=deadline,
            diverged=lambda: progress.warn(_DIVERGED),
            folder=flags.folder,
            stopping=attempt.judge_stop,
        )

    def save_result(self, data: ResultData, helper: Plotter | None) -> None:
        """Write the result and its plots, and then remove the checkpoints. `helper` is None if no plots are wanted."""
        self._progress.advance(1, "writing")
        self.journal.close()  # writing the result can fail too, and must not be interrupted
        self._make_room()
        if helper is None:  # the plots of an earlier run would not show this result
            resuming.remove_plots(self._folder)
        result = Result(data, self._case)
        result.save(self._folder, plots=False)
        if helper is not None and not helper.draw():
            save_plots(result, self._folder)
        resuming.remove_checkpoints(self._folder)
        checkpoint.remove_unused_parts(self._folder)

    def save_samples_after(self, error: SampleError) -> None:
        """Leave a checkpoint if the run was long, or if it only lost a server, which may come back."""
        if self.journal.worth_keeping or isinstance(error, ServerError):
            with suppress(OSError):
                self.journal.save()

    def _write_checkpoint(self, entries: list[JournalEntry]) -> None:
        self._make_room()
        checkpoint.write(self._folder, dataclasses.replace(self.start, entries=entries))

    def _make_room(self) -> None:
        """Remove what --overwrite replaces. That is put off until there is something to put in its place."""
        if self._holds_another_run:
            resuming.remove_outputs(self._folder)
            resuming.remove_checkpoints(self._folder)
            self._holds_another_run = False
