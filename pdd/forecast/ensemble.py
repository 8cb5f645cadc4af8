"""One ensemble from a hierarchy, by the multilevel quantile function, and its scores at each time."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from pdd.forecast.rules import scoring_rules
from solvers import checks
from solvers.arrays import Floats, Integers
from solvers.errors import InputError

INTERVALS = (0.5, 0.9)  # central, for coverage, sharpness and the fan chart
BOUNDS = sorted({0.5, *(round(0.5 + side * each / 2, 6) for each in INTERVALS for side in (-1, 1))})
ADDED_SCORES = ("fair_crps", "fair_crps_finest", "calibrated_coverage")  # which checkpoints before format 3 lack


@dataclass(frozen=True)
class Scoring:
    """How to make and score the ensemble. `quantiles` and `thresholds` are reported for every time."""

    members: int = 1024
    bins: int = 10
    quantiles: Sequence[float] = ()
    thresholds: Sequence[float] = ()

    def __post_init__(self) -> None:
        checks.whole("forecast.members", self.members, 2, 10**6)
        checks.whole("forecast.bins", self.bins, 2, 1000)
        for name in ("quantiles", "thresholds"):
            if not checks.is_list(getattr(self, name)):
                raise InputError(f"forecast.{name}", "must be a list of numbers")
            object.__setattr__(self, name, [checks.finite(f"forecast.{name}", each) for each in getattr(self, name)])
        if not all(0 <= each <= 1 for each in self.quantiles):
            raise InputError("forecast.quantiles", "must lie between 0 and 1")


@dataclass(frozen=True)
class ScoreTask:
    """Some times of a hierarchy: `fine` on every level and `coarse` from level 1 on, each (times, samples).

    A missing sample is NaN. A hierarchy of one level is an ensemble as it stands. `uniforms` (2, times) shift the
    members' quantiles, and spread the PIT over its ties.
    """

    fine: list[Floats]
    coarse: list[Floats]
    observed: Floats
    uniforms: Floats
    scoring: Scoring

    def part(self, rows: slice | Integers) -> "ScoreTask":
        fine, coarse = ([each[rows] for each in arrays] for arrays in (self.fine, self.coarse))
        return ScoreTask(fine, coarse, self.observed[rows], self.uniforms[:, rows], self.scoring)


def members(fine: Sequence[Floats], coarse: Sequence[Floats], uniforms: Floats) -> Floats:
    """F_0[N_0 u] + sum_l (F_l[N_l u] - C_l[N_l u]) at `uniforms` (times, members), each level sorted on its own.

    That need not increase with u, so the members are sorted too.
    """
    total = np.zeros(uniforms.shape)
    for level, values in enumerate(fine):
        ordered = np.sort(values, axis=1) - (np.sort(coarse[level - 1], axis=1) if level else 0)
        total += np.take_along_axis(
            ordered, np.minimum(uniforms * values.shape[1], values.shape[1] - 1).astype(int), axis=1
        )
    return np.sort(total, axis=1)


def transform(ensemble: Floats, observed: Floats, uniforms: Floats) -> Floats:
    """The PIT, spread evenly over the observation's rank and its ties, so that it is uniform for any ensemble size."""
    below, ties = (ensemble < observed[:, None]).sum(axis=1), (ensemble == observed[:, None]).sum(axis=1)
    return np.where(np.isnan(observed), np.nan, (below + uniforms * (ties + 1)) / (ensemble.shape[1] + 1))


def _between(low: Floats, high: Floats, share: float) -> Floats:
    """Exactly `low` where the two are equal, as when it does not rain."""
    return low + share * (high - low)


def _quantiles(ordered: Floats, levels: Sequence[float]) -> Floats:
    """(times, levels), interpolated linearly between the sorted members."""
    last, found = ordered.shape[1] - 1, np.empty((len(ordered), len(levels)))
    for k, level in enumerate(levels):
        share, place = math.modf(last * level)
        found[:, k] = _between(ordered[:, int(place)], ordered[:, min(int(place) + 1, last)], share)
    return found


