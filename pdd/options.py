"""The keywords that `solve`, `plan` and `diagnose` share. One that is left out keeps a case's value, or its default."""

import inspect
from collections.abc import Callable, Mapping, Sequence
from typing import Any, Literal, TypedDict, TypeVar

from numpy.typing import ArrayLike

Function = TypeVar("Function", bound=Callable[..., Any])


class DiagnosisOptions(TypedDict, total=False):
    seed: int
    probes: ArrayLike
    refinement: int
    drop_failed: bool


class Options(DiagnosisOptions, total=False):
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


_DEFAULTS = {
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
    """Shows a function's `**options` one by one, in `help()` and in notebooks."""

    def decorate(function: Function) -> Function:
        signature = inspect.signature(function)
        keywords = (
            inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY, default=_DEFAULTS.get(name), annotation=kind)
            for name, kind in options.__annotations__.items()
        )
        vars(function)["__signature__"] = signature.replace(
            parameters=[*[*signature.parameters.values()][:-1], *keywords]
        )
        return function

    return decorate
