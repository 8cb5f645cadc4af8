"""The functions that users call. Under MPI, call them on every rank."""

import dataclasses
import os
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, TypeAlias, Unpack

import numpy as np

from pdd.cases.kinds import job_of_case, job_of_problem
from pdd.cases.reading import read_case
from pdd.jobs import Context, Job
from pdd.options import DiagnosisOptions, SolveOptions, spelled_out
from pdd.progress import Lines, Progress
from pdd.results.data import ResultData
from pdd.results.files.resuming import samples_to_continue
from pdd.results.result import Result
from pdd.sampling.launch import on_leader
from pdd.sampling.ranks.world import is_leader
from solvers.errors import InputError

if TYPE_CHECKING:
    from pdd.forecast.problem import Forecast
    from pdd.multilevel.remote import RemoteModel
    from solvers.models.custom import Model
    from solvers.models.dispersion.layer import Dispersion
    from solvers.models.random_poisson.sampler import RandomPoisson
    from solvers.models.sde.problem import SDE
    from solvers.problems.elliptic import Elliptic
    from solvers.problems.points import Points
    from solvers.problems.random.equation import RandomElliptic

Problem: TypeAlias = (
    "Elliptic | RandomElliptic | Points | SDE | Model | RemoteModel | RandomPoisson | Dispersion | Forecast | str"
    " | os.PathLike[str]"
)
Tolerances: TypeAlias = float | Sequence[float] | None

# A result records its problem as JSON. An array with more entries than this, megabytes of text, is noted by its shape.
_LARGEST_RECORDED_ARRAY = 10**5
# The key in a case file for each option. Any other option has its key in the table [method].
_CASE_KEYS = {
    "tolerance": "tolerance",
    "relative_tolerance": "relative_tolerance",
    "seed": "seed",
    "probes": "probes",
    "subdomains": "domain.subdomains",
    "statistic": "quantity.statistic",
    "level": "quantity.level",
}


@spelled_out(SolveOptions)
def solve(
    problem: Problem,
    tolerance: Tolerances = None,
    *,
    relative_tolerance: Tolerances = None,
    overrides: Mapping[str, Any] | None = None,
    comm: Any = None,
    verbose: bool = False,
    continue_from: Result | None = None,
    **options: Unpack[SolveOptions],
) -> Result:
    """Solve a problem to within a tolerance. Under MPI, call it on every rank; each gets the same result.

    Bad input raises `InputError`. A tolerance that cannot be met raises nothing, so check `Result.converged`.
    Every kind but `Elliptic` and `Forecast` is multilevel. A keyword that is left out keeps a case's own value.

    Args:
        problem: A problem such as `Elliptic` or `SDE`, the path of a case file, or the name of a bundled example.
        tolerance: For `Elliptic`, the largest error anywhere. For a multilevel problem, the root-mean-square error of
            each quantity: one number, or a list with one for each.
        relative_tolerance: Multilevel: that error as a fraction of each quantity. Of two tolerances the looser holds.
        overrides: Any keys of a case, as in {"equation.c": -1}.
        comm: An mpi4py communicator. The default is all ranks.
        verbose: Whether to print the progress.
        continue_from: Multilevel: an earlier result of the same problem, whose samples are kept and added to.
        seed: The seed of the random numbers. It fixes every bit of the answer, on any number of ranks.
        probes: The points at which `Result.estimate` gives u.
        refinement: Multilevel: the ratio of the resolutions of two levels in a row.
        drop_failed: Multilevel: whether to drop samples that are not finite, which can bias the answer.
        subdomains: Elliptic: the number of subdomains, in all or along each axis. By default the problem decides.
        control: Elliptic: how the values on the interfaces are found. The default is "residual", by random walks,
            wherever those can serve, and else "direct". "pathwise" and "none" are the published methods.
        walks: Elliptic: whether walks stop at the edge of their "patch" of subdomains, or are "free".
        nodes_per_interface: Elliptic: the number of nodes on each interface. By default the tolerance decides.
        nodal_tolerance: Elliptic: in place of `tolerance`, the error at each interface node.
        schedule: For "pathwise": your own nodal tolerances, the largest first.
        approximation: For "pathwise": an expression to use as the first control variate.
        statistic: Multilevel: what is wanted of each quantity. "cvar" is the mean beyond a quantile.
        level: The probability level of a quantile or a CVaR, such as 0.95.
        estimator: Multilevel: "mlmc"; "mlqmc", with Sobol' points; or "mc", on one level.
        allocation: For "mlmc": "a-priori" fixes all the counts at once, from a pilot or from `constants`.
        constants: For "a-priori": alpha, beta, bias, variance and level_variance, by name.
        budget: Multilevel: the most steps to take. It may stand in place of a tolerance.
        samples: For "mlmc": the count on each level, in place of a tolerance.
        levels: Multilevel: a fixed number of levels. The tolerance is then on the sampling error alone.
        max_levels: Multilevel: the most levels that may be used.
        richardson: For "mlmc": whether to extrapolate the weak error.

    Example:
        result = pdd.solve("torsion", 1e-4, probes=[(0, 0)])
        assert result.converged, result.cause
    """
    context = _context(comm, verbose)
    job, record = _job_and_record(
        problem, {**_given_tolerances(tolerance, relative_tolerance), **options}, overrides, comm
    )
    if continue_from is not None:
        if not isinstance(continue_from, Result):
            raise InputError("continue_from", "must be a Result, as pdd.solve or pdd.load(folder) returns")
        earlier = samples_to_continue(continue_from._data, continue_from._case, record)
        context = dataclasses.replace(context, earlier=earlier)
    data = job.solve(context, _finish)
    if data.solution is not None:
        from pdd.decomposition.subdomains.distributed import lent

        data = lent(data, comm)
    return Result(data, record, is_leader(comm))


