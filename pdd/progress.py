"""How a solver tells the user where it is. Only rank 0 is ever told."""

import sys
from typing import Any

# In seconds.
MINUTE = 60
HOUR = 60 * MINUTE
DAY = 24 * HOUR
YEAR = 365.25 * DAY

_UNITS = {"year": YEAR, "day": DAY, "hour": HOUR, "minute": MINUTE}
_LONG_JOB = 2 * MINUTE  # a user would want to know of a longer wait, even in a quiet run


class Progress:
    """Takes a solver's reports. This base class prints only the warnings."""

    def line(self, text: str) -> None:
        """Report something that is worth keeping in a log."""

    def advance(self, fraction: float, text: str) -> None:
        """Report roughly what share of the job is done, and what is under way."""

    def warn(self, text: str) -> None:
        print(f"pdd: warning: {text}", file=sys.stderr, flush=True)


class Lines(Progress):
    """Prints plain lines, as suits a log."""

    def line(self, text: str) -> None:
        print(text, flush=True)


def counted(count: float, noun: str) -> str:
    """Return a count with its noun, as in "1 rank" and "1,024 ranks"."""
    ending = "" if count == 1 else "s"
    return f"{count:,.10g} {noun}{ending}"


def duration(seconds: float) -> str:
    """Return a time to two digits, in the largest unit of which it holds at least two."""
    for unit, length in _UNITS.items():
        if seconds >= 2 * length:
            return counted(_two_digits(seconds / length), unit)
    return counted(_two_digits(seconds), "second")


def _two_digits(value: float) -> float:
    return float(f"{value:.2g}")


def announce(progress: Progress, plan: dict[str, Any], ranks: int, advice: str) -> None:
    """Say how long a job will take, from the `seconds` on one rank and the `steps` of its `plan`.

    A long job says so in a warning, followed by the `advice` on how to shorten it.
    """
    seconds = plan["seconds"] / ranks
    text = f"this will take about {duration(seconds)} on {counted(ranks, 'rank')} ({plan['steps']:.1e} steps)"
    if seconds > _LONG_JOB:
        progress.warn(f"{text}; {advice}")
    else:
        progress.line(text)
