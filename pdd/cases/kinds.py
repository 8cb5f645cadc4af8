"""The kinds of problem, and the way from a case or a problem to the job that solves it.

A kind's *reader* turns a case into a problem and its *options*, which are the keyword arguments of `pdd.solve`.
A kind's modules are imported only when it is used, so that a run does not wait for the libraries of the others.

A *case* is a problem with its tolerance and options, as a TOML file. A *kind* is a family of problems, such as "sde". A
*job* is a problem and its options, ready to run on the MPI ranks. A *level sampler* draws samples of a model at each
resolution, for multilevel Monte Carlo. A *method* holds the options that say how to solve.
"""

import importlib
import inspect
import sys
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, TypeVar

from pdd.cases.reading import Case
from pdd.jobs import Job
from solvers.errors import InputError, suggest
from solvers.models.tolerance import Tolerance

Method = TypeVar("Method")


@dataclass(frozen=True)
class Kind:
    """One kind of problem. All but its `name` are given as "module:name".

    Attributes:
        name: The value of the key `kind` in a case.
        problem: The class of its problems.
        reader: The function that reads its cases.
        sampler: Its level sampler, if a multilevel estimator solves it. Its constructor takes the problem, and
            whichever of the options in `_multilevel_job` it names. It is "" for the other kinds.
    """

    name: str
    problem: str
    reader: str
    sampler: str = ""

    def holds(self, problem: Any) -> bool:
        """Tell whether a problem is of this kind. It cannot be if the kind's module has not even been imported."""
        module, _ = self.problem.split(":")
        return module in sys.modules and isinstance(problem, _find(self.problem))


_KINDS = (
    Kind(
        name="elliptic",
        problem="solvers.problems.elliptic:Elliptic",
        reader="pdd.cases.elliptic:elliptic",
    ),
    Kind(
        name="sde",
        problem="solvers.models.sde.problem:SDE",
        reader="pdd.cases.multilevel:sde",
        sampler="solvers.models.sde.sampler:SDESampler",
    ),
    Kind(
        name="model",
        problem="solvers.models.custom:Model",
        reader="pdd.cases.multilevel:model",
        sampler="solvers.models.custom:CustomSampler",
    ),
    Kind(
        name="model",
        problem="pdd.multilevel.remote:RemoteModel",
        reader="pdd.cases.multilevel:model",
        sampler="pdd.multilevel.remote:RemoteSampler",
    ),
    Kind(
        name="random-poisson",
        problem="solvers.models.random_poisson.sampler:RandomPoisson",
        reader="pdd.cases.multilevel:random_poisson",
        sampler="solvers.models.random_poisson.sampler:RandomPoissonSampler",
    ),
    Kind(
        name="random-elliptic",
        problem="solvers.problems.random.equation:RandomElliptic",
        reader="pdd.cases.random_elliptic:random_elliptic",
        sampler="solvers.models.random_elliptic.sampler:RandomEllipticSampler",
    ),
    Kind(
        name="points",
        problem="solvers.problems.points:Points",
        reader="pdd.cases.points:points",
        sampler="solvers.models.points.sampler:PointsSampler",
    ),
    Kind(
        name="dispersion",
        problem="solvers.models.dispersion.layer:Dispersion",
        reader="pdd.cases.dispersion:dispersion",
        sampler="solvers.models.dispersion.sampler:DispersionSampler",
    ),
    Kind(
        name="forecast",
        problem="pdd.forecast.problem:Forecast",
        reader="pdd.cases.forecast:forecast",
    ),
)
_READERS = {kind.name: kind.reader for kind in _KINDS}
# Names that a user may try for a kind that depends on time. They get advice of their own.
_TIME_DEPENDENT = ("parabolic", "heat", "transient", "unsteady", "hyperbolic", "wave")


def job_of_case(case: Case) -> Job:
    """Read a case by the reader of its kind, and return the job that solves it."""
    name = case.table.get("kind")
    if not isinstance(name, str) or name not in _READERS:
        raise _unknown_kind(name)
    if name == "elliptic":
        for table in ("random", "quantity"):
            if table in case.table:
                raise InputError(table, 'needs kind = "random-elliptic", which takes the same tables')
    read = _find(_READERS[name])
    stated = read(case)
    return job_of_problem(stated.problem, stated.options)


