"""One ensemble from a hierarchy, by the multilevel quantile function, and its scores at each time."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from solvers import checks
from solvers.arrays import Floats
from solvers.errors import InputError

INTERVALS = (0.5, 0.9)  # central, for coverage, sharpness and the fan chart
BOUNDS = sorted({0.5, *(round(0.5 + side * each / 2, 6) for each in INTERVALS for side in (-1, 1))})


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

    `first` is the number of the first of these times. A hierarchy of one level is an ensemble as it stands.
    """

    first: int
    fine: list[Floats]
    coarse: list[Floats]
    observed: Floats
    scoring: Scoring
    seed: int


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


def score(_: object, task: ScoreTask) -> dict[str, Floats]:
    """Arrays with a row for each time. Where the observation is missing, so are the scores that need it."""
    import scoringrules

    scoring, observed = task.scoring, task.observed
    shift, spread = np.random.default_rng([task.seed, task.first]).random((2, len(observed)))
    finest = np.sort(task.fine[-1], axis=1)
    # Evenly spaced uniforms, with one random shift for each time, keep the mean and add next to no noise.
    ensemble = (
        members(task.fine, task.coarse, (np.arange(scoring.members) + shift[:, None]) / scoring.members)
        if task.coarse
        else finest
    )
    differences = [task.fine[0], *(fine - coarse for fine, coarse in zip(task.fine[1:], task.coarse, strict=True))]
    below = np.array([(ensemble <= each).mean(axis=1) for each in scoring.thresholds]).reshape(-1, len(observed)).T
    scores = {
        "mean": ensemble.mean(axis=1),
        "multilevel_mean": np.sum([each.mean(axis=1) for each in differences], axis=0),
        "standard_error": np.sqrt(np.sum([each.var(axis=1, ddof=1) / each.shape[1] for each in differences], axis=0)),
        "fan": np.quantile(ensemble, BOUNDS, axis=1).T,
        "quantiles": np.quantile(ensemble, scoring.quantiles, axis=1).T,
        "cdf": below,
        "exceedance": 1 - below,
    }
    for suffix, each in (("", ensemble), ("_finest", finest)):
        scores[f"pit{suffix}"] = transform(each, observed, spread)
        scores[f"crps{suffix}"] = scoringrules.crps_ensemble(
            observed, each, sorted_ensemble=True, estimator="qd", backend="numpy"
        )
    return scores


def blank_scores(times: int, scoring: Scoring) -> dict[str, Floats]:
    """Room for what `score` returns."""
    sample = score(None, ScoreTask(0, [np.zeros((1, 2))], [], np.zeros(1), scoring, 0))
    return {name: np.zeros((times, *each.shape[1:])) for name, each in sample.items()}
