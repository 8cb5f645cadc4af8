"""Scoring an ensemble or a multilevel hierarchy that came from elsewhere.

Rank 0 reads both sources, and pairs each row of the forecast with the observations of its time and station. All ranks
score the pairs. The result's arrays have a row for each pair, in order of time.

A row is one time, station and lead time of a forecast or of the observations. A source is the file or object that
either comes from. A hierarchy has samples on several levels of resolution, and a plain ensemble is one level.
"""

import dataclasses
import os
from collections.abc import Callable
from contextlib import ExitStack, suppress
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeVar

import numpy as np

from pdd.forecast import doubts
from pdd.forecast.account import account, quantity
from pdd.forecast.ensemble import ScoreTask, Scoring, Uniforms, blank_scores
from pdd.forecast.inputs.ensembles import Ensemble, open_ensemble
from pdd.forecast.inputs.matching import Pairs, pair
from pdd.forecast.inputs.observations import Observations, read_observations
from pdd.forecast.inputs.settings import ForecastSettings, ObservationSettings
from pdd.forecast.inputs.times import DAY, Times
from pdd.forecast.inputs.values import UNCHANGED, conversion
from pdd.forecast.inputs.variables import listed
from pdd.forecast.scoring import forecast_data, score_times, times_at_once
from pdd.forecast.skill import mean_scores
from pdd.jobs import Context, Stopwatch
from pdd.results.data import ResultData
from pdd.sampling.launch import launch
from pdd.sampling.pool import WorkerPool
from solvers import checks
from solvers.arrays import Floats, Integers
from solvers.errors import InputError

Value = TypeVar("Value")

# The summary lists no more stations, or leads, than this. A fine grid has a station for every cell.
_MOST_GROUPS = 10_000


class _Findings(NamedTuple):
    """Some of a result's arrays, with a row for each scored pair, and some keys of its summary."""

    arrays: dict[str, Floats]
    details: dict[str, Any]


