"""The functions that users call. Under MPI, call them on every rank."""

import dataclasses
import os
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, TypeAlias, Unpack

import numpy as np

from pdd.cases.kinds import job_of_case, job_of_problem
from pdd.cases.reading import read_case
from pdd.jobs import Context, Job
from pdd.options import DiagnosisOptions, Options, spelled_out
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
_LARGEST_RECORDED = 10**5
_TOP_KEYS = {name: name for name in ("tolerance", "relative_tolerance", "seed", "probes")} | {
    "subdomains": "domain.subdomains",
    "statistic": "quantity.statistic",
    "level": "quantity.level",
}


@spelled_out(Options)
def solve(
    problem: Problem,
    tolerance: Tolerances = None,
    *,
    relative_tolerance: Tolerances = None,
    overrides: Mapping[str, Any] | None = None,
    comm: Any = None,
    verbose: bool = False,
    continue_from: Result | None = None,
    **options: Unpack[Options],
) -> Result:
    """Solve a problem to within a tolerance. Under MPI, call it on every rank; each gets the same result.

    Bad input raises `InputError`. A tolerance that cannot be met raises nothing, so check `Result.converged`.
    Every kind but `Elliptic` and `Forecast` is multilevel. A keyword that is left out keeps a case's own value.

    Args:
        problem: A problem such as `Elliptic` or `SDE`, the path of a case file, or the name of a bundled example.
        tolerance: For `Elliptic`, the largest error anywhere. For a multilevel problem, the root-mean-square error of
            each quantity: one number, or a list with one for each.
        relative_tolerance: Multilevel: the same, as a fraction of each quantity. With both, the looser holds.
        overrides: Any keys of a case, as in {"equation.c": -1}.
        comm: An mpi4py communicator. The default is all ranks.
        verbose: Whether to print the progress.
        continue_from: Multilevel: an earlier result of the same problem, whose samples are kept and added to.
        seed: With the problem, it fixes every bit of the answer, on any number of ranks.
        probes: The points at which `Result.estimate` gives u.
        refinement: Multilevel: the ratio of the resolutions of two levels in a row.
        drop_failed: Multilevel: whether to drop samples that are not finite, which can bias the answer.
        subdomains: Elliptic: their number, or that along each axis. By default it follows from the problem.
        control: Elliptic: how the values on the interfaces are found. The default is "residual", by random walks,
            wherever those can serve, and else "direct". "pathwise" and "none" are the published methods.
        walks: Elliptic: whether walks stop at the edge of their "patch" of subdomains, or are "free".
        nodes_per_interface: Elliptic: fixes the nodes. By default they follow from the tolerance.
        nodal_tolerance: Elliptic: in place of `tolerance`, the error at each interface node.
        schedule: For "pathwise": your own nodal tolerances, the largest first.
        approximation: For "pathwise": an expression to use as the first control variate.
        statistic: Multilevel: what is wanted of each quantity. "cvar" is the mean beyond a quantile.
        level: Of a quantile or a CVaR, such as 0.95.
        estimator: Multilevel: "mlmc"; "mlqmc", with Sobol' points; or "mc", on one level.
        allocation: For "mlmc": "a-priori" fixes all the counts at once, from a pilot or from `constants`.
        constants: For that: alpha, beta, bias, variance and level_variance, by name.
        budget: Multilevel: the most steps to take. It may stand in place of a tolerance.
        samples: For "mlmc": the count on each level, in place of a tolerance.
        levels: Multilevel: fixes their number. The tolerance is then on the sampling error alone.
        max_levels: Multilevel: the most that may be used.
        richardson: For "mlmc": whether to extrapolate the weak error.

    Example:
        result = pdd.solve("torsion", 1e-4, probes=[(0, 0)])
        assert result.converged, result.cause
    """
    context = _context(comm, verbose)
    job, record = _job(problem, {**_given(tolerance, relative_tolerance), **options}, overrides, comm)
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


@spelled_out(Options)
def plan(
    problem: Problem,
    tolerance: Tolerances = None,
    *,
    relative_tolerance: Tolerances = None,
    overrides: Mapping[str, Any] | None = None,
    comm: Any = None,
    verbose: bool = False,
    **options: Unpack[Options],
) -> dict[str, Any]:
    """What `solve` would do and cost, from a pilot alone. It takes the arguments of `solve`, but for `continue_from`.

    Returns:
        The `levels` or the `rounds`, the `steps` in all, and the `seconds` on one rank.

    Example:
        pdd.plan("european", 1e-3)["seconds"]
    """
    job, _ = _job(problem, {**_given(tolerance, relative_tolerance), **options}, overrides, comm)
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
    """The convergence test of a multilevel problem: many samples on each of its first levels.

    Args:
        problem: As for `solve`, as are `overrides`, `comm`, `seed`, `probes`, `refinement` and `drop_failed`.
        levels: How many to sample. By default, 5 to 9, by their cost.
        samples: On each level. By default they follow from its cost.

    Returns:
        A result whose summary has the table of `levels`, the fitted `rates` and the `warnings`.

    Example:
        pdd.diagnose("european", levels=5, samples=1000).summary["rates"]
    """
    job, record = _job(problem, dict(options), overrides, comm)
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
    """Score an ensemble forecast from elsewhere against observations.

    The summary's `read` says how both were understood.

    Args:
        forecast: A NetCDF, CSV, NPZ or HDF5 file; an xarray or pandas object; an array (times, members); or a
            dictionary with that as "ensemble", or with a hierarchy as "fine_0", "fine_1", "coarse_1", ..., and
            optionally "time", "station" and "lead".
        observations: A file; an xarray or pandas object; a pair (times, values); the values alone; or a dictionary
            with the keys of a case's [observations] table. Leave them out if the forecast holds them.
        variable: Which to score, if there are several.
        member_columns: The columns, or the dimension, of the members, if they are not recognised.
        time_column: Likewise for the time.
        station_column: Likewise for the station.
        lead_column: Likewise for the lead time.
        lead_unit: That of lead times which state none, such as "hour".
        times: "initial" if the forecast's times are those of its start, and "valid" if not.
        members: The size of the ensemble that is drawn from a hierarchy.
        bins: Of the PIT histogram.
        quantiles: Levels, such as 0.9, whose quantiles are stored for every time.
        thresholds: Values whose chances of being exceeded are scored.
        seed: For breaking ties in the PIT.
        comm: An mpi4py communicator. The default is all ranks.

    Example:
        pdd.verify([[0.1, 0.4, 0.9], [1.0, 1.2, 2.0]], [0.5, 1.1]).summary["crps"]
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
    problem: Problem, options: dict[str, Any], overrides: Mapping[str, Any] | None, comm: Any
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
