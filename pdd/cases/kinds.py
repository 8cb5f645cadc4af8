"""From a case to a problem and its options, and from those to the job of their kind."""

import importlib
import inspect
from collections.abc import Callable
from functools import partial
from typing import Any, TypeVar

import numpy as np

from pdd.cases.reading import Case
from pdd.jobs import Job
from solvers.errors import InputError, suggest
from solvers.models.tolerance import Tolerance

Options = TypeVar("Options")
# Modules are imported as they are needed: a run should not wait for the libraries of other kinds.
_READERS = {
    "elliptic": "pdd.cases.elliptic:elliptic",
    "sde": "pdd.cases.multilevel:sde",
    "model": "pdd.cases.multilevel:model",
    "random-poisson": "pdd.cases.multilevel:random_poisson",
    "random-elliptic": "pdd.cases.random_elliptic:random_elliptic",
    "points": "pdd.cases.points:points",
    "dispersion": "pdd.cases.dispersion:dispersion",
    "forecast": "pdd.cases.forecast:forecast",
}
_TIME_DEPENDENT = ("parabolic", "heat", "transient", "unsteady", "hyperbolic", "wave")
# For each class of problem: its kind, and its sampler, which takes the problem and whichever options it names.
_SAMPLERS = {
    "SDE": ("sde", "solvers.models.sde.sampler:SDESampler"),
    "Model": ("model", "solvers.models.custom:CustomSampler"),
    "RemoteModel": ("model", "pdd.multilevel.remote:RemoteSampler"),
    "RandomPoisson": ("random-poisson", "solvers.models.random_poisson.sampler:RandomPoissonSampler"),
    "RandomElliptic": ("random-elliptic", "solvers.models.random_elliptic.sampler:RandomEllipticSampler"),
    "Points": ("points", "solvers.models.points.sampler:PointsSampler"),
    "Dispersion": ("dispersion", "solvers.models.dispersion.sampler:DispersionSampler"),
}


def _find(reference: str) -> Any:
    module, name = reference.split(":")
    return getattr(importlib.import_module(module), name)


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
    options, name = dict(options), type(problem).__name__
    tolerance, seed = options.pop("tolerance", None), options.pop("seed", 0)
    if name == "Elliptic":
        probes, subdomains = options.pop("probes", ()), options.pop("subdomains", None)
        method = _method(_find("pdd.decomposition.settings:EllipticMethod"), options)
        solid = np.shape(getattr(problem.domain, "bounds", ())) == (2, 3)
        job: Job = _find("pdd.decomposition." + ("solid.job:SolidJob" if solid else "solve:EllipticJob"))(
            problem, tolerance, seed, probes, subdomains, method
        )
        return job
    if name == "Forecast":
        return _forecast_job(problem, tolerance, seed, options)
    if name not in _SAMPLERS:
        raise InputError("problem", f"expected a problem such as pdd.Elliptic, or the name of a case; got {problem!r}")
    kind, sampler = _SAMPLERS[name][0], _find(_SAMPLERS[name][1])
    wanted = inspect.signature(sampler).parameters
    probes = options.pop("probes", ()) if "probes" in wanted else None
    own = problem._own_tolerances(probes) if name == "RandomElliptic" else {}
    goal = Tolerance(tolerance, options.pop("relative_tolerance", None), own)
    offered = {"tolerance": goal, "probes": probes}
    statistic = _find("solvers.models.statistics.sampler:Statistic")(
        options.pop("statistic", "mean"), options.pop("level", None)
    )
    method = _method(_find("pdd.multilevel.settings:MultilevelMethod"), options)
    offered |= {
        "refinement": method.refinement,
        "drop_failed": method.drop_failed,
        "fixed_levels": method.counts_levels,
    }
    make_sampler = partial(sampler, problem, **{key: value for key, value in offered.items() if key in wanted})
    job = _find("pdd.multilevel.solve:MultilevelJob")(kind, make_sampler, goal, seed, method, statistic)
    return job


def _forecast_job(problem: Any, tolerance: Any, seed: Any, options: dict[str, Any]) -> Job:
    if tolerance is not None or options:
        raise InputError(
            next(iter(options), "tolerance"), "plays no part in a forecast, whose samples or budget set its size"
        )
    if (name := type(problem.model).__name__) not in ("SDE", "Dispersion"):
        raise InputError("model", f"a forecast needs a pdd.SDE or a pdd.Dispersion; got {problem.model!r}")
    job: Job = _find("pdd.forecast.solve:ForecastJob")(problem, partial(_find(_SAMPLERS[name][1]), problem.model), seed)
    return job


def _method(kind: Callable[..., Options], options: dict[str, Any]) -> Options:
    known = list(inspect.signature(kind).parameters)
    for name in options.keys() - known:
        advice = suggest(name, [*known, "seed", "probes", "subdomains", "statistic"], f"there are: {', '.join(known)}")
        raise InputError(name, f"is no option for this kind of problem; {advice}")
    return kind(**options)
