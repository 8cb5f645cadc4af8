"""The commands and their exit statuses. Numerical modules are imported inside them, so that help comes at once."""

import gc
import json
import os
import sys
import time
from collections.abc import Callable
from contextlib import ExitStack, redirect_stderr, redirect_stdout
from enum import IntEnum
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from pdd import examples as bundled
from pdd.sampling import signals
from pdd.sampling.ranks.transport import leave_if_broken
from pdd.sampling.ranks.world import is_leader
from pdd.system import unsupported
from solvers.errors import InputError, SampleError

if TYPE_CHECKING:
    from pdd.cases.reading import Case
    from pdd.jobs import Job

_STARTED = time.perf_counter()
# Allocations between two runs of the garbage collector. The imports make a million objects and no garbage, and with
# Python's default of 700 they would be searched again and again.
_COLLECTION_THRESHOLD = 50_000


class Status(IntEnum):
    """The exit statuses other than 0."""

    FAILED = 1
    BAD_INPUT = 2
    SHORT_OF_TOLERANCE = 3
    STOPPED = 75  # EX_TEMPFAIL of sysexits.h; the job scripts requeue on this status alone


app = typer.Typer(
    help="Solve PDEs and SDEs to a stated tolerance. To use N ranks, start with: mpirun -n N pdd run CASE",
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"]},
)

CaseArgument = Annotated[str, typer.Argument(metavar="CASE", help="A TOML file, or the name of a bundled example.")]
Quiet = Annotated[bool, typer.Option("--quiet", "-q", help="Print errors and warnings only.")]
Overwrite = Annotated[
    bool, typer.Option("--overwrite", help="Replace what DIR holds, unless this same command left it unfinished.")
]
NoPlots = Annotated[bool, typer.Option("--no-plots", help="Write no pictures; `pdd plot DIR` draws them later.")]
Overrides = Annotated[
    list[str] | None, typer.Option("--set", metavar="KEY=VALUE", help="Override a key, as in --set equation.c=-1.")
]


@app.command()
def run(
    case: CaseArgument,
    output: Annotated[Path | None, typer.Option("-o", "--output", metavar="DIR", help="[default: CASE-out]")] = None,
    overrides: Overrides = None,
    quiet: Quiet = False,
    overwrite: Overwrite = False,
    max_time: Annotated[
        str | None, typer.Option(metavar="TIME", help="Stop within this time: 90, 45m, 01:30:00.")
    ] = None,
    checkpoint_every: Annotated[
        str, typer.Option(metavar="TIME", help="At the latest; also after each round.")
    ] = "60s",
    no_plots: NoPlots = False,
) -> None:
    """Solve a case and write its results. The same command resumes a run that was stopped or killed.

    Exit status: 0 within the tolerance, 2 bad input, 3 short of the tolerance, 75 stopped, 1 anything else.
    """
    parsed, job = _read(case, overrides)
    _carry_out(
        job.solve,
        parsed.record,
        output or Path(f"{parsed.name}-out"),
        quiet=quiet,
        overwrite=overwrite,
        plots=not no_plots,
        max_time=max_time,
        checkpoint_every=checkpoint_every,
    )


@app.command()
def diagnose(
    case: CaseArgument,
    output: Annotated[
        Path | None, typer.Option("-o", "--output", metavar="DIR", help="[default: CASE-diagnosis]")
    ] = None,
    overrides: Overrides = None,
    levels: Annotated[int | None, typer.Option(metavar="N", help="How many levels to sample.")] = None,
    samples: Annotated[int | None, typer.Option(metavar="N", help="Samples on each level.")] = None,
    overwrite: Overwrite = False,
    no_plots: NoPlots = False,
) -> None:
    """Test a multilevel case's convergence: the levels' means, variances and costs, and their rates."""
    parsed, job = _read(case, overrides)
    work = partial(job.diagnose, levels=levels, samples=samples)
    record = parsed.record | {"command": "diagnose"}
    _carry_out(work, record, output or Path(f"{parsed.name}-diagnosis"), overwrite=overwrite, plots=not no_plots)


@app.command()
def verify(
    forecast: Annotated[Path, typer.Argument(metavar="FORECAST", help="An ensemble: NetCDF, CSV, NPZ or HDF5.")],
    observations: Annotated[
        Path | None, typer.Argument(metavar="[OBSERVATIONS]", help="NetCDF or CSV, unless FORECAST holds them.")
    ] = None,
    output: Annotated[
        Path | None, typer.Option("-o", "--output", metavar="DIR", help="[default: FORECAST-scores]")
    ] = None,
    overrides: Annotated[
        list[str] | None,
        typer.Option("--set", metavar="KEY=VALUE", help="Such as forecast.variable=t2m, forecast.thresholds=[0, 25]."),
    ] = None,
    quiet: Quiet = False,
    overwrite: Overwrite = False,
    no_plots: NoPlots = False,
) -> None:
    """Score a forecast from elsewhere against observations."""
    from pdd.cases.forecast import verification
    from pdd.sampling.launch import on_leader

    job, record = on_leader(lambda: verification(forecast, observations, _parse_overrides(overrides)))
    _carry_out(
        job.solve,
        record,
        output or Path(f"{forecast.stem}-scores"),
        quiet=quiet,
        overwrite=overwrite,
        plots=not no_plots,
    )