@dataclass(frozen=True)
class Verification:
    """The job of scoring a forecast from elsewhere. A result's record of its case has these fields as its keys.

    Attributes:
        forecast: A file, an xarray or pandas object, a dictionary of arrays, or one array (times, members).
        reading: How to read the forecast.
        observations: Where the observations are, and how to read them.
        seed: The seed for breaking ties in the PIT, and for drawing members from a hierarchy.
    """

    forecast: Any
    reading: ForecastSettings
    observations: ObservationSettings
    scoring: Scoring
    seed: int

    def solve(self, context: Context, finish: Callable[[ResultData], Value]) -> Value:
        """Score the forecast on all ranks. Call `finish` with the result on rank 0, and return what that returns."""

        def drive(pool: WorkerPool[None]) -> Value:
            watch = Stopwatch(context, pool)
            seed = checks.seed(self.seed)
            with ExitStack() as open_files:
                arrays, details = self._verify(pool, open_files)
            return finish(
                forecast_data(arrays, self.scoring, details, ranks=pool.size, seed=seed, steps=0, seconds=watch.read())
            )

        return launch(lambda mailbox: None, drive, context.comm, context.journal)

    def _verify(self, pool: WorkerPool[None], open_files: ExitStack) -> _Findings:
        """Read, pair and score the forecast and its observations. Refuse them if they seem to have been misread."""
        settings = self.observations
        if _is_same_file(self.forecast, settings.file):
            settings = dataclasses.replace(settings, file=None)
        ensemble = open_ensemble(self.forecast, self.reading, settings, open_files)
        observed, source_warnings = self._read_observations(ensemble, settings)
        observed, conversion_warnings = _in_units(observed, ensemble.arrays[0].units)

        pairs = pair(ensemble.keys, observed.keys, settings)
        paired_values = observed.values[pairs.observed]
        if np.isnan(paired_values).all():
            raise InputError("observations", "every value at the forecast's times is missing")
        doubts.refuse_observed_members(ensemble, pairs, paired_values)

        scores, missing_members = self._score(pool, ensemble, pairs, paired_values)
        if np.isnan(scores["crps"]).all():
            raise InputError(ensemble.source.name, "every member is missing at the times of the observations")
        fit = doubts.Fit(ensemble.keys, observed, settings, pairs, scores["mean"])
        doubts.refuse_initial_times(fit, ensemble.source.name)
        doubts.refuse_inferred_dates(fit)

        times, axis_details = _time_axis(pairs.times, settings)
        arrays = {"time": times, "observed": paired_values, **scores}
        scored = ~np.isnan(scores["mean"])
        if not scored.all():
            arrays = {name: values[scored] for name, values in arrays.items()}

        details = account(ensemble, observed, pairs, scored, missing_members)
        details["warnings"] += source_warnings + conversion_warnings
        details["warnings"] += doubts.unit_warnings(arrays["observed"], arrays["fan"])
        grouped = self._by_station_and_lead(ensemble, pairs, pairs.rows[scored], arrays)
        details |= grouped.details
        details["hierarchy"] = [{"level": level, "samples": count} for level, count in enumerate(ensemble.samples)]
        details |= axis_details
        details["quantity"] = quantity(ensemble, observed)
        return _Findings(arrays | grouped.arrays, details)

    def _read_observations(self, ensemble: Ensemble, settings: ObservationSettings) -> tuple[Observations, list[str]]:
        """Return the observations given separately, or else those in the forecast's source; and any warnings."""
        source = ensemble.source
        embedded = ensemble.observations(settings, self.reading)
        if settings.file is None:
            if embedded is None:
                names = listed([variable.name for variable in source.variables] + source.unused)
                advice = "Give them as a second argument, or name their column or variable with observations.variable"
                raise InputError("observations", f"{source.name} has none among {names}. {advice}")
            return embedded, []
        given = read_observations(settings, self.reading, ensemble.arrays[0].name)
        if embedded is None:
            return given, []
        source.unused.append(embedded.name)
        return given, doubts.copy_warnings(embedded, given, settings)

    def _score(
        self, pool: WorkerPool[None], ensemble: Ensemble, pairs: Pairs, observed: Floats
    ) -> tuple[dict[str, Floats], int]:
        """Return the arrays of `ensemble.score`, with a row for each pair, and the number of their missing members.

        `observed` has the value of each pair. The forecast is read block by block, in the order of its file.
        """
        scores = blank_scores(len(observed), self.scoring)
        uniforms = Uniforms.draw(self.seed, len(observed))
        stretch = times_at_once(sum(ensemble.samples))
        pairs_by_row = np.argsort(pairs.rows, kind="stable")
        sorted_rows = pairs.rows[pairs_by_row]
        missing_members = 0
        for block in ensemble.blocks():
            first, stop = np.searchsorted(sorted_rows, [block.start, block.stop])
            pairs_in_block = pairs_by_row[first:stop]
            if len(pairs_in_block) == 0:
                continue
            block_arrays = ensemble.read(block)
            for start in range(0, len(pairs_in_block), stretch):
                part = pairs_in_block[start : start + stretch]
                rows_in_block = pairs.rows[part] - block.start
                arrays = [values[rows_in_block] for values in block_arrays]
                missing_members += sum(int(np.isnan(values).sum()) for values in arrays)
                fine = arrays[: ensemble.levels]
                coarse = arrays[ensemble.levels :]
                task = ScoreTask(fine, coarse, observed[part], uniforms.part(part), self.scoring)
                score_times(pool, scores, part, task)
        return scores, missing_members

    def _by_station_and_lead(
        self, ensemble: Ensemble, pairs: Pairs, rows: Integers, arrays: dict[str, Floats]
    ) -> _Findings:
        """Return each pair's station and lead, and the mean scores of each station and lead, where there are several.

        `arrays` holds the scores of the scored pairs, and `rows` their rows in the forecast.
        """
        findings = _Findings(arrays={}, details={})

        def list_scores(name: str, groups: Integers, labels: list[Any]) -> None:
            if len(labels) <= _MOST_GROUPS:
                means = mean_scores(arrays, self.scoring, groups, len(labels))
                findings.details[f"{name}s"] = [{name: label, **row} for label, row in zip(labels, means, strict=True)]

        stations = pairs.stations
        if stations and np.ptp(stations.codes[rows]) > 0:
            codes, groups = np.unique(stations.codes[rows], return_inverse=True)
            findings.arrays["station"] = groups.astype(float)
            list_scores("station", groups, [stations.names[code] for code in codes])
        leads = ensemble.keys.leads
        if leads and np.ptp(leads.values[rows]) > 0:
            distinct_leads, groups = np.unique(leads.values[rows], return_inverse=True)
            findings.arrays["lead"] = distinct_leads[groups]
            list_scores("lead", groups, distinct_leads.tolist())
        if leads:
            findings.details["lead_unit"] = leads.unit
        return findings


def _is_same_file(first: Any, second: Any) -> bool:
    """Return whether both are paths, and of the same existing file."""
    try:
        return os.path.samefile(os.fspath(first), os.fspath(second))
    except (OSError, TypeError):
        return False


def _in_units(observed: Observations, units: str) -> tuple[Observations, list[str]]:
    """Return the observations in the forecast's `units`; or as they are, with a warning, if no conversion is known."""
    change = conversion(observed.units, units)
    if change is None:
        mismatch = f"the forecast is in {units!r} and the observations in {observed.units!r}"
        return observed, [f"{mismatch}; they are compared as they are"]
    if change == UNCHANGED:
        return observed, []
    observed.source.notes.append(f"the observations are converted to {units}")
    return dataclasses.replace(observed, values=change.factor * observed.values + change.offset), []


def _time_axis(times: Times, settings: ObservationSettings) -> tuple[Floats, dict[str, Any]]:
    """Return the sorted `times` as plain numbers, and the summary's keys that say what those count.

    Dates are counted in the user's unit from the user's start. The defaults are days, and the first day's midnight.
    """
    if not times.calendar:
        return times.values, {}
    origin = times.values[0] // DAY * DAY
    if settings.start is not None:
        with suppress(InputError):  # the pairing did not need this start, so a fault in it need not end the run
            origin = times.origin(settings.start)
    unit = settings.unit or "day"
    details = {
        "time_axis": {"start": times.describe(origin), "unit": unit, "calendar": times.calendar},
        "names": [f"mean at {times.describe(times.values[-1])}"],
    }
    return times.since(origin, unit), details
