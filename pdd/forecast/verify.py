"""Scoring an ensemble or a hierarchy that came from elsewhere."""

import dataclasses
import os
from collections.abc import Callable
from contextlib import ExitStack, suppress
from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np

from pdd.forecast import doubts
from pdd.forecast.account import account, quantity
from pdd.forecast.ensemble import ScoreTask, Scoring, blank_scores
from pdd.forecast.inputs.ensembles import Ensemble, open_ensemble
from pdd.forecast.inputs.matching import Pairs, pair
from pdd.forecast.inputs.observations import Observations, read_observations
from pdd.forecast.inputs.settings import ForecastSettings, ObservationSettings
from pdd.forecast.inputs.times import DAY, Times
from pdd.forecast.inputs.values import conversion
from pdd.forecast.inputs.variables import listed
from pdd.forecast.scoring import forecast_data, score_times, times_at_once
from pdd.forecast.skill import mean_scores
from pdd.jobs import Context, Stopwatch
from pdd.results.data import ResultData
from pdd.sampling.launch import launch
from pdd.sampling.pool import WorkerPool
from solvers import checks
from solvers.arrays import Floats, Integers, Mask
from solvers.errors import InputError

Value = TypeVar("Value")
_MOST_GROUPS = 10_000  # stations, or leads, that the summary lists


