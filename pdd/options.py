"""The keywords that `solve`, `plan` and `diagnose` share. One that is left out keeps a case's value, or its default."""

import inspect
from collections.abc import Callable, Mapping, Sequence
from typing import Any, Literal, TypedDict, TypeVar

from numpy.typing import ArrayLike

Function = TypeVar("Function", bound=Callable[..., Any])


class DiagnosisOptions(TypedDict, total=False):
    """The keywords of `diagnose`. The docstring of `solve` explains them."""

    seed: int
    probes: ArrayLike
    refinement: int
    drop_failed: bool


class SolveOptions(DiagnosisOptions, total=False):
    """The keywords of `solve` and `plan`."""

    subdomains: int | Sequence[int] | None
    control: Literal["residual", "direct", "pathwise", "none"] | None
    walks: Literal["patch", "free"] | None
    nodes_per_interface: int | None
    nodal_tolerance: float | None
    schedule: Sequence[float] | None
    approximation: float | str | Callable[..., Any] | None
    statistic: Literal["mean", "variance", "quantile", "cvar"]
    level: float | None
    estimator: Literal["mlmc", "mlqmc", "mc"]
    allocation: Literal["adaptive", "a-priori"]
    constants: Mapping[str, float] | None
    budget: float | None
    samples: Sequence[int] | None
    levels: int | None
    max_levels: int | None
    richardson: bool


# The defaults that a signature shows; it shows None for the rest. The solvers apply their own.
_SHOWN_DEFAULTS = {
    "seed": 0,
    "probes": (),
    "refinement": 2,
    "drop_failed": False,
    "statistic": "mean",
    "estimator": "mlmc",
    "allocation": "adaptive",
    "richardson": False,
}


def spelled_out(options: type) -> Callable[[Function], Function]:
    """Return a decorator that shows a function's `**options` one by one, in `help()` and in notebooks.

    `options` is the TypedDict of those keywords.
    """

    def decorate(function: Function) -> Function:
        signature = inspect.signature(function)
        *parameters, _catch_all = signature.parameters.values()
        for name, annotation in options.__annotations__.items():
            keyword = inspect.Parameter(
                name, inspect.Parameter.KEYWORD_ONLY, default=_SHOWN_DEFAULTS.get(name), annotation=annotation
            )
            parameters.append(keyword)
        vars(function)["__signature__"] = signature.replace(parameters=parameters)
        return function

    return decorate
