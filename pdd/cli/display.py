"""What the command line shows."""

import math
import os
import sys
from collections.abc import Iterator
from contextlib import AbstractContextManager, nullcontext, suppress
from pathlib import Path
from typing import Any, TextIO

from pdd.progress import Lines, Progress, counted, duration
from pdd.results.summary import Summary

_MOST_SHOWN = 20
_LAUNCHERS = ("hydra_pmi_proxy", "mpiexec", "mpirun", "prterun", "orterun")

_INFLUENCES = {
    "variance": "the squared distance from the mean",
    "quantile": "the chance that the quantity is at most the quantile",
    "cvar": "the excess over the quantile",
}


def _shows_on_terminal(stream: TextIO) -> bool:
    """A launcher puts a pipe or a terminal of its own in between, so where we can, we ask what it writes to."""
    terminal, process = stream.isatty(), os.getppid()
    with suppress(OSError, ValueError):
        while Path(f"/proc/{process}/comm").read_text().startswith(_LAUNCHERS):
            terminal = os.readlink(f"/proc/{process}/fd/1").startswith(("/dev/pts/", "/dev/tty"))
            process = int(Path(f"/proc/{process}/stat").read_text().rpartition(")")[2].split()[1])
    return terminal


def progress_display(shown: bool) -> AbstractContextManager[Progress]:
    if shown and _shows_on_terminal(sys.stdout):
        from pdd.cli.bar import live_bar

        return live_bar()
    return nullcontext(Lines() if shown else Progress())


def closing_lines(summary: Summary, folder: Path) -> Iterator[str]:
    details = summary.details
    if summary.kind == "forecast":
        yield from _forecast_lines(details)
        yield f"results are in {folder}"
        return
    if "levels" in details:
        every = details["method"]["estimator"] == "diagnosis"
        if "statistic" in details:
            yield f"the table is of {_INFLUENCES[details['statistic']]}"
        yield from table_lines([row if every else dict(list(row.items())[:5]) for row in details["levels"]])
        errors = details["rate_errors"]
        if rates := [
            f"{name} = {each:.2f} +- {errors[name]:.2f}"
            for name, each in details["rates"].items()
            if each is not None and name != "gamma"
        ]:
            yield f"rates: {', '.join(rates)}" + (
                f", gamma = {gamma:.2f}" if (gamma := details["rates"]["gamma"]) else ""
            )
        if "reason" in details["method"] and details["method"]["reason"] not in details["warnings"]:
            yield details["method"]["reason"]
    several = len(set(details.get("tolerances", ()))) > 1
    for k, (name, value) in enumerate(list(zip(details["names"], summary.estimate, strict=True))[:_MOST_SHOWN]):
        error = details["errors"][k] if "errors" in details else summary.error
        own = f", with an error of {error:.1e} against {details['tolerances'][k]:.3g}" if several else ""
        yield f"{name} = {_digits(value, error)}{own}"
    if len(summary.estimate) > _MOST_SHOWN:
        yield f"... and {len(summary.estimate) - _MOST_SHOWN:,} more in summary.json"
    for name, output in details.get("outputs", {}).items() if "levels" not in details else ():
        yield f"{name} = {_digits(output['value'], output['error'])}, with an estimated error of {output['error']:.1e}"
    if "measured_cost" in details:
        yield f"to repeat these bits, set model.cost = {details['measured_cost']}"
    scope = "nodal " * details["method"].get("nodal", False) + "RMS " * ("levels" in details)
    true = f" (true {details['true_error']:.1e})" if "true_error" in details else ""
    outputs_missed = (
        not summary.converged
        and "outputs" in details
        and "levels" not in details
        and summary.error <= (summary.tolerance or 0)
    )
    verdict = (
        ""
        if summary.tolerance is None
        else f", {'NOT ' * (not summary.converged and not outputs_missed)}within the tolerance {summary.tolerance:.4g}"
    )
    if outputs_missed:
        verdict += ", but an output is NOT within its own"
    yield f"{'at worst, ' * several}estimated {scope}error {summary.error:.1e}{true}{verdict}"
    work = "solved without walks" if details["method"].get("control") == "direct" else f"{summary.steps:.1e} steps"
    yield f"{work} in {summary.seconds['solve']:.2f} s; results are in {folder}"


