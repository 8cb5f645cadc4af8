"""What the command line shows: the progress of a run, the lines that close it, and a plan.

`details` are always those of a `Summary`, whose keys docs/results.md describes.

A *step* is the unit of counted work, and a *pilot* is a few first samples. A multilevel run has *levels* of
resolution. An elliptic run has *rounds*, each of which estimates u at the nodes on the interfaces and solves the
subdomains.
"""

import math
import os
import sys
from collections.abc import Iterator
from contextlib import AbstractContextManager, nullcontext, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TextIO

from pdd.progress import Lines, Progress, counted, duration
from pdd.results.summary import Summary


@dataclass(frozen=True)
class _Brevity:
    """What keeps the output to about a screen. summary.json has everything."""

    rows: int = 20  # of estimates, stations or leads
    cell_characters: int = 40  # of a name in a table
    level_columns: tuple[str, ...] = ("level", "samples", "mean", "variance", "cost")  # a diagnosis shows all
    score_columns: tuple[str, ...] = ("observations", "crps", "fair_crps", "bias")
    planned_ranks: tuple[int, ...] = (1, 2, 8, 64)  # from a laptop to a cluster's node


_BREVITY = _Brevity()
_LAUNCHERS = ("hydra_pmi_proxy", "mpiexec", "mpirun", "prterun", "orterun")  # the names of their processes
# What the levels average, for each statistic other than the mean.
_AVERAGED_FOR = {
    "variance": "the squared distance from the mean",
    "quantile": "the chance that the quantity is at most the quantile",
    "cvar": "the excess over the quantile",
}


def progress_display(shown: bool) -> AbstractContextManager[Progress]:
    """Return a live bar on a terminal, and plain lines elsewhere. If it is not `shown`, only warnings are printed."""
    if not shown:
        return nullcontext(Progress())
    if _shows_on_terminal(sys.stdout):
        from pdd.cli.bar import live_bar  # rich is slow to import

        return live_bar()
    return nullcontext(Lines())


def _shows_on_terminal(stream: TextIO) -> bool:
    """Return whether what is written to the stream ends up on a terminal.

    A launcher puts a pipe or a terminal of its own in between. So where /proc allows, this climbs through the
    launcher's processes, and looks at the output of the topmost.
    """
    is_terminal = stream.isatty()
    process = Path(f"/proc/{os.getppid()}")
    with suppress(OSError, ValueError):
        while (process / "comm").read_text().startswith(_LAUNCHERS):
            is_terminal = os.readlink(process / "fd" / "1").startswith(("/dev/pts/", "/dev/tty"))
            _, _, after_name = (process / "stat").read_text().rpartition(")")
            _state, parent, *_ = after_name.split()
            process = Path("/proc", parent)
    return is_terminal


def closing_lines(summary: Summary, folder: Path) -> Iterator[str]:
    """Yield the report on a finished run: its answer, its error, its cost, and where its results are."""
    details = summary.details
    if summary.kind == "forecast":
        yield from _forecast_lines(details)
        yield f"results are in {folder}"
        return

    if _is_multilevel(summary):
        yield from _level_lines(details)
    yield from _estimate_lines(summary)
    if not _is_multilevel(summary):  # whose outputs are among its estimates
        for name, output in details.get("outputs", {}).items():
            value = _rounded(output["value"], output["error"])
            yield f"{name} = {value}, with an estimated error of {output['error']:.1e}"
    if "measured_cost" in details:
        yield f"to repeat these bits, set model.cost = {details['measured_cost']}"
    yield _error_text(summary) + _verdict(summary)

    is_direct = details["method"].get("control") == "direct"
    work = "solved without walks" if is_direct else f"{summary.steps:.1e} steps"
    yield f"{work} in {summary.seconds['solve']:.2f} s; results are in {folder}"


def _is_multilevel(summary: Summary) -> bool:
    return "levels" in summary.details


def _tolerances_differ(summary: Summary) -> bool:
    """Return whether the quantities have tolerances of their own. The summary then has the worst one's error."""
    return len(set(summary.details.get("tolerances", ()))) > 1


def _level_lines(details: dict[str, Any]) -> Iterator[str]:
    """Yield the table of a multilevel run's levels, its fitted rates, and why any first levels were left out."""
    method = details["method"]
    if "statistic" in details:
        yield f"the table is of {_AVERAGED_FOR[details['statistic']]}"
    levels = details["levels"]
    if method["estimator"] != "diagnosis":
        levels = _only_columns(levels, _BREVITY.level_columns)
    yield from table_lines(levels)

    rates = details["rates"]
    fitted = [
        f"{name} = {rate:.2f} +- {details['rate_errors'][name]:.2f}"
        for name, rate in rates.items()
        if rate is not None and name != "gamma"
    ]
    if fitted:
        if rates["gamma"]:  # the costs are counted, so their rate has no sampling error
            fitted.append(f"gamma = {rates['gamma']:.2f}")
        yield f"rates: {', '.join(fitted)}"
    if "reason" in method and method["reason"] not in details["warnings"]:
        yield method["reason"]


def _estimate_lines(summary: Summary) -> Iterator[str]:
    details = summary.details
    for place, value in enumerate(summary.estimate[: _BREVITY.rows]):
        error = details["errors"][place] if "errors" in details else summary.error
        line = f"{details['names'][place]} = {_rounded(value, error)}"
        if _tolerances_differ(summary):
            line += f", with an error of {error:.1e} against {details['tolerances'][place]:.3g}"
        yield line
    yield from _rest_line(len(summary.estimate))


