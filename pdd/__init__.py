"""Elliptic PDEs to a stated tolerance, by iterated probabilistic domain decomposition under MPI."""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from pdd.api import plan, solve
    from pdd.results.result import Result, load
    from solvers.elliptic.problem import Dirichlet, Elliptic
    from solvers.errors import InputError
    from solvers.geometry.domains import Ball, Box

__all__ = ["Ball", "Box", "Dirichlet", "Elliptic", "InputError", "Result", "load", "plan", "solve"]

# Imported on first use, so that `pdd --help` does not wait for numba and scipy.
_HOMES = {
    "pdd.api": ("plan", "solve"),
    "pdd.results.result": ("Result", "load"),
    "solvers.elliptic.problem": ("Dirichlet", "Elliptic"),
    "solvers.errors": ("InputError",),
    "solvers.geometry.domains": ("Ball", "Box"),
}


def __getattr__(name: str) -> Any:
    for module, names in _HOMES.items():
        if name in names:
            return getattr(importlib.import_module(module), name)
    raise AttributeError(f"module 'pdd' has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
