"""The functions that users call. Under MPI, call them on every rank."""

import dataclasses
import os
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np

from pdd.cases.kinds import job_of_case, job_of_problem
from pdd.cases.reading import read_case
from pdd.jobs import Context, Job
from pdd.progress import Lines, Progress
from pdd.results.data import ResultData
from pdd.results.result import Result
from pdd.results.resuming import samples_to_continue
from pdd.sampling.launch import on_leader
from pdd.sampling.world import is_leader
from solvers.errors import InputError

if TYPE_CHECKING:
    from pdd import SDE, Dispersion, Elliptic, Forecast, Model, Points, RandomElliptic, RandomPoisson, RemoteModel

Source: TypeAlias = (
    "Elliptic | RandomElliptic | Points | SDE | Model | RemoteModel | RandomPoisson | Dispersion | Forecast | str"
    " | os.PathLike[str]"
)
Tolerances: TypeAlias = float | Sequence[float] | None
_LARGEST_RECORDED = 10**5
_TOP_KEYS = {name: name for name in ("tolerance", "relative_tolerance", "seed", "probes")} | {
    "subdomains": "domain.subdomains",
    "statistic": "quantity.statistic",
    "level": "quantity.level",
}


def solve(
    problem: Source,
    tolerance: Tolerances = None,
    *,
    relative_tolerance: Tolerances = None,
    overrides: Mapping[str, Any] | None = None,
    comm: Any = None,
    verbose: bool = False,
    continue_from: Result | None = None,
    **options: Any,
) -> Result:
    """Solve a problem, a case file or a bundled example to within `tolerance`.

    For a multilevel problem, `tolerance` may be a list with one for each quantity, and `relative_tolerance` is the
    same as a fraction of each; with both, the looser holds. `continue_from` is an earlier result of the same problem
    and options, whose samples are kept and added to.

    `options` are `seed`, `probes`, `subdomains` and the keys of a case's [method] table; and for a multilevel problem
    `statistic`, which is "mean", "variance", "quantile" or "cvar", and the `level` of the last two, such as 0.95.
    `overrides` sets any other key of a case, as in {"equation.c": -1}.
    `comm` is an mpi4py communicator; the default is all ranks.
    Bad input raises InputError. A tolerance that cannot be met does not: see `Result.converged`.
    """
    context = _context(comm, verbose)
    job, record = _job(problem, _given(tolerance, relative_tolerance) | options, overrides, comm)
    if continue_from is not None:
        if not isinstance(continue_from, Result):
            raise InputError("continue_from", "must be a Result, as pdd.solve or pdd.load(folder) returns")
        earlier = samples_to_continue(continue_from._data, continue_from._case, record)
        context = dataclasses.replace(context, earlier=earlier)
    data = job.solve(context, _finish)
    if data.solution is not None:
        from pdd.decomposition.distributed import lent

        data = lent(data, comm)
    return Result(data, record, is_leader(comm))


def plan(
    problem: Source,
    tolerance: Tolerances = None,
    *,
    relative_tolerance: Tolerances = None,
    overrides: Mapping[str, Any] | None = None,
    comm: Any = None,
    verbose: bool = False,
    **options: Any,
) -> dict[str, Any]:
    """What `solve` would do and cost, from a pilot alone. `seconds` is for one rank."""
    job, _ = _job(problem, _given(tolerance, relative_tolerance) | options, overrides, comm)
    return job.plan(_context(comm, verbose))


def diagnose(
    problem: Source,
    *,
    levels: int | None = None,
    samples: int | None = None,
    overrides: Mapping[str, Any] | None = None,
    comm: Any = None,
    **options: Any,
) -> Result:
    """The convergence test of a multilevel problem, with `samples` on each of its first `levels`.

    The result's summary has the table of `levels`, the fitted `rates` and the `warnings`.
    """
    job, record = _job(problem, options, overrides, comm)
    return Result(job.diagnose(_context(comm, False), _finish, levels, samples), record, is_leader(comm))