@dataclass(frozen=True)
class Verification:
    forecast: Any
    reading: ForecastSettings
    observations: ObservationSettings
    scoring: Scoring
    seed: int

    def solve(self, context: Context, finish: Callable[[ResultData], Value]) -> Value:
        def drive(pool: WorkerPool[None]) -> Value:
            watch, seed = Stopwatch(context, pool), checks.seed(self.seed)
            with ExitStack() as stack:
                arrays, details = self._verify(pool, stack)
            summary = {"ranks": pool.size, "seed": seed, "steps": 0, "seconds": watch.read()}
            return finish(forecast_data(arrays, self.scoring, details, **summary))

        return launch(lambda mailbox: None, drive, context.comm, context.journal)

    def _verify(self, pool: WorkerPool[None], stack: ExitStack) -> tuple[dict[str, Floats], dict[str, Any]]:
        settings, warnings = self.observations, list[str]()
        with suppress(OSError, TypeError):
            settings = (
                dataclasses.replace(settings, file=None)
                if os.path.samefile(os.fspath(self.forecast), os.fspath(settings.file))
                else settings
            )
        ensemble = open_ensemble(self.forecast, self.reading, settings, stack)
        observed = _in_units_of(ensemble, self._observations(ensemble, settings, warnings), warnings)
        pairs = pair(ensemble.keys, observed.keys, settings)
        values = observed.values[pairs.observed]
        if np.isnan(values).all():
            raise InputError("observations", "every value at the forecast's times is missing")
        doubts.refuse_observed_members(ensemble, pairs, values)
        scores, missing_members = self._score(pool, ensemble, pairs, values)
        if not (~np.isnan(scores["crps"])).any():
            raise InputError(ensemble.source.name, "every member is missing at the times of the observations")
        doubts.refuse_initial_times(ensemble, observed, settings, pairs, scores["mean"])
        doubts.refuse_inferred_dates(ensemble, observed, settings, pairs, scores["mean"])
        scored = ~np.isnan(scores["mean"])
        times, axis = _time_axis(pairs.times, settings)
        arrays = {"time": times, "observed": values, **scores}
        arrays = arrays if scored.all() else {name: each[scored] for name, each in arrays.items()}
        details = account(ensemble, observed, pairs, scored, missing_members)
        details["warnings"] += [*warnings, *doubts.unit_warnings(arrays)]
        details |= self._groups(ensemble, pairs, scored, arrays)
        details["hierarchy"] = [{"level": k, "samples": count} for k, count in enumerate(ensemble.samples)]
        return arrays, details | axis | {"quantity": quantity(ensemble, observed)}

    def _observations(self, ensemble: Ensemble, settings: ObservationSettings, warnings: list[str]) -> Observations:
        own = ensemble.observations(settings, self.reading)
        if settings.file is None and own is None:
            names = listed([each.name for each in ensemble.source.variables] + ensemble.source.unused)
            advice = "Give them as a second argument, or name their column or variable with observations.variable"
            raise InputError("observations", f"{ensemble.source.name} has none among {names}. {advice}")
        if own is not None and settings.file is None:
            return own
        given = read_observations(settings, self.reading, ensemble.arrays[0].name)
        if own is not None:
            ensemble.source.unused.append(own.name)
            with suppress(InputError):
                both = pair(dataclasses.replace(own.keys, presumed=False), given.keys, settings)
                gaps = np.abs(own.values[both.rows] - given.values[both.observed])
                if (gaps > 0.05 * np.nanstd(given.values)).any():
                    warnings.append(
                        f"'{own.name}' in {own.source.name} differs from {given.source.name}, which is used"
                    )
        return given

    def _score(
        self, pool: WorkerPool[None], ensemble: Ensemble, pairs: Pairs, observed: Floats
    ) -> tuple[dict[str, Floats], int]:
        """In the order of the file. Returns the scores of the pairs, and how many of their members are missing."""
        scores, missing, levels = blank_scores(len(observed), self.scoring), 0, ensemble.levels
        uniforms = np.random.default_rng(self.seed).random((2, len(observed)))
        order, stretch = np.argsort(pairs.rows, kind="stable"), times_at_once(sum(ensemble.samples))
        rows = pairs.rows[order]
        for block in ensemble.blocks():
            first, last = np.searchsorted(rows, [block.start, block.stop])
            arrays = ensemble.read(block) if last > first else []
            for start in range(first, last, stretch):
                part = order[start : min(start + stretch, last)]
                taken = [each[pairs.rows[part] - block.start] for each in arrays]
                missing += sum(int(np.isnan(each).sum()) for each in taken)
                task = ScoreTask(taken[:levels], taken[levels:], observed[part], uniforms[:, part], self.scoring)
                score_times(pool, scores, part, task)
        return scores, missing

    def _groups(self, ensemble: Ensemble, pairs: Pairs, scored: Mask, arrays: dict[str, Floats]) -> dict[str, Any]:
        """The scores of each station and each lead, if there are several. `arrays` gains those of each time."""
        rows, stations, leads, details = pairs.rows[scored], pairs.stations, ensemble.keys.leads, dict[str, Any]()

        def add(name: str, groups: Integers, labels: list[Any]) -> None:
            if len(labels) <= _MOST_GROUPS:
                found = mean_scores(arrays, self.scoring, groups, len(labels))
                details[f"{name}s"] = [{name: label, **row} for label, row in zip(labels, found, strict=True)]

        if stations and np.ptp(stations.codes[rows]):
            distinct, groups = np.unique(stations.codes[rows], return_inverse=True)
            arrays["station"] = 1.0 * groups
            add("station", groups, [stations.names[k] for k in distinct])
        if leads and np.ptp(leads.values[rows]):
            distinct, groups = np.unique(leads.values[rows], return_inverse=True)
            arrays["lead"] = distinct[groups]
            add("lead", groups, distinct.tolist())
        return details | ({"lead_unit": leads.unit} if leads else {})


def _in_units_of(ensemble: Ensemble, observed: Observations, warnings: list[str]) -> Observations:
    units = ensemble.arrays[0].units
    if (found := conversion(observed.units, units)) is None:
        warnings.append(
            f"the forecast is in {units!r} and the observations in {observed.units!r}; they are compared as they are"
        )
    elif found != (1, 0):
        observed.source.notes.append(f"the observations are converted to {units}")
        return dataclasses.replace(observed, values=found[0] * observed.values + found[1])
    return observed


def _time_axis(times: Times, settings: ObservationSettings) -> tuple[Floats, dict[str, Any]]:
    """Dates are counted from the user's start, or else in days from the first."""
    if not times.calendar:
        return times.values, {}
    origin = times.values[0] // DAY * DAY
    with suppress(InputError):
        origin = origin if settings.start is None else times.origin(settings.start)
    unit = settings.unit or "day"
    axis = {"start": times.describe(origin), "unit": unit, "calendar": times.calendar}
    names = [f"mean at {times.describe(times.values[-1])}"]
    return times.since(origin, unit), {"time_axis": axis, "names": names}
