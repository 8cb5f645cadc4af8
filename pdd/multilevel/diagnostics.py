"""The table of the levels, and what in it should worry the user."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from pdd.multilevel.levels import Level

_HIGH_KURTOSIS = 100
_TESTABLE = 4  # events, for a standard error that a check can rest on


def _inconsistency(below: Level, level: Level) -> float:
    """E[coarse] on a level against E[fine] on the one below, in units of three standard errors, over all quantities."""
    gap = level.fine.mean.mean(axis=0) - level.mean - below.fine.mean.mean(axis=0)
    errors = [each.guarded / each.samples for each in (level.spread, level.fine_spread, below.fine_spread)]
    allowed = 3 * np.sum(np.sqrt(errors), axis=0) + 1e-12 * np.abs(level.fine.mean).max(axis=0) + 1e-300
    varied = np.minimum(below.fine_spread.events, level.fine_spread.events) >= _TESTABLE
    varied |= (below.fine_spread.variance == 0) & (level.fine_spread.variance == 0) & (level.spread.variance == 0)
    return float(np.where(varied, np.abs(gap) / allowed, 0).max() / math.sqrt(1 + math.log(len(gap)) / 4.5))


def level_table(levels: Sequence[Level], quantity: int, skipped: int) -> list[dict[str, Any]]:
    """The moments are those of one quantity; `cost` is that of one sample."""
    return [
        {
            "level": skipped + level.number,
            "samples": level.samples,
            "mean": float(level.mean[quantity]),
            "variance": float(level.spread.variance[quantity]),
            "cost": level.cost,
            "fine_mean": float(level.fine.mean[:, quantity].mean()),
            "fine_variance": float(level.fine_spread.variance[quantity]),
            "kurtosis": float(level.spread.kurtosis[quantity]),
            "check": _inconsistency(levels[k - 1], level) if k else 0.0,
            "error": math.sqrt(level.squared_error[quantity]),
        }
        for k, level in enumerate(levels)
    ]


def warnings(
    levels: Sequence[Level],
    table: list[dict[str, Any]],
    rates: Mapping[str, float | None],
    thorough: bool,
    certain: bool,
) -> list[str]:
    """Unless `thorough`, only those that bear on whether the estimate can be trusted. If the model is `certain`,
    it has no rare events."""
    found = []
    if dropped := sum(level.dropped for level in levels):
        where = ", ".join(f"{level.dropped:,} on level {level.number}" for level in levels if level.dropped)
        found.append(f"{dropped:,} failed samples were dropped ({where}). The error leaves out the bias from that")
    if failing := [str(row["level"]) for row in table if row["check"] > 1]:
        found.append(
            f"the telescoping check fails on level {', '.join(failing)}: the coarse values there do not have the mean "
            "of the fine values one level down, so the estimate is biased"
        )
    if not certain and all(not level.fine_spread.variance.any() for level in levels):
        found.append(
            f"no sample differed from another, in {levels[0].samples:,}. A rarer event than that would be missed"
        )
    if not thorough or len(levels) < 2:
        return found
    if table[-1]["kurtosis"] > _HIGH_KURTOSIS:
        found.append(
            f"the kurtosis is {table[-1]['kurtosis']:.0f} on the finest level: a few samples carry its variance, which "
            "is therefore uncertain. This is typical of a quantity that jumps; smoothing it helps"
        )
    alpha, beta, gamma = rates.values()
    if alpha is not None and alpha < 0.4:
        found.append(f"the corrections hardly shrink (alpha = {alpha:.2f}): the model may not converge")
    if beta is not None and beta < 0.4:
        found.append(f"the variances hardly shrink (beta = {beta:.2f}): do fine and coarse share their noise?")
    elif beta is not None and gamma is not None and beta < gamma - 0.3:
        found.append("the cost grows faster than the variance falls, so the finest levels will take most of the work")
    if table[1]["variance"] > table[1]["fine_variance"] > 0:
        found.append("the first correction varies more than the quantity itself: level 0 is too coarse to help")
    return found