def verify(
    forecast: Any,
    observations: Any = None,
    *,
    variable: str | None = None,
    member_columns: str | Sequence[str] = (),
    time_column: str | None = None,
    station_column: str | None = None,
    lead_column: str | None = None,
    lead_unit: str | None = None,
    times: str | None = None,
    members: int = 1024,
    bins: int = 10,
    quantiles: Sequence[float] = (),
    thresholds: Sequence[float] = (),
    seed: int = 0,
    comm: Any = None,
) -> Result:
    """Score a forecast from elsewhere against observations.

    `forecast` is a NetCDF, CSV, NPZ or HDF5 file; an xarray DataArray or Dataset; a pandas table; an array (times,
    members); or a dictionary with that as "ensemble", or with a hierarchy as "fine_0", "fine_1", "coarse_1", ..., and
    optionally "time", "station" and "lead". `observations` are a file, an xarray or pandas object, a pair (times,
    values), the values alone, or a dictionary with the keys of a case's [observations] table; leave them out if the
    forecast holds them. The summary's `read` says how both were understood.

    `variable` chooses among several. `member_columns` and the three other columns name what is not recognised, be it a
    column or a dimension. `lead_unit` is that of lead times that state none. `times` is "initial" if the forecast's
    times are those of its start, and "valid" if not. The rest are as for `Forecast`.
    """
    from pdd.forecast.ensemble import Scoring
    from pdd.forecast.inputs.settings import ForecastSettings, ObservationSettings
    from pdd.forecast.verify import Verification

    settings = ForecastSettings(variable, member_columns, time_column, station_column, lead_column, lead_unit, times)
    scoring, context = Scoring(members, bins, quantiles, thresholds), _context(comm, False)
    job = Verification(forecast, settings, ObservationSettings.of(observations), scoring, seed)
    result = Result(job.solve(context, _finish), _plain(job), is_leader(comm))
    for warning in result.summary["warnings"] * is_leader(comm):
        context.progress.warn(warning)
    return result


def _context(comm: Any, verbose: bool) -> Context:
    return Context(comm, Lines() if verbose else Progress())


def _given(tolerance: Tolerances, relative_tolerance: Tolerances) -> dict[str, Any]:
    named = {"tolerance": tolerance, "relative_tolerance": relative_tolerance}
    return {name: each for name, each in named.items() if each is not None}


def _job(
    problem: Source, options: dict[str, Any], overrides: Mapping[str, Any] | None, comm: Any
) -> tuple[Job, dict[str, Any]]:
    """With the record of it that a result keeps."""
    for name, meant in ((name, key) for name in options for key in _TOP_KEYS if key != name and key.startswith(name)):
        raise InputError(name, f"is no option; did you mean '{meant}'?")
    if isinstance(problem, str | os.PathLike):
        keys = {_TOP_KEYS.get(name, f"method.{name}"): _plain(value) for name, value in options.items()}
        case = on_leader(lambda: read_case(problem, {**_plain(overrides or {}), **keys}), comm)
        return job_of_case(case), case.record
    if overrides:
        raise InputError("overrides", "apply to case files; change the problem itself, with dataclasses.replace")
    return job_of_problem(problem, options), _plain({"problem": problem, **options})


def _finish(data: ResultData) -> ResultData:
    if data.solution is None:
        return data
    from pdd.decomposition.distributed import outlasting  # the finite elements are slow to import

    return outlasting(data)


def _plain(value: Any) -> Any:
    """As a case file would hold it. A function is known by its name only."""
    if dataclasses.is_dataclass(value):
        return {each.name: _plain(getattr(value, each.name)) for each in dataclasses.fields(value)}
    if isinstance(value, Mapping) and not hasattr(value, "coords"):
        return {key: _plain(each) for key, each in value.items()}
    if isinstance(value, np.ndarray) and value.size > _LARGEST_RECORDED:
        return f"<array {value.shape}>"
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    if type(value).__module__.startswith(("xarray", "pandas")):
        return f"<{type(value).__name__}>"
    if isinstance(value, np.ndarray | np.generic):
        return _plain(value.tolist())
    if isinstance(value, list | tuple):
        return [_plain(each) for each in value]
    return value if isinstance(value, int | float | str | None) else f"<{getattr(value, '__qualname__', value)}>"
