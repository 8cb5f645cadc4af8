"""Stochastic solvers under MPI: state a problem and a tolerance, and get an answer within it, or be told why not.

Make a problem, and give it to `solve`, which returns a `Result`. See `help()` on any of these names.

    Elliptic                        a PDE, solved for the whole field
    Points                          a PDE, solved at a few points, in any dimension
    RandomElliptic                  a PDE with uncertain inputs
    SDE, Dispersion, RandomPoisson  expectations and other statistics
    Model, RemoteModel              the same for a model of your own
    Forecast, verify                ensemble forecasts, and their scores
"""

import importlib
import importlib.util
from pathlib import Path
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from pdd.api import diagnose as diagnose
    from pdd.api import plan as plan
    from pdd.api import solve as solve
    from pdd.api import verify as verify
    from pdd.cases.meshes.plane import read_mesh as read_mesh
    from pdd.cases.meshes.surface_files import read_surface as read_surface
    from pdd.forecast.problem import Forecast as Forecast
    from pdd.multilevel.remote import RemoteModel as RemoteModel
    from pdd.results.result import Result as Result
    from pdd.results.result import load as load
    from solvers.errors import InputError as InputError
    from solvers.errors import SampleError as SampleError
    from solvers.geometry.domains import Ball as Ball
    from solvers.geometry.domains import Box as Box
    from solvers.geometry.outlines import Polygon as Polygon
    from solvers.geometry.surfaces.solid import Surface as Surface
    from solvers.models.custom import Model as Model
    from solvers.models.dispersion.layer import Dispersion as Dispersion
    from solvers.models.random_poisson.sampler import RandomPoisson as RandomPoisson
    from solvers.models.sde.problem import SDE as SDE
    from solvers.problems.elliptic import Dirichlet as Dirichlet
    from solvers.problems.elliptic import Elliptic as Elliptic
    from solvers.problems.elliptic import Material as Material
    from solvers.problems.elliptic import Neumann as Neumann
    from solvers.problems.elliptic import Output as Output
    from solvers.problems.elliptic import Robin as Robin
    from solvers.problems.elliptic import Source as Source
    from solvers.problems.points import Points as Points
    from solvers.problems.random.equation import RandomElliptic as RandomElliptic
    from solvers.problems.random.inputs import GaussianField as GaussianField
    from solvers.problems.random.inputs import LogNormal as LogNormal
    from solvers.problems.random.inputs import Normal as Normal
    from solvers.problems.random.inputs import Uniform as Uniform

# The public names, by their modules. Each is imported on first use, so that `pdd --help` need not wait for numba.
_MODULES = {
    "pdd.api": ("diagnose", "plan", "solve", "verify"),
    "pdd.forecast.problem": ("Forecast",),
    "solvers.problems.points": ("Points",),
    "solvers.models.dispersion.layer": ("Dispersion",),
    "pdd.results.result": ("Result", "load"),
    "solvers.problems.elliptic": ("Dirichlet", "Elliptic", "Material", "Neumann", "Output", "Robin", "Source"),
    "solvers.geometry.outlines": ("Polygon",),
    "pdd.cases.meshes.plane": ("read_mesh",),
    "pdd.cases.meshes.surface_files": ("read_surface",),
    "solvers.geometry.surfaces.solid": ("Surface",),
    "solvers.errors": ("InputError", "SampleError"),
    "solvers.geometry.domains": ("Ball", "Box"),
    "pdd.multilevel.remote": ("RemoteModel",),
    "solvers.models.custom": ("Model",),
    "solvers.models.random_poisson.sampler": ("RandomPoisson",),
    "solvers.models.sde.problem": ("SDE",),
    "solvers.problems.random.equation": ("RandomElliptic",),
    "solvers.problems.random.inputs": ("GaussianField", "LogNormal", "Normal", "Uniform"),
}
__all__ = sorted(name for names in _MODULES.values() for name in names)


def _require_own_solvers() -> None:
    """Refuse to go on if a user's solvers.py hides our package, as it does from the folder of the running script."""
    spec = importlib.util.find_spec("solvers")
    if spec and spec.origin and not (Path(spec.origin).parent / "kernels" / "lanes.py").exists():
        raise ImportError(
            f"{spec.origin} hides the package 'solvers', which is part of pdd; rename it, to my_solvers for example"
        )


_require_own_solvers()


def __getattr__(name: str) -> Any:
    """Import a public name when it is first used."""
    for module, names in _MODULES.items():
        if name in names:
            reason = importlib.import_module("pdd.system").unsupported()
            if reason:
                raise ImportError(reason)
            return getattr(importlib.import_module(module), name)
    raise AttributeError(f"module 'pdd' has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
