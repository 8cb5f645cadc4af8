"""From a case to the solver of its kind. The command line and the Python API both come this way."""

import difflib
from collections.abc import Callable
from typing import Any, TypeVar

from pdd.cases.elliptic import elliptic_job
from pdd.cases.reading import Case
from pdd.decomposition.solve import solve_elliptic
from pdd.progress import Progress
from pdd.results.solution import Solution
from pdd.results.summary import Summary
from solvers.errors import InputError

Value = TypeVar("Value")
_KINDS = ("elliptic",)


def run_case(
    case: Case, finish: Callable[[Summary, Solution], Value], comm: Any, progress: Progress, started: float
) -> Value:
    kind = case.table.get("kind")
    if kind not in _KINDS:
        close = difflib.get_close_matches(str(kind).lower(), _KINDS, n=1)
        problem = "is missing" if kind is None else f"{kind!r} is not known"
        raise InputError("kind", f'{problem}; start the case with kind = "{(close or _KINDS)[0]}"')
    return solve_elliptic(elliptic_job(case.table), finish, comm, progress, started)
