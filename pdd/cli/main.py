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
from pdd.sampling.world import is_leader
from solvers.errors import InputError, SampleError

if TYPE_CHECKING:
    from pdd.cases.reading import Case
    from pdd.jobs import Job

_STARTED = time.perf_counter()


class Status(IntEnum):
    FAILED = 1
    BAD_INPUT = 2
    SHORT_OF_TOLERANCE = 3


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
Overrides = Annotated[
    list[str] | None, typer.Option("--set", metavar="KEY=VALUE", help="Override a key, as in --set equation.c=-1.")
]


def _read(case: str, overrides: list[str] | None) -> tuple["Case", "Job"]:
    from pdd.cases.kinds import job_of_case
    from pdd.cases.reading import parse_override, read_case
    from pdd.sampling.team import on_leader

    read = on_leader(lambda: read_case(case, dict(map(parse_override, overrides or []))))
    return read, job_of_case(read)


@app.command()
def run(
    case: CaseArgument,
    output: Annotated[Path | None, typer.Option("-o", "--output", metavar="DIR", help="[default: CASE-out]")] = None,
    overrides: Overrides = None,
    quiet: Quiet = False,
) -> None:
    """Solve a case and write its results.

    Exit status: 0 within the tolerance, 2 bad input, 3 short of the tolerance, 1 anything else.
    """
    read, job = _read(case, overrides)
    _carry_out(job.solve, read.table, output or Path(f"{read.name}-out"), quiet)


def _carry_out(work: Callable[..., Any], record: dict[str, Any], folder: Path, quiet: bool) -> None:
    """`work(context, finish)` finds a result, which is written and reported."""
    from pdd.cli.display import closing_lines, progress_display
    from pdd.jobs import Context
    from pdd.results.findings import Findings
    from pdd.results.folder import prepare
    from pdd.results.result import Result
    from pdd.results.summary import Summary
    from pdd.sampling.team import on_leader

    on_leader(lambda: prepare(folder))
    with progress_display(not quiet and is_leader()) as progress:

        def save(findings: Findings) -> Summary:
            progress.advance(1, "writing")
            Result(findings, record).save(folder)
            return findings.summary

        summary = work(Context(progress=progress, started=_STARTED), save)
    if not quiet:
        print(*closing_lines(summary, folder), sep="\n")
    for warning in summary.details.get("warnings", []):
        progress.warn(warning)
    if not summary.converged:
        print(f"pdd: the tolerance was not met: {summary.cause}", file=sys.stderr)
        raise typer.Exit(Status.SHORT_OF_TOLERANCE)


@app.command()
def diagnose(
    case: CaseArgument,
    output: Annotated[
        Path | None, typer.Option("-o", "--output", metavar="DIR", help="[default: CASE-diagnosis]")
    ] = None,
    overrides: Overrides = None,
    levels: Annotated[int | None, typer.Option(metavar="N", help="How many levels to sample.")] = None,
    samples: Annotated[int | None, typer.Option(metavar="N", help="Samples on each level.")] = None,
) -> None:
    """Test a multilevel case's convergence: the levels' means, variances and costs, and their rates."""
    read, job = _read(case, overrides)
    work = partial(job.diagnose, levels=levels, samples=samples)
    _carry_out(work, read.table, output or Path(f"{read.name}-diagnosis"), quiet=False)


@app.command()
def verify(
    forecast: Annotated[Path, typer.Argument(metavar="FORECAST", help="An ensemble or a hierarchy: CSV, NPZ or HDF5.")],
    observations: Annotated[Path, typer.Argument(metavar="OBSERVATIONS", help="CSV with the columns time and value.")],
    output: Annotated[
        Path | None, typer.Option("-o", "--output", metavar="DIR", help="[default: FORECAST-scores]")
    ] = None,
    overrides: Annotated[
        list[str] | None,
        typer.Option(
            "--set", metavar="KEY=VALUE", help="As in a forecast case: forecast.bins=20, observations.unit=day."
        ),
    ] = None,
    quiet: Quiet = False,
) -> None:
    """Score a forecast from elsewhere against observations."""
    from pdd.cases.forecast import verification
    from pdd.cases.reading import parse_override

    job, record = verification(forecast, observations, dict(map(parse_override, overrides or [])))
    _carry_out(job.solve, record, output or Path(f"{forecast.stem}-scores"), quiet)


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

    predicted = _read(case, overrides)[1].plan(Context())
    print(json.dumps(predicted, indent=2) if as_json else "\n".join(plan_lines(predicted, ranks)))


@app.command()
def examples(name: Annotated[str | None, typer.Argument(metavar="[NAME]")] = None) -> None:
    """List the bundled cases, or print one to start your own from."""
    if name is not None:
        print(bundled.path(name).read_text(encoding="utf-8"), end="")
        return
    for each in bundled.names():
        print(f"{each:16}{bundled.title(each)}")


@app.command()
def plot(folder: Annotated[Path, typer.Argument(metavar="DIR")]) -> None:
    """Draw the plots of a stored result again."""
    from pdd.results.result import load, save_plots
    from pdd.sampling.team import on_leader

    print(*on_leader(lambda: save_plots(load(folder), folder if folder.is_dir() else folder.parent)), sep="\n")


def main() -> None:
    """Every rank meets the same error and exits with the same status; only rank 0 speaks."""
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # spares each rank a pool of threads that it would not use
    gc.set_threshold(50_000)  # the imports make a million objects and no garbage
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
