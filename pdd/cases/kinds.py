"""From a case to a problem and its options, and from those to the job of their kind."""

import importlib
import inspect
import sys
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, TypeVar

import numpy as np

from pdd.cases.reading import Case
from pdd.jobs import Job
from solvers.errors import InputError, suggest
from solvers.models.tolerance import Tolerance

Method = TypeVar("Method")


@dataclass(frozen=True)
class Kind:
    """The class of its `problem`, the `reader` of its case, and any level `sampler`, each as "module:name".

    They are imported as they are needed: a run should not wait for the libraries of other kinds. A sampler takes the
    problem, and whichever of the options that `_multilevel_job` offers it names.
    """

    name: str
    problem: str
    reader: str
    sampler: str = ""

    def holds(self, problem: Any) -> bool:
        return self.problem.partition(":")[0] in sys.modules and isinstance(problem, _find(self.problem))


_KINDS = (
    Kind("elliptic", "solvers.problems.elliptic:Elliptic", "pdd.cases.elliptic:elliptic"),
    Kind("sde", "solvers.models.sde.problem:SDE", "pdd.cases.multilevel:sde", "solvers.models.sde.sampler:SDESampler"),
    Kind("model", "solvers.models.custom:Model", "pdd.cases.multilevel:model", "solvers.models.custom:CustomSampler"),
    Kind(
        "model",
        "pdd.multilevel.remote:RemoteModel",
        "pdd.cases.multilevel:model",
        "pdd.multilevel.remote:RemoteSampler",
    ),
    Kind(
        "random-poisson",
        "solvers.models.random_poisson.sampler:RandomPoisson",
        "pdd.cases.multilevel:random_poisson",
        "solvers.models.random_poisson.sampler:RandomPoissonSampler",
    ),
    Kind(
        "random-elliptic",
        "solvers.problems.random.equation:RandomElliptic",
        "pdd.cases.random_elliptic:random_elliptic",
        "solvers.models.random_elliptic.sampler:RandomEllipticSampler",
    ),
    Kind(
        "points",
        "solvers.problems.points:Points",
        "pdd.cases.points:points",
        "solvers.models.points.sampler:PointsSampler",
    ),
    Kind(
        "dispersion",
        "solvers.models.dispersion.layer:Dispersion",
        "pdd.cases.dispersion:dispersion",
        "solvers.models.dispersion.sampler:DispersionSampler",
    ),
    Kind("forecast", "pdd.forecast.problem:Forecast", "pdd.cases.forecast:forecast"),
)
_READERS = {each.name: each.reader for each in _KINDS}
_TIME_DEPENDENT = ("parabolic", "heat", "transient", "unsteady", "hyperbolic", "wave")


def _find(reference: str) -> Any:
    module, name = reference.split(":")
    return getattr(importlib.import_module(module), name)


def _kind_of(problem: Any) -> Kind | None:
    return next((each for each in _KINDS if each.holds(problem)), None)


def job_of_case(case: Case) -> Job:
    kind = case.table.get("kind")
    if not isinstance(kind, str) or kind not in _READERS:
        advice = suggest(str(kind), _READERS, f"the kinds are {', '.join(_READERS)}", '"{}"')
        if str(kind).lower() in _TIME_DEPENDENT:
            advice = _find("solvers.problems.fields:UNSUPPORTED")["t"]
        raise InputError("kind", f"{'is missing' if kind is None else f'{kind!r} is not known'}; {advice}")
    for table in ("random", "quantity") if kind == "elliptic" else ():
        if table in case.table:
            raise InputError(table, 'needs kind = "random-elliptic", which takes the same tables')
    stated = _find(_READERS[kind])(case)
    return job_of_problem(stated.problem, stated.options)


def job_of_problem(problem: Any, options: dict[str, Any]) -> Job:
    if (kind := _kind_of(problem)) is None:
        raise InputError("problem", f"expected a problem such as pdd.Elliptic, or the name of a case; got {problem!r}")
    options = dict(options)
    tolerance, seed = options.pop("tolerance", None), options.pop("seed", 0)
    if kind.sampler:
        return _multilevel_job(kind, problem, tolerance, seed, options)
    return (_elliptic_job if kind.name == "elliptic" else _forecast_job)(problem, tolerance, seed, options)


def _elliptic_job(problem: Any, tolerance: Any, seed: Any, options: dict[str, Any]) -> Job:
    from pdd.decomposition.settings import EllipticMethod

    probes, subdomains = options.pop("probes", ()), options.pop("subdomains", None)
    arguments = problem, tolerance, seed, probes, subdomains, _method(EllipticMethod, options)
    if np.shape(getattr(problem.domain, "bounds", ())) == (2, 3):
        from pdd.decomposition.solid.job import SolidJob

        return SolidJob(*arguments)
    from pdd.decomposition.solve import EllipticJob

    return EllipticJob(*arguments)


def _multilevel_job(kind: Kind, problem: Any, tolerance: Any, seed: Any, options: dict[str, Any]) -> Job:
    from pdd.multilevel.settings import MultilevelMethod
    from pdd.multilevel.solve import MultilevelJob
    from solvers.models.statistics.sampler import Statistic

    wanted = inspect.signature(sampler := _find(kind.sampler)).parameters
    probes = options.pop("probes", ()) if "probes" in wanted else None
    own = problem._own_tolerances(probes) if kind.name == "random-elliptic" else {}
    goal = Tolerance(tolerance, options.pop("relative_tolerance", None), own)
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
        raise InputError(
            next(iter(options), "tolerance"), "plays no part in a forecast, whose samples or budget set its size"
        )
    if (kind := _kind_of(problem.model)) is None or kind.name not in ("sde", "dispersion"):
        raise InputError("model", f"a forecast needs a pdd.SDE or a pdd.Dispersion; got {problem.model!r}")
    return ForecastJob(problem, partial(_find(kind.sampler), problem.model), seed)


def _method(kind: Callable[..., Method], options: dict[str, Any]) -> Method:
    known = list(inspect.signature(kind).parameters)
    for name in options.keys() - known:
        advice = suggest(name, [*known, "seed", "probes", "subdomains", "statistic"], f"there are: {', '.join(known)}")
        raise InputError(name, f"is no option for this kind of problem; {advice}")
    return kind(**options)
