"""From an estimate to the summary and the arrays of a result."""

import numpy as np

from pdd.jobs import Stopwatch
from pdd.multilevel import diagnostics
from pdd.multilevel.errors.rates import cost_rate, mean_rate, variance_rate
from pdd.multilevel.estimators.base import Estimate
from pdd.multilevel.settings import MultilevelMethod
from pdd.multilevel.statistics import LevelStatistics
from pdd.results.data import ResultData
from pdd.results.summary import Summary
from solvers.arrays import Floats

_EXAMPLES = 30, 300, 2000  # for a histogram: too few, enough, and the most
_EXAMPLE_SHARE, _EXAMPLE_STEPS = 0.02, 1e5  # of the run's steps; and for a compiled model, these in any case
_BIAS_SHARE = 0.95  # of the error; a design that the budget can pay for leaves less
_ALL_BIAS = "nearly all of the error is the bias of levels that are too coarse; raise method.budget to reach finer ones"


def result_data(
    kind: str,
    seed: int,
    method: MultilevelMethod | None,
    statistics: LevelStatistics,
    found: Estimate,
    watch: Stopwatch,
) -> ResultData:
    """With no `method`, of a diagnosis. The error and the tolerance are those of the quantity that is worst off."""
    sampler, levels, tolerances = statistics.sampler, found.levels, found.tolerances
    report, shown = sampler.report(found.values, found.errors, levels[0].number), slice(sampler.reported)
    worst = int((found.errors if tolerances is None else found.errors / np.maximum(tolerances, 1e-150)).argmax())
    converged = tolerances is None or bool((found.errors <= tolerances).all())
    tabled = 0 if report.names else worst
    rates, rate_errors = _rates(statistics, tabled)
    table, certain = (
        diagnostics.level_table(levels, tabled, sampler.skipped),
        np.isfinite(statistics.extremes.ranges).all(),
    )
    reason = _reason(statistics, found) if method and method.estimator != "mc" else None
    details = {
        "names": list(report.names),
        "errors": found.errors[shown].tolist(),
        **({} if tolerances is None else {"tolerances": tolerances[shown].tolist()}),
        "bias": float(found.bias.max()),
        "levels": table,
        "rates": rates,
        "rate_errors": rate_errors,
        "method": {
            "estimator": method.estimator if method else "diagnosis",
            "refinement": sampler.refinement,
            **({"reason": reason} if reason else {}),
        },
        "dropped": sum(level.dropped for level in levels),
        "warnings": [
            *diagnostics.warnings(levels, table, rates, not method and not sampler.independent, bool(certain)),
            *found.warnings,
            *report.warnings,
            *([_ALL_BIAS] if method and _cut_short(method, found, worst) else []),
            *([reason] if reason and _uncoupled(statistics, found) else []),
        ],
        **({"measured_cost": statistics.measured} if statistics.measured else {}),
        **report.details,
    }
    arrays = report.arrays | {
        "level_means": np.array([level.mean for level in levels]),
        "level_variances": np.array([level.spread.variance for level in levels]),
    }
    if method:
        arrays |= sampler.arrays_from_sums([level.sums for level in levels])
        arrays |= statistics.to_arrays() | _examples(method, statistics, found)
    cause = found.cause or "the given samples are too few; raise method.samples"
    if found.at_fault is not None:
        cause = f"{report.names[found.at_fault] if found.at_fault < len(report.names) else 'the field'} {cause}"
    summary = Summary(
        kind=kind,
        ranks=statistics.ranks,
        converged=converged,
        estimate=found.values[shown].tolist(),
        error=float(found.errors[worst]),
        tolerance=None if tolerances is None else float(tolerances[worst]),
        seed=seed,
        steps=round(statistics.steps),
        seconds=watch.read(),
        cause=None if converged else cause,
        details=details,
    )
    return ResultData(summary, arrays=arrays)


def _rates(statistics: LevelStatistics, quantity: int) -> list[dict[str, float | None]]:
    """And their standard errors."""
    corrections, sizes = (
        statistics.levels[statistics.lowest + 1 :],
        (statistics.sampler.refinement, statistics.quantities),
    )
    fitted = {
        "alpha": mean_rate(corrections, [each.squared_error**0.5 for each in corrections], *sizes).reported(quantity),
        "beta": variance_rate(corrections, *sizes).reported(quantity),
        "gamma": cost_rate(corrections, sizes[0]).reported(0),
    }
    return [{name: pair[k] for name, pair in fitted.items()} for k in (0, 1)]


def _cut_short(method: MultilevelMethod, found: Estimate, quantity: int) -> bool:
    """Whether a budget, with no tolerance to fail, ran out on levels that are too coarse to say much."""
    if not method.budget or method.levels or found.tolerances is not None:
        return False
    return bool(found.bias[quantity] > _BIAS_SHARE * found.errors[quantity])


def _uncoupled(statistics: LevelStatistics, found: Estimate) -> bool:
    """Whether the estimate is of a single level, and even the finest fine and coarse samples are hardly alike,
    though they were meant to be."""
    finest = statistics.levels[-1]
    apart = bool((finest.spread.variance > finest.fine_spread.variance / 2).any())
    return len(found.levels) == 1 and apart and not statistics.sampler.independent


def _reason(statistics: LevelStatistics, found: Estimate) -> str | None:
    """Why the estimate does not start on level 0."""
    if not (first := statistics.sampler.skipped + found.levels[0].number):
        return None
    if statistics.sampler.independent and len(found.levels) == 1:
        return f"the levels' samples are independent, so level {first} gives the estimate, and coarser ones its bias"
    if _uncoupled(statistics, found):
        return (
            f"fine and coarse samples do not stay together, as in chaos, so this is plain Monte Carlo on a single "
            f"level, {first}, whose bias is extrapolated from coarser ones"
        )
    fault = "are unstable" if 0 < found.levels[0].number == statistics.lowest else "would cost more than they save"
    return f"the levels below {first} {fault}, and are left out"


def _examples(method: MultilevelMethod, statistics: LevelStatistics, found: Estimate) -> dict[str, Floats]:
    """On the finest level that has enough at a small cost. A user's model is not called beyond a size that was set."""
    sampler, steps = statistics.sampler, _EXAMPLE_SHARE * statistics.steps
    if sampler.black_box and (method.budget or method.samples):
        return {}
    steps = steps if sampler.black_box else max(steps, _EXAMPLE_STEPS)
    counts = {level.number: int(steps / level.cost) for level in found.levels}
    number = max((k for k, count in counts.items() if count >= _EXAMPLES[1]), default=min(counts))
    values = statistics.examples(number, min(counts[number], _EXAMPLES[2])) if counts[number] > _EXAMPLES[0] else None
    return {} if values is None or not len(values) else {"examples": values}