def job_of_problem(problem: Any, options: dict[str, Any]) -> Job:
    """Return the job that solves a problem with these options. An option that its kind does not take is refused."""
    kind = _kind_of(problem)
    if kind is None:
        raise InputError("problem", f"expected a problem such as pdd.Elliptic, or the name of a case; got {problem!r}")
    options = dict(options)  # each option is taken out of this copy as it is used
    tolerance = options.pop("tolerance", None)
    seed = options.pop("seed", 0)
    if kind.sampler:
        return _multilevel_job(kind, problem, tolerance, seed, options)
    if kind.name == "elliptic":
        return _elliptic_job(problem, tolerance, seed, options)
    return _forecast_job(problem, tolerance, seed, options)


def _find(reference: str) -> Any:
    """Import what "module:name" refers to."""
    module, name = reference.split(":")
    return getattr(importlib.import_module(module), name)


def _kind_of(problem: Any) -> Kind | None:
    return next((kind for kind in _KINDS if kind.holds(problem)), None)


def _unknown_kind(name: Any) -> InputError:
    if str(name).lower() in _TIME_DEPENDENT:
        advice = _find("solvers.problems.fields:UNSUPPORTED")["t"]
    else:
        advice = suggest(str(name), _READERS, f"the kinds are {', '.join(_READERS)}", '"{}"')
    fault = "is missing" if name is None else f"{name!r} is not known"
    return InputError("kind", f"{fault}; {advice}")


def _elliptic_job(problem: Any, tolerance: Any, seed: Any, options: dict[str, Any]) -> Job:
    from pdd.decomposition.methods import field_job
    from pdd.decomposition.subdomains.request import EllipticMethod, FieldRequest

    probes = options.pop("probes", ())
    subdomains = options.pop("subdomains", None)
    return field_job(FieldRequest(problem, tolerance, seed, probes, subdomains, _method(EllipticMethod, options)))


def _multilevel_job(kind: Kind, problem: Any, tolerance: Any, seed: Any, options: dict[str, Any]) -> Job:
    """Return the job for a kind that has a sampler. This consumes `options`; those left over make the method."""
    from pdd.multilevel.settings import MultilevelMethod
    from pdd.multilevel.solve import MultilevelJob
    from solvers.models.statistics.sampler import Statistic

    sampler = _find(kind.sampler)
    wanted = inspect.signature(sampler).parameters
    probes = options.pop("probes", ()) if "probes" in wanted else None
    output_tolerances = problem._own_tolerances(probes) if kind.name == "random-elliptic" else {}
    goal = Tolerance(tolerance, options.pop("relative_tolerance", None), output_tolerances)
    statistic = Statistic(options.pop("statistic", "mean"), options.pop("level", None))
    method = _method(MultilevelMethod, options)
    offered = {
        "tolerance": goal,
        "probes": probes,
        "refinement": method.refinement,
        "drop_failed": method.drop_failed,
        "fixed_levels": method.counts_levels,
    }
    sampler_options = {key: value for key, value in offered.items() if key in wanted}
    return MultilevelJob(kind.name, sampler, problem, sampler_options, goal, seed, method, statistic)


def _forecast_job(problem: Any, tolerance: Any, seed: Any, options: dict[str, Any]) -> Job:
    from pdd.forecast.solve import ForecastJob

    if tolerance is not None or options:
        key = next(iter(options), "tolerance")
        raise InputError(key, "plays no part in a forecast, whose samples or budget set its size")
    kind = _kind_of(problem.model)
    if kind is None or kind.name not in ("sde", "dispersion"):
        raise InputError("model", f"a forecast needs a pdd.SDE or a pdd.Dispersion; got {problem.model!r}")
    return ForecastJob(problem, partial(_find(kind.sampler), problem.model), seed)


def _method(method_class: Callable[..., Method], options: dict[str, Any]) -> Method:
    """Make a kind's method from the `options` that are left. One that the class does not take is refused."""
    known = list(inspect.signature(method_class).parameters)
    unknown = [name for name in options if name not in known]
    if unknown:
        candidates = [*known, "seed", "probes", "subdomains", "statistic"]
        advice = suggest(unknown[0], candidates, f"there are: {', '.join(known)}")
        raise InputError(unknown[0], f"is no option for this kind of problem; {advice}")
    return method_class(**options)