def calibrated_coverage(ordered: Floats, observed: Floats) -> Floats:
    """(times, intervals): the chance that each band holds the observation, if that is like one more member.

    Then any of the M + 1 values could have been the observation, so this is the share of them that lie in the band of
    the M others. It holds for any distribution, ties included, and is near interval (M - 1) / (M + 1).
    """
    pooled, size = np.sort(np.column_stack([ordered, observed]), axis=1), ordered.shape[1]
    outside = np.zeros((len(pooled), len(INTERVALS)))
    for k, interval in enumerate(INTERVALS):
        share, whole = math.modf((size - 1) * (1 - interval) / 2)
        place = int(whole)
        for values in (pooled[:, : place + 3], -pooled[:, : -place - 4 : -1]):  # below the band, and above it
            following = values[:, min(place + 2, size)]
            outside[:, k] += (values[:, : place + 1] < _between(values[:, place + 1], following, share)[:, None]).sum(
                axis=1
            )
            outside[:, k] += values[:, place + 1] < _between(values[:, place], following, share)
    return np.where(np.isnan(observed)[:, None], np.nan, 1 - outside / (size + 1))


def score(_: object, task: ScoreTask) -> dict[str, Floats]:
    """Arrays with a row for each time. Where the observation is missing, so are the scores that need it; and all are
    where a level has no sample. A fine value counts only with its coarse one."""
    gaps = [
        np.isnan(task.fine[0]),
        *(np.isnan(f) | np.isnan(c) for f, c in zip(task.fine[1:], task.coarse, strict=True)),
    ]
    if not any(each.any() for each in gaps):
        return _score_whole(task)
    orders = [np.argsort(each, axis=1, kind="stable") for each in gaps]  # which put the missing ones last
    sizes, groups = np.unique([(~each).sum(axis=1) for each in gaps], axis=1, return_inverse=True)
    scores = blank_scores(len(task.observed), task.scoring)
    for group in np.flatnonzero(sizes.all(axis=0)):
        rows = np.flatnonzero(groups.ravel() == group)
        kept, part = [order[rows, :size] for order, size in zip(orders, sizes[:, group], strict=True)], task.part(rows)
        fine = [np.take_along_axis(each, places, 1) for each, places in zip(part.fine, kept, strict=True)]
        coarse = [np.take_along_axis(each, places, 1) for each, places in zip(part.coarse, kept[1:], strict=True)]
        for name, values in _score_whole(ScoreTask(fine, coarse, part.observed, part.uniforms, part.scoring)).items():
            scores[name][rows] = values
    return scores


def _score_whole(task: ScoreTask) -> dict[str, Floats]:
    scoring, observed, (shift, spread) = task.scoring, task.observed, task.uniforms
    ensemble = finest = np.sort(task.fine[-1], axis=1)
    if task.coarse:
        # Evenly spaced uniforms, with one random shift for each time, keep the mean and add next to no noise.
        ensemble = members(task.fine, task.coarse, (np.arange(scoring.members) + shift[:, None]) / scoring.members)
    differences = [task.fine[0], *(fine - coarse for fine, coarse in zip(task.fine[1:], task.coarse, strict=True))]
    squares = [each.var(axis=1) / (each.shape[1] - 1 or np.nan) for each in differences]
    below = np.array([(ensemble <= each).mean(axis=1) for each in scoring.thresholds]).reshape(-1, len(observed)).T
    own = _against(observed, ensemble, spread)
    alone = _against(observed, finest, spread) if task.coarse else own
    return {
        "mean": ensemble.mean(axis=1),
        "multilevel_mean": np.sum([each.mean(axis=1) for each in differences], axis=0),
        "standard_error": np.sqrt(np.sum(squares, axis=0)),
        "fan": _quantiles(ensemble, BOUNDS),
        "quantiles": _quantiles(ensemble, scoring.quantiles),
        "cdf": below,
        "exceedance": 1 - below,
        **own,
        **{f"{name}_finest": values for name, values in alone.items()},
        "calibrated_coverage": calibrated_coverage(ensemble, observed),
    }


def _against(observed: Floats, ordered: Floats, uniforms: Floats) -> dict[str, Floats]:
    """The CRPS is mean |x - y| - sum |x - x'| / (2 M^2). The fair one has M (M - 1) there, and needs two members."""
    errors = ordered - observed[:, None]  # so that no digit is lost to a large common part

    def crps(estimator: str) -> Floats:
        return scoring_rules().crps_ensemble(
            0 * observed, errors, sorted_ensemble=True, estimator=estimator, backend="numpy"
        )

    fair = crps("pwm") if ordered.shape[1] > 1 else np.full(len(observed), np.nan)
    return {"pit": transform(ordered, observed, uniforms), "crps": crps("qd"), "fair_crps": fair}


def blank_scores(times: int, scoring: Scoring) -> dict[str, Floats]:
    """Room for what `score` returns."""
    sample = _score_whole(ScoreTask([np.zeros((1, 2))], [], np.zeros(1), np.zeros((2, 1)), scoring))
    return {name: np.full((times, *each.shape[1:]), np.nan) for name, each in sample.items()}