@spelled_out(SolveOptions)
def plan(
    problem: Problem,
    tolerance: Tolerances = None,
    *,
    relative_tolerance: Tolerances = None,
    overrides: Mapping[str, Any] | None = None,
    comm: Any = None,
    verbose: bool = False,
    **options: Unpack[SolveOptions],
) -> dict[str, Any]:
    """Predict what `solve` would do and cost, from a pilot alone. It takes all its arguments but `continue_from`.

    Returns:
        The `levels` or the `rounds`, the `steps` in all, and the `seconds` on one rank.

    Example:
        pdd.plan("european", 1e-3)["seconds"]
    """
    job, _ = _job_and_record(problem, {**_given_tolerances(tolerance, relative_tolerance), **options}, overrides, comm)
    return job.plan(_context(comm, verbose))


@spelled_out(DiagnosisOptions)
def diagnose(
    problem: Problem,
    *,
    levels: int | None = None,
    samples: int | None = None,
    overrides: Mapping[str, Any] | None = None,
    comm: Any = None,
    **options: Unpack[DiagnosisOptions],
) -> Result:
    """Test the convergence of a multilevel problem, with many samples on each of its first levels.

    Args:
        problem: As for `solve`, as are `overrides`, `comm`, `seed`, `probes`, `refinement` and `drop_failed`.
        levels: How many levels to sample. By default, 5 to 9, by their cost.
        samples: The number of samples on each level. By default it follows from the level's cost.

    Returns:
        A result whose summary has the table of `levels`, the fitted `rates` and the `warnings`.

    Example:
        pdd.diagnose("european", levels=5, samples=1000).summary["rates"]
    """
    job, record = _job_and_record(problem, dict(options), overrides, comm)
    data = job.diagnose(_context(comm, verbose=False), _finish, levels, samples)
    return Result(data, record, is_leader(comm))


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
    """Score an ensemble forecast from elsewhere against observations.

    The summary's `read` says how both were understood.

    Args:
        forecast: A NetCDF, CSV, NPZ or HDF5 file; an xarray or pandas object; an array (times, members); or a
            dictionary with that as "ensemble", or with a hierarchy as "fine_0", "fine_1", "coarse_1", ..., and
            optionally "time", "station" and "lead".
        observations: A file; an xarray or pandas object; a pair (times, values); the values alone; or a dictionary
            with the keys of a case's [observations] table. Leave them out if the forecast holds them.
        variable: The variable to score, if there are several.
        member_columns: The columns, or the dimension, of the members, if they are not recognised.
        time_column: The column, or the dimension, of the time, if it is not recognised.
        station_column: The column, or the dimension, of the station, if it is not recognised.
        lead_column: The column, or the dimension, of the lead time, if it is not recognised.
        lead_unit: The unit of lead times which state none, such as "hour".
        times: "initial" if the forecast's times are those of its start, and "valid" if not.
        members: The size of the ensemble that is drawn from a hierarchy.
        bins: The number of bins of the PIT histogram.
        quantiles: Levels, such as 0.9, whose quantiles are stored for every time.
        thresholds: Values whose chances of being exceeded are scored.
        seed: The seed of the random numbers that break ties in the PIT.
        comm: An mpi4py communicator. The default is all ranks.

    Example:
        pdd.verify([[0.1, 0.4, 0.9], [1.0, 1.2, 2.0]], [0.5, 1.1]).summary["crps"]
    """
    from pdd.forecast.ensemble import Scoring
    from pdd.forecast.inputs.settings import ForecastSettings, ObservationSettings
    from pdd.forecast.verify import Verification

    settings = ForecastSettings(variable, member_columns, time_column, station_column, lead_column, lead_unit, times)
    scoring = Scoring(members, bins, quantiles, thresholds)
    context = _context(comm, verbose=False)
    job = Verification(forecast, settings, ObservationSettings.of(observations), scoring, seed)
    result = Result(job.solve(context, _finish), _plain(job), is_leader(comm))
    if is_leader(comm):
        for warning in result.summary["warnings"]:
            context.progress.warn(warning)
    return result


