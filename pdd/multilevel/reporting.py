"""From an estimate to the summary and the arrays of a result. docs/results.md describes their keys.

Wherever a `method` is None, the result is that of a diagnosis.

A *quantity* is one of the values that are estimated, and is given by its index. A *correction* is a level's fine
value less its coarse value, from the same noise. A level is *stable* if its samples stay finite. A *report* is the
model's own part of the result. Costs and budgets are counted in *steps*.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from pdd.jobs import Stopwatch
from pdd.multilevel import diagnostics
from pdd.multilevel.errors.rates import ReportedRate, cost_rate, mean_rate, variance_rate
from pdd.multilevel.estimators.base import Estimate
from pdd.multilevel.settings import MultilevelMethod
from pdd.multilevel.statistics import LevelStatistics
from pdd.results.data import ResultData
from pdd.results.summary import Summary
from solvers.arrays import Floats
from solvers.models.sampler import Report
from solvers.models.statistics.floors import TINY_ERROR

_ALL_BIAS = "nearly all of the error is the bias of levels that are too coarse; raise method.budget to reach finer ones"


@dataclass(frozen=True)
class _Reporting:
    """What a result remarks on, and the samples that it keeps for a histogram. The values were chosen by trial."""

    # A budget was too small if the bias is over this share of the error. A design that it can pay for leaves less.
    bias_share: float = 0.95
    # Fine and coarse samples are hardly alike if their difference has over this share of the variance of either.
    uncoupled_share: float = 0.5
    # The histogram's samples may cost this share of the run, and for a compiled model so many steps in any case.
    example_share: float = 0.02
    example_steps: float = 1e5
    # These are too few samples for a histogram, enough, and the most.
    too_few_examples: int = 30
    enough_examples: int = 300
    most_examples: int = 2000


_REPORTING = _Reporting()


def result_data(
    kind: str,
    seed: int,
    method: MultilevelMethod | None,
    statistics: LevelStatistics,
    estimate: Estimate,
    watch: Stopwatch,
) -> ResultData:
    """Return the result. The summary's one error and one tolerance are those of the quantity that is worst off."""
    sampler = statistics.sampler
    tolerances = estimate.tolerances
    report = sampler.report(estimate.values, estimate.errors, estimate.levels[0].number)
    details = _details(method, statistics, estimate, report)
    arrays = _arrays(method, statistics, estimate, report)
    worst = _worst(estimate)
    converged = tolerances is None or bool((estimate.errors <= tolerances).all())
    summary = Summary(
        kind=kind,
        ranks=statistics.ranks,
        converged=converged,
        estimate=estimate.values[: sampler.reported].tolist(),
        error=float(estimate.errors[worst]),
        tolerance=None if tolerances is None else float(tolerances[worst]),
        seed=seed,
        steps=round(statistics.steps),
        seconds=watch.read(),
        cause=None if converged else _cause(estimate, report),
        details=details,
    )
    return ResultData(summary, arrays=arrays)


def _worst(estimate: Estimate) -> int:
    """Return the quantity with the largest error, in units of its tolerance if it has one."""
    if estimate.tolerances is None:
        return int(estimate.errors.argmax())
    return int((estimate.errors / np.maximum(estimate.tolerances, TINY_ERROR)).argmax())


def _cause(estimate: Estimate, report: Report) -> str:
    """Say why a tolerance was missed. Quantities beyond those that the `report` names make up a field."""
    cause = estimate.cause or "the given samples are too few; raise method.samples"
    if estimate.at_fault is None:
        return cause
    name = report.names[estimate.at_fault] if estimate.at_fault < len(report.names) else "the field"
    return f"{name} {cause}"


def _details(
    method: MultilevelMethod | None, statistics: LevelStatistics, estimate: Estimate, report: Report
) -> dict[str, Any]:
    """Return the summary's multilevel keys. The table is of the first named quantity, or else of the worst."""
    sampler = statistics.sampler
    tabled = 0 if report.names else _worst(estimate)
    table = diagnostics.level_table(estimate.levels, tabled, sampler.skipped)
    fitted = _rates(statistics, tabled)
    rates = {name: rate.value for name, rate in fitted.items()}

    described = {"estimator": method.estimator if method else "diagnosis", "refinement": sampler.refinement}
    reason = None
    if method and method.estimator != "mc":
        reason = _reason_for_first_level(statistics, estimate)
    if reason:
        described["reason"] = reason

    bounded = bool(np.isfinite(statistics.extremes.ranges).all())
    warnings = diagnostics.warnings_on_the_estimate(estimate.levels, table, bounded)
    if method is None and not sampler.independent:
        warnings += diagnostics.warnings_on_the_levels(table, rates)
    warnings += estimate.warnings
    warnings += report.warnings
    if method and _budget_left_only_bias(method, estimate):
        warnings.append(_ALL_BIAS)
    if reason and _uncoupled(statistics, estimate):
        warnings.append(reason)

    details: dict[str, Any] = {"names": list(report.names), "errors": estimate.errors[: sampler.reported].tolist()}
    if estimate.tolerances is not None:
        details["tolerances"] = estimate.tolerances[: sampler.reported].tolist()
    details |= {
        "bias": float(estimate.bias.max()),
        "levels": table,
        "rates": rates,
        "rate_errors": {name: rate.error for name, rate in fitted.items()},
        "method": described,
        "dropped": sum(level.dropped for level in estimate.levels),
        "warnings": warnings,
    }
    if statistics.measured:
        details["measured_cost"] = statistics.measured
    return details | report.details