def _rest_line(rows: int) -> Iterator[str]:
    """Yield a line that counts the rows that were not shown, if a table of so many `rows` was cut short."""
    if rows > _BREVITY.rows:
        yield f"... and {rows - _BREVITY.rows:,} more in summary.json"


def _error_text(summary: Summary) -> str:
    """Return words such as "estimated RMS error 4.1e-03"."""
    words = ["estimated"]
    if _tolerances_differ(summary):
        words.insert(0, "at worst,")
    if summary.details["method"].get("nodal"):
        words.append("nodal")
    if _is_multilevel(summary):
        words.append("RMS")
    words.append(f"error {summary.error:.1e}")
    if "true_error" in summary.details:
        words.append(f"(true {summary.details['true_error']:.1e})")
    return " ".join(words)


def _verdict(summary: Summary) -> str:
    """Return the clause that follows the error, and compares it with the tolerance."""
    if summary.tolerance is None:
        return ""
    within = f"within the tolerance {summary.tolerance:.4g}"
    if summary.converged:
        return f", {within}"
    has_own_outputs = "outputs" in summary.details and not _is_multilevel(summary)
    if has_own_outputs and summary.error <= summary.tolerance:
        return f", {within}, but an output is NOT within its own"
    return f", NOT {within}"


def _forecast_lines(details: dict[str, Any]) -> Iterator[str]:
    yield from map(_printable, details.get("read", []))
    for key, first_column in (("stations", "station"), ("leads", "lead")):
        rows = details.get(key)
        if rows:
            yield from table_lines(_only_columns(rows[: _BREVITY.rows], (first_column, *_BREVITY.score_columns)))
            yield from _rest_line(len(rows))
    yield (
        f"{counted(details['observations'], 'observation')}, worth {details['effective_observations']:,.0f} "
        f"independent ones; {details['missing']:,} missing"
    )
    yield "PIT histogram: " + " ".join(f"{share:.3f}" for share in details["pit"])

    crps = f"CRPS {_cell(details['crps'])}, fair CRPS {_cell(details['fair_crps'])}"
    if len(details["hierarchy"]) > 1:
        crps += f" (the finest level alone: {_cell(details['crps_finest'])}, fair {_cell(details['fair_crps_finest'])})"
    yield crps

    for brier, event in zip(details["brier"], details["reliability"], strict=True):
        yield f"Brier score above {event['threshold']:g}: {brier:.4g}, with a base rate of {event['base_rate']:.1%}"
    for interval, covered in details["coverage"].items():
        line = f"the {float(interval):.0%} band is {details['sharpness'][interval]:.3g} wide and holds {covered:.1%}"
        expected = details["calibrated_coverage"][interval]
        if expected is not None:
            line += f"; that of {details['members']:,} calibrated members would hold {expected:.1%}"
        yield line
    yield f"{details['verdict']}: {details['reason']}"


def plan_lines(plan: dict[str, Any], ranks: int | None) -> Iterator[str]:
    """Yield the report on what `Job.plan` returned. The time is given for a few numbers of ranks, and for `ranks`."""
    if plan.get("levels"):
        yield from table_lines(plan["levels"])
    else:
        yield from table_lines([{"round": number, **row} for number, row in enumerate(plan["rounds"], start=1)])
    yield f"{plan['steps']:.2g} steps in all, {plan['pilot_steps']:.2g} of them in the pilot"
    if "speedup_curve" in plan:
        yield f"plain PDD would take {plan['plain_steps']:.2g}: {plan['plain_steps'] / plan['steps']:.3g} times as many"
    rank_counts = sorted({*_BREVITY.planned_ranks, ranks or 1})
    times = ", ".join(f"{duration(plan['seconds'] / count)} on {counted(count, 'rank')}" for count in rank_counts)
    yield f"time, if all ranks are as fast as this one and kept busy: {times}"
    if "note" in plan:
        yield plan["note"]


def table_lines(rows: list[dict[str, Any]]) -> Iterator[str]:
    """Yield a table with right-aligned columns, headed by the keys that all the rows share."""
    table = [[key.removeprefix("predicted_").replace("_", " ") for key in rows[0]]]
    for row in rows:
        table.append([_cell(value) for value in row.values()])
    widths = [max(map(len, column)) for column in zip(*table, strict=True)]
    for cells in table:
        yield "  ".join(cell.rjust(width) for cell, width in zip(cells, widths, strict=True))


def _only_columns(rows: list[dict[str, Any]], keys: tuple[str, ...]) -> list[dict[str, Any]]:
    return [{key: row[key] for key in keys} for row in rows]


def _cell(value: float | str | None) -> str:
    if value is None:
        return "-"
    if isinstance(value, str):
        return _printable(value[: _BREVITY.cell_characters])
    if isinstance(value, int):
        return f"{value:,}"
    return f"{value:.4g}"


def _printable(text: str) -> str:
    """Replace control characters by spaces, so that a name from a file cannot steer the terminal."""
    return "".join(character if character.isprintable() else " " for character in text)


def _rounded(value: float, error: float) -> str:
    """Return a value with one digit more than its error supports."""
    if 0 < error < math.inf:
        decimals = 1 - math.floor(math.log10(error))
        value = round(value, decimals) + 0.0  # the sum turns a negative zero into zero
    return f"{value:.{sys.float_info.dig}g}"
