"""From a case, or from a problem and its options, to the job of its kind."""

import difflib
import inspect
from collections.abc import Callable
from typing import Any, TypeAlias, TypeVar

from pdd.cases.elliptic import elliptic_job
from pdd.cases.reading import Case
from pdd.decomposition.settings import Method
from pdd.decomposition.solve import EllipticJob
from pdd.jobs import Job
from solvers.elliptic.problem import Elliptic
from solvers.errors import InputError

Problem: TypeAlias = Elliptic
Options = TypeVar("Options")
_KINDS: dict[str, Callable[[Case], Job]] = {"elliptic": elliptic_job}


def job_of_case(case: Case) -> Job:
    kind = case.table.get("kind")
    if not isinstance(kind, str) or kind not in _KINDS:
        close = difflib.get_close_matches(str(kind).lower(), _KINDS, n=1)
        advice = f'did you mean "{close[0]}"?' if close else f"the kinds are {', '.join(_KINDS)}"
        raise InputError("kind", f"{'is missing' if kind is None else f'{kind!r} is not known'}; {advice}")
    return _KINDS[kind](case)


def job_of_problem(problem: Problem, options: dict[str, Any]) -> Job:
    options = dict(options)
    tolerance, seed = options.pop("tolerance", None), options.pop("seed", 0)
    if isinstance(problem, Elliptic):
        probes, subdomains = options.pop("probes", ()), options.pop("subdomains", None)
        return EllipticJob(problem, tolerance, seed, probes, subdomains, _method(Method, options))
    raise InputError("problem", f"expected a problem such as pdd.Elliptic, or the name of a case; got {problem!r}")


def _method(kind: Callable[..., Options], options: dict[str, Any]) -> Options:
    known = list(inspect.signature(kind).parameters)
    for name in options.keys() - known:
        close = difflib.get_close_matches(name, [*known, "seed", "probes", "subdomains"], n=1)
        advice = f"did you mean '{close[0]}'?" if close and close[0] != name else f"there are: {', '.join(known)}"
        raise InputError(name, f"is no option for this kind of problem; {advice}")
    return kind(**options)
