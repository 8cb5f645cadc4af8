"""The keys of the multilevel kinds "sde", "model" and "random-poisson", and the problems that they describe."""

import importlib.util
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

from pydantic import Field

from pdd.cases.reading import Case
from pdd.cases.schema import Formula, Formulas, Stated, Table, TopTable, constants, numbers, validate
from solvers.errors import InputError
from solvers.expressions.expression import Expression
from solvers.expressions.names import resolve_without
from solvers.models.custom import Model
from solvers.models.random_poisson.sampler import RandomPoisson
from solvers.models.sde.problem import SDE


class MethodTable(Table):
    estimator: str | None = None
    allocation: str | None = None
    constants: dict[str, float] | None = None
    budget: float | None = None
    samples: list[int] | None = None
    levels: int | None = None
    max_levels: int | None = None
    refinement: int | None = None
    richardson: bool | None = None
    drop_failed: bool | None = None


class MultilevelCase(TopTable):
    tolerance: Formulas = None
    relative_tolerance: Formulas = None
    method: MethodTable = Field(default_factory=MethodTable)

    def stated(self, problem: Any, **more: Any) -> Stated:
        relative = constants(self.relative_tolerance, "relative_tolerance", self.constant_names())
        return Stated(problem, self.common() | {"relative_tolerance": relative} | self.method.given() | more)


class SDETable(Table):
    time: Formulas = 1.0
    state: dict[str, Formulas]
    drift: dict[str, Formulas] = Field(default_factory=dict)
    diffusion: dict[str, Formulas] = Field(default_factory=dict)
    correlation: Formulas = None
    calculus: str = "ito"
    path: dict[str, dict[str, str]] = Field(default_factory=dict)
    scheme: str = "milstein"
    steps: int | None = None


class ExpressionTable(Table):
    expression: Formulas


class SDEKeys(TopTable):
    """Those that an `sde` and its forecast share. Parameters may be vectors."""

    parameters: dict[str, Formulas] = Field(default_factory=dict)
    model: SDETable
    quantity: ExpressionTable

    def constant_names(self) -> dict[str, Expression]:
        return resolve_without(["t", *self.model.state, *self.model.path], self.parameters, {})

    def problem(self) -> SDE:
        model, names = self.model, self.constant_names()
        known = {key: constants(getattr(model, key), f"model.{key}", names) for key in ("time", "correlation")}
        return SDE(**dict(model) | known, quantity=self.quantity.expression, parameters=self.parameters)


class SDECase(MultilevelCase, SDEKeys):
    parameters: dict[str, Formulas] = Field(default_factory=dict)


def sde(source: Case) -> Stated:
    case = validate(SDECase, source.table)
    return case.stated(case.problem())


class SamplerTable(Table):
    sampler: str
    cost: Formulas = None


class ModelCase(MultilevelCase):
    model: SamplerTable


def model(source: Case) -> Stated:
    case = validate(ModelCase, source.table)
    return case.stated(Model(_import(case.model.sampler, source.folder), cost=case.model.cost))


def _import(reference: str, folder: Path) -> Callable[..., Any]:
    file, _, name = reference.rpartition(":")
    path = folder / file
    specification = importlib.util.spec_from_file_location(f"pdd_model_{path.stem}", path) if file else None
    if specification is None or specification.loader is None:
        raise InputError("model.sampler", f'write the file and the function, as in "mine.py:sample"; got {reference!r}')
    if not path.is_file():
        raise InputError("model.sampler", f"there is no file {path}; the path starts from the case file's folder")
    module = sys.modules[specification.name] = importlib.util.module_from_spec(specification)
    if str(path.parent) not in sys.path:
        sys.path.append(str(path.parent))  # for the modules beside it
    try:
        specification.loader.exec_module(module)
    except (Exception, SystemExit) as error:
        raise InputError("model.sampler", f"importing {file} failed with {type(error).__name__}: {error}") from error
    if not callable(function := getattr(module, name, None)):
        own = [key for key, each in vars(module).items() if getattr(each, "__module__", None) == module.__name__]
        raise InputError("model.sampler", f"{file} has no function '{name}'; it defines: {', '.join(own) or 'none'}")
    return function


class RandomPoissonTable(Table):
    k: Formula | None = None
    alpha: Formula | None = None
    mean_k: Formula | None = None
    mean_alpha: Formula | None = None
    log_a_k: Formula | None = None
    log_a_alpha: Formula | None = None
    solver: str | None = None
    grid: int | None = None


class RandomPoissonCase(MultilevelCase):
    probes: list[Formulas] = Field(default_factory=list)
    model: RandomPoissonTable = Field(default_factory=RandomPoissonTable)


def random_poisson(source: Case) -> Stated:
    case = validate(RandomPoissonCase, source.table)
    names = case.constant_names()
    problem = RandomPoisson(**numbers(case.model, "model", names, text=("solver", "grid")))
    return case.stated(problem, probes=constants(case.probes, "probes", names))