def _context(comm: Any, verbose: bool) -> Context:
    return Context(comm, Lines() if verbose else Progress())


def _given_tolerances(tolerance: Tolerances, relative_tolerance: Tolerances) -> dict[str, Any]:
    """Return those of the two tolerances that are not None, by their keywords."""
    tolerances = {"tolerance": tolerance, "relative_tolerance": relative_tolerance}
    return {name: value for name, value in tolerances.items() if value is not None}


def _job_and_record(
    problem: Problem, options: dict[str, Any], overrides: Mapping[str, Any] | None, comm: Any
) -> tuple[Job, dict[str, Any]]:
    """Return the job for a problem or a case, and the record of it that a result keeps."""
    _refuse_abbreviations(options)
    if isinstance(problem, str | os.PathLike):
        option_keys = {_CASE_KEYS.get(name, f"method.{name}"): _plain(value) for name, value in options.items()}
        case = on_leader(lambda: read_case(problem, {**_plain(overrides or {}), **option_keys}), comm)
        return job_of_case(case), case.record
    if overrides:
        raise InputError("overrides", "apply to case files; change the problem itself, with dataclasses.replace")
    return job_of_problem(problem, options), _plain({"problem": problem, **options})


def _refuse_abbreviations(options: dict[str, Any]) -> None:
    """Refuse a keyword such as `tol`, which would otherwise be taken for a key of the table [method]."""
    for name in options:
        for full_name in _CASE_KEYS:
            if full_name != name and full_name.startswith(name):
                raise InputError(name, f"is no option; did you mean '{full_name}'?")


def _finish(data: ResultData) -> ResultData:
    """Return a job's data in a form that outlasts its workers, and can be sent to every rank."""
    if data.solution is None:
        return data
    from pdd.decomposition.subdomains.distributed import outlasting  # the finite elements are slow to import

    return outlasting(data)


def _plain(value: Any) -> Any:
    """Return a value as the tables, lists and numbers of a case file. What has no such form is known by its name."""
    if dataclasses.is_dataclass(value):
        return {field.name: _plain(getattr(value, field.name)) for field in dataclasses.fields(value)}
    if isinstance(value, Mapping) and not hasattr(value, "coords"):  # an xarray dataset is a mapping too
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, np.ndarray) and value.size > _LARGEST_RECORDED_ARRAY:
        return f"<array {value.shape}>"
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    if type(value).__module__.startswith(("xarray", "pandas")):
        return f"<{type(value).__name__}>"
    if isinstance(value, np.ndarray | np.generic):
        return _plain(value.tolist())
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    if isinstance(value, int | float | str | None):
        return value
    return f"<{getattr(value, '__qualname__', value)}>"
