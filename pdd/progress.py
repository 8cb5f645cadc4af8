"""How a solver tells the user where it is. Only rank 0 is ever told."""

import sys
from typing import Any

_UNITS = (("year", 365.25 * 86400), ("day", 86400), ("hour", 3600), ("minute", 60), ("second", 1))
_LONG = 120  # seconds


class Progress:
    """Says nothing but warnings."""

    def line(self, text: str) -> None:
        """Something worth keeping in a log."""

    def advance(self, fraction: float, text: str) -> None:
        """Roughly what share of the job is done, and what is under way."""

    def warn(self, text: str) -> None:
        print(f"pdd: warning: {text}", file=sys.stderr, flush=True)


class Lines(Progress):
    """Plain lines, as suits a log."""

    def line(self, text: str) -> None:
        print(text, flush=True)


def counted(count: float, noun: str) -> str:
    return f"{count:,.10g} {noun}{'s' * (count != 1)}"


def duration(seconds: float) -> str:
    noun, length = next((unit for unit in _UNITS if seconds >= 2 * unit[1]), _UNITS[-1])
    return counted(float(f"{seconds / length:.2g}"), noun)


def announce(progress: Progress, plan: dict[str, Any], ranks: int, advice: str) -> None:
    """Say what a job will take. A long one says so even when asked to be quiet."""
    seconds = plan["seconds"] / ranks
    text = f"this will take about {duration(seconds)} on {counted(ranks, 'rank')} ({plan['steps']:.1e} steps)"
    if seconds > _LONG:
        progress.warn(f"{text}; {advice}")
    else:
        progress.line(text)