def _forecast_lines(details: dict[str, Any]) -> Iterator[str]:
    yield from map(_printable, details.get("read", []))
    for key, name in (("stations", "station"), ("leads", "lead")):
        shown = (name, "observations", "crps", "fair_crps", "bias")
        if rows := [{each: row[each] for each in shown} for row in details.get(key, [])]:
            yield from table_lines(rows[:_MOST_SHOWN])
            yield from [f"... and {len(rows) - _MOST_SHOWN:,} more in summary.json"] * (len(rows) > _MOST_SHOWN)
    yield (
        f"{counted(details['observations'], 'observation')}, worth {details['effective_observations']:,.0f} "
        f"independent ones; {details['missing']:,} missing"
    )
    yield f"PIT histogram: {' '.join(f'{each:.3f}' for each in details['pit'])}"
    finest = f" (the finest level alone: {_cell(details['crps_finest'])}, fair {_cell(details['fair_crps_finest'])})"
    finest *= len(details["hierarchy"]) > 1
    yield f"CRPS {_cell(details['crps'])}, fair CRPS {_cell(details['fair_crps'])}{finest}"
    for brier, event in zip(details["brier"], details["reliability"], strict=True):
        yield f"Brier score above {event['threshold']:g}: {brier:.4g}, with a base rate of {event['base_rate']:.1%}"
    for interval, covered in details["coverage"].items():
        line = f"the {float(interval):.0%} band is {details['sharpness'][interval]:.3g} wide and holds {covered:.1%}"
        if (expected := details["calibrated_coverage"][interval]) is not None:
            line += f"; that of {details['members']:,} calibrated members would hold {expected:.1%}"
        yield line
    yield f"{details['verdict']}: {details['reason']}"


def _printable(text: str) -> str:
    """A name from a file must not steer the terminal."""
    return "".join(each if each.isprintable() else " " for each in text)


def _cell(value: float | str | None) -> str:
    if isinstance(value, str):
        return _printable(value[:40])
    return "-" if value is None else f"{value:,}" if isinstance(value, int) else f"{value:.4g}"


def table_lines(rows: list[dict[str, Any]]) -> Iterator[str]:
    cells = [[name.removeprefix("predicted_").replace("_", " ") for name in rows[0]]]
    cells += [list(map(_cell, row.values())) for row in rows]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    for line in cells:
        yield "  ".join(cell.rjust(width) for cell, width in zip(line, widths, strict=True))


def plan_lines(plan: dict[str, Any], ranks: int | None) -> Iterator[str]:
    yield from table_lines(plan.get("levels") or [{"round": k + 1, **row} for k, row in enumerate(plan["rounds"])])
    yield f"{plan['steps']:.2g} steps in all, {plan['pilot_steps']:.2g} of them in the pilot"
    if "speedup_curve" in plan:
        yield f"plain PDD would take {plan['plain_steps']:.2g}: {plan['plain_steps'] / plan['steps']:.3g} times as many"
    counts = sorted({1, 2, 8, 64, ranks or 1})
    times = ", ".join(f"{duration(plan['seconds'] / count)} on {counted(count, 'rank')}" for count in counts)
    yield f"time, if all ranks are as fast as this one and kept busy: {times}"
    if "note" in plan:
        yield plan["note"]


def _digits(value: float, error: float) -> str:
    """With one digit more than the error supports."""
    if 0 < error < math.inf:
        value = round(value, 1 - math.floor(math.log10(error))) + 0.0  # which has no negative zero
    return f"{value:.15g}"
