"""The keys of the multilevel kinds "sde", "model" and "random-poisson", and the problems that they describe."""

import importlib.util
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

from pydantic import Field

from pdd.cases.random_inputs import InputTable, StatisticTable, random_inputs
from pdd.cases.reading import Case
from pdd.cases.schema import Formula, Formulas, Stated, Table, TopTable, constants, numbers, validate
from pdd.multilevel.remote import RemoteModel
from solvers.errors import InputError
from solvers.expressions.expression import Expression, variable
from solvers.expressions.names import resolve_without
from solvers.models.custom import Model
from solvers.models.random_poisson.sampler import RandomPoisson
from solvers.models.sde.problem import SDE


class MultilevelMethodTable(Table):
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
    method: MultilevelMethodTable = Field(default_factory=MultilevelMethodTable)

    def stated(self, problem: Any, **more: Any) -> Stated:
        relative = constants(self.relative_tolerance, "relative_tolerance", self.constant_names())
        quantity = getattr(self, "quantity", None)
        more |= quantity.wanted(self.constant_names()) if quantity else {}
        return Stated(problem, self.common() | {"relative_tolerance": relative} | self.method.given() | more)


class RandomKeys(TopTable):
    random: dict[str, InputTable] = Field(default_factory=dict)

    def constant_names(self) -> dict[str, Expression]:
        """With the inputs as variables, so that a key which must be a number says so."""
        return {name: variable(name) for name in self.random} | super().constant_names()

    def inputs(self) -> dict[str, Any]:
        return random_inputs(self.random, self.constant_names())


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


class ExpressionTable(StatisticTable):
    expression: Formulas


class SDEKeys(RandomKeys):
    """Those that an `sde` and its forecast share. Parameters may be vectors."""

    parameters: dict[str, Formulas] = Field(default_factory=dict)
    model: SDETable
    quantity: ExpressionTable

    def constant_names(self) -> dict[str, Expression]:
        return resolve_without(["t", *self.model.state, *self.model.path, *self.random], self.parameters, {})

    def problem(self) -> SDE:
        model, names = self.model, self.constant_names()
        known = {key: constants(getattr(model, key), f"model.{key}", names) for key in ("time", "correlation")}
        return SDE(
            **dict(model) | known, quantity=self.quantity.expression, parameters=self.parameters, random=self.inputs()
        )


class SDECase(MultilevelCase, SDEKeys):
    parameters: dict[str, Formulas] = Field(default_factory=dict)


def sde(source: Case) -> Stated:
    case = validate(SDECase, source.table)
    return case.stated(case.problem())


class ModelTable(Table):
    sampler: str | None = None
    dimension: Formulas = None
    url: str | None = None
    name: str | None = None
    config: dict[str, Any] | None = None
    timeout: float | None = None
    cost: Formulas = None


class ModelCase(MultilevelCase, RandomKeys):
    model: ModelTable
    quantity: StatisticTable = Field(default_factory=StatisticTable)


def model(source: Case) -> Stated:
    case = validate(ModelCase, source.table)
    keys = case.model.given()
    if ("sampler" in keys) == ("url" in keys):
        raise InputError("model", 'give either sampler = "file.py:function", or the url of a UM-Bridge server')
    own, other = ("url", ("dimension",)) if "url" in keys else ("sampler", ("name", "config", "timeout"))
    for name in (name for name in other if name in keys):
        raise InputError(f"model.{name}", f"plays no part beside model.{own}; remove it")
    if "url" in keys:
        return case.stated(RemoteModel(**keys, random=case.inputs()))
    return case.stated(Model(**keys | {"sampler": _import(keys["sampler"], source.folder)}, random=case.inputs()))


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
    quantity: StatisticTable = Field(default_factory=StatisticTable)


def random_poisson(source: Case) -> Stated:
    case = validate(RandomPoissonCase, source.table)
    names = case.constant_names()
    problem = RandomPoisson(**numbers(case.model, "model", names, text=("solver", "grid")))
    return case.stated(problem, probes=constants(case.probes, "probes", names))