def _rates(statistics: LevelStatistics, quantity: int) -> dict[str, ReportedRate]:
    """Return the rates at which the means and the variances of a quantity's corrections fall, and their costs grow."""
    corrections = statistics.stable_corrections
    refinement = statistics.sampler.refinement
    errors = [level.squared_error**0.5 for level in corrections]
    return {
        "alpha": mean_rate(corrections, errors, refinement, statistics.quantities).reported(quantity),
        "beta": variance_rate(corrections, refinement, statistics.quantities).reported(quantity),
        "gamma": cost_rate(corrections, refinement).reported(0),
    }


def _budget_left_only_bias(method: MultilevelMethod, estimate: Estimate) -> bool:
    """Return whether a budget, with no tolerance to fail, ran out on levels that are too coarse to say much."""
    if not method.budget or method.levels or estimate.tolerances is not None:
        return False
    worst = _worst(estimate)
    return bool(estimate.bias[worst] > _REPORTING.bias_share * estimate.errors[worst])


def _uncoupled(statistics: LevelStatistics, estimate: Estimate) -> bool:
    """Return whether the estimate is of one level, and the finest level's fine and coarse values drift apart.

    It is False for a sampler whose fine and coarse values are independent by design.
    """
    if len(estimate.levels) > 1 or statistics.sampler.independent:
        return False
    finest = statistics.levels[-1]
    return bool((finest.spread.variance > _REPORTING.uncoupled_share * finest.fine_spread.variance).any())


def _reason_for_first_level(statistics: LevelStatistics, estimate: Estimate) -> str | None:
    """Say why the estimate does not start on the model's level 0, or return None if it does."""
    number = estimate.levels[0].number
    first = statistics.sampler.skipped + number
    if first == 0:
        return None
    if statistics.sampler.independent and len(estimate.levels) == 1:
        return f"the levels' samples are independent, so level {first} gives the estimate, and coarser ones its bias"
    if _uncoupled(statistics, estimate):
        return (
            f"fine and coarse samples do not stay together, as in chaos, so this is plain Monte Carlo on a single "
            f"level, {first}, whose bias is extrapolated from coarser ones"
        )
    if number > 0 and number == statistics.lowest:
        return f"the levels below {first} are unstable, and are left out"
    return f"the levels below {first} would cost more than they save, and are left out"


def _arrays(
    method: MultilevelMethod | None, statistics: LevelStatistics, estimate: Estimate, report: Report
) -> dict[str, Floats]:
    """Return the arrays of the result. "level_means" and "level_variances" are (levels, quantities).

    Unless this is a diagnosis, they include those from which a later run can continue.
    """
    arrays = report.arrays | {
        "level_means": np.array([level.mean for level in estimate.levels]),
        "level_variances": np.array([level.spread.variance for level in estimate.levels]),
    }
    if method is None:
        return arrays
    arrays |= statistics.sampler.arrays_from_sums([level.sums for level in estimate.levels])
    arrays |= statistics.to_arrays()
    examples = _examples(method, statistics, estimate)
    if examples is not None and len(examples):
        arrays["examples"] = examples
    return arrays


def _examples(method: MultilevelMethod, statistics: LevelStatistics, estimate: Estimate) -> Floats | None:
    """Return samples for a histogram, from the finest level that gives enough at a small cost; or None."""
    steps = _REPORTING.example_share * statistics.steps
    if not statistics.sampler.black_box:
        steps = max(steps, _REPORTING.example_steps)
    elif method.budget or method.samples:
        return None  # a user's model is not called more often than the user has said
    affordable = {level.number: int(steps / level.cost) for level in estimate.levels}
    with_enough = [number for number, count in affordable.items() if count >= _REPORTING.enough_examples]
    number = max(with_enough, default=min(affordable))
    if affordable[number] <= _REPORTING.too_few_examples:
        return None
    return statistics.examples(number, min(affordable[number], _REPORTING.most_examples))