@app.command()
def plan(
    case: CaseArgument,
    overrides: Overrides = None,
    ranks: Annotated[int | None, typer.Option(min=1, metavar="N", help="Give the time on N ranks too.")] = None,
    as_json: Annotated[bool, typer.Option("--json", help="Print the plan as JSON.")] = False,
) -> None:
    """Predict the schedule or the sample counts, and the cost, from a pilot alone."""
    from pdd.cli.display import plan_lines
    from pdd.jobs import Context

    _, job = _read(case, overrides)
    prediction = job.plan(Context())
    if as_json:
        print(json.dumps(prediction, indent=2))
    else:
        print(*plan_lines(prediction, ranks), sep="\n")


@app.command()
def examples(name: Annotated[str | None, typer.Argument(metavar="[NAME]")] = None) -> None:
    """List the bundled cases, or print one to start your own from."""
    if name is not None:
        print(bundled.path(name).read_text(encoding="utf-8"), end="")
        return
    for example in bundled.names():
        print(f"{example:16}{bundled.title(example)}")


@app.command()
def plot(folder: Annotated[Path, typer.Argument(metavar="DIR")]) -> None:
    """Draw the plots of a stored result again."""
    from pdd.results.result import load, save_plots
    from pdd.sampling.launch import on_leader

    destination = folder if folder.is_dir() else folder.parent  # the user may name result.h5 itself
    pictures = on_leader(lambda: save_plots(load(folder), destination))
    print(*pictures, sep="\n")


@app.command()
def doctor() -> None:
    """Report the MPI library, the launcher, the ranks on each host, the vector width, the threads and the cache."""
    from pdd.cli.doctor import report

    print(*report(), sep="\n")


def _read(name: str, overrides: list[str] | None) -> tuple["Case", "Job"]:
    """Read a case file or a bundled example on rank 0, and return the case and its job on every rank."""
    from pdd.cases.kinds import job_of_case
    from pdd.cases.reading import read_case
    from pdd.sampling.launch import on_leader

    case = on_leader(lambda: read_case(name, _parse_overrides(overrides)))
    return case, job_of_case(case)


def _parse_overrides(overrides: list[str] | None) -> dict[str, Any]:
    """Return the values that the options --set KEY=VALUE give, by their keys."""
    from pdd.cases.reading import parse_override

    return dict(parse_override(text) for text in overrides or [])


def _carry_out(work: Callable[..., Any], record: dict[str, Any], folder: Path, **choices: Any) -> None:
    """Run a job in its folder, report on it, and exit with a status other than 0 unless it met its tolerance.

    `work` is a job's `solve`, or the like, and `record` is the case as the tables of a case file. `choices` are fields
    of `RunFlags`.
    """
    from pdd.cli.attempts import NoProgress
    from pdd.cli.display import closing_lines
    from pdd.cli.running import RunFlags, carry_out
    from pdd.progress import Progress
    from pdd.sampling.journal import Stopped

    flags = RunFlags(folder, _STARTED, **choices)
    try:
        summary = carry_out(work, record, flags)
    except Stopped as cause:
        print(f"pdd: stopped by {cause}; the same command resumes from {folder}", file=sys.stderr)
        raise typer.Exit(Status.STOPPED) from None
    except NoProgress as error:
        print(f"pdd: {error}", file=sys.stderr)
        raise typer.Exit(Status.FAILED) from None
    if not flags.quiet:
        print(*closing_lines(summary, folder), sep="\n")
    for warning in summary.details.get("warnings", []):
        Progress().warn(warning)
    if not summary.converged:
        print(f"pdd: the tolerance was not met: {summary.cause}", file=sys.stderr)
        raise typer.Exit(Status.SHORT_OF_TOLERANCE)


def main() -> None:
    """Run the command that the process's arguments name, and exit with its status."""
    if reason := unsupported():
        print(f"pdd: {reason}", file=sys.stderr)
        sys.exit(Status.FAILED)
    try:
        _run_command()
    except SystemExit as ending:
        leave_if_broken(int(ending.code or 0))
        gc.freeze()  # or the interpreter's last collection would visit all that the imports made
        raise


def _run_command() -> None:
    """Run the command, and turn an error into one line. All ranks meet the same error, and only rank 0 speaks."""
    gc.set_threshold(_COLLECTION_THRESHOLD)
    if sys.argv[1:2] == ["run"]:
        signals.listen()
    with ExitStack() as stack:
        if not is_leader():
            nowhere = stack.enter_context(open(os.devnull, "w"))
            stack.enter_context(redirect_stdout(nowhere))
            stack.enter_context(redirect_stderr(nowhere))
        try:
            app(prog_name="pdd")
        except InputError as error:
            print(f"pdd: {error}", file=sys.stderr)
            sys.exit(Status.BAD_INPUT)
        except Exception as error:
            if os.environ.get("PDD_TRACEBACK"):
                raise
            print(f"pdd: {_describe(error)}", file=sys.stderr)
            sys.exit(Status.FAILED)


def _describe(error: Exception) -> str:
    if isinstance(error, OSError | SampleError):
        return str(error)
    if isinstance(error, MemoryError):
        return "out of memory; use more ranks, or a larger tolerance"
    return f"failed with {type(error).__name__}: {error}. Set PDD_TRACEBACK=1 to see where"
