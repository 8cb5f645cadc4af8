"""The keys of the multilevel kinds "sde", "model" and "random-poisson", and the problems that they describe.

A class is one table of a case file, and its fields are that table's keys. A key that is left out takes the default of
the Python API. The functions `sde`, `model` and `random_poisson` each read a case as the arguments of `pdd.solve`.

A formula is a number, or an expression in quotes. `Stated` holds a problem and the options of `pdd.solve`. A parameter
is a name from the table [parameters], and an input is a random one from [random].
"""

import importlib.util
import sys
from collections.abc import Callable
from pathlib import Path
from types import ModuleType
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
    """The table [method]. `MultilevelMethod` says what its keys mean, and checks their values."""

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
    """The keys that every multilevel kind has. A tolerance may be a list, with an entry for each quantity."""

    tolerance: Formulas = None
    relative_tolerance: Formulas = None
    method: MultilevelMethodTable = Field(default_factory=MultilevelMethodTable)

    def stated(self, problem: Any, **more: Any) -> Stated:
        """Return the arguments of `pdd.solve`: this `problem`, the options that these keys give, and any `more`."""
        names = self.constant_names()
        relative_tolerance = constants(self.relative_tolerance, "relative_tolerance", names)
        quantity = getattr(self, "quantity", None)
        statistic = quantity.wanted(names) if quantity else {}
        options = self.common() | {"relative_tolerance": relative_tolerance} | self.method.given()
        return Stated(problem, options | more | statistic)


class RandomKeys(TopTable):
    """The table [random], with a distribution for each uncertain input."""

    random: dict[str, InputTable] = Field(default_factory=dict)

    def constant_names(self) -> dict[str, Expression]:
        """Return the parameters, and the inputs as variables, so that a key which must be a number refuses an input."""
        return {name: variable(name) for name in self.random} | super().constant_names()

    def inputs(self) -> dict[str, Any]:
        """Return the distribution of each input, by its name."""
        return random_inputs(self.random, self.constant_names())


class SDETable(Table):
    """The table [model] of a stochastic differential equation. `SDE` says what its keys mean."""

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
    """The table [quantity] of an SDE: one expression or a list of them, and the statistic that is wanted."""

    expression: Formulas


class SDEKeys(RandomKeys):
    """The keys that a case of the kind "sde" shares with a forecast by an SDE. Parameters may be vectors."""

    parameters: dict[str, Formulas] = Field(default_factory=dict)
    model: SDETable
    quantity: ExpressionTable

    def constant_names(self) -> dict[str, Expression]:
        """Return the parameters that depend on no time, state or random input, for keys that must be numbers."""
        variables = ["t", *self.model.state, *self.model.path, *self.random]
        return resolve_without(variables, self.parameters, {})

    def problem(self) -> SDE:
        names = self.constant_names()
        keys = dict(self.model)
        keys["time"] = constants(self.model.time, "model.time", names)
        keys["correlation"] = constants(self.model.correlation, "model.correlation", names)
        return SDE(**keys, quantity=self.quantity.expression, parameters=self.parameters, random=self.inputs())


class SDECase(MultilevelCase, SDEKeys):
    """A case of the kind "sde". It repeats `parameters`, or it would inherit those that cannot be vectors."""

    parameters: dict[str, Formulas] = Field(default_factory=dict)


def sde(source: Case) -> Stated:
    case = validate(SDECase, source.table)
    return case.stated(case.problem())


class ModelTable(Table):
    """The table [model] of a user's own model: a `sampler` in a Python file, or the `url` of a UM-Bridge server."""

    sampler: str | None = None
    dimension: Formulas = None
    url: str | None = None
    name: str | None = None
    config: dict[str, Any] | None = None
    timeout: float | None = None
    cost: Formulas = None


class ModelCase(MultilevelCase, RandomKeys):
    """A case of the kind "model"."""

    model: ModelTable
    quantity: StatisticTable = Field(default_factory=StatisticTable)


def model(source: Case) -> Stated:
    case = validate(ModelCase, source.table)
    keys = case.model.given()
    if ("sampler" in keys) == ("url" in keys):
        raise InputError("model", 'give either sampler = "file.py:function", or the url of a UM-Bridge server')
    if "url" in keys:
        _refuse_beside("url", ["dimension"], keys)
        return case.stated(RemoteModel(**keys, random=case.inputs()))
    _refuse_beside("sampler", ["name", "config", "timeout"], keys)
    keys["sampler"] = _load_function(keys["sampler"], source.folder)
    return case.stated(Model(**keys, random=case.inputs()))


def _refuse_beside(chosen: str, unused: list[str], given: dict[str, Any]) -> None:
    """Raise InputError if the `given` keys of [model] include one of `unused`, which the key `chosen` rules out."""
    for name in unused:
        if name in given:
            raise InputError(f"model.{name}", f"plays no part beside model.{chosen}; remove it")


def _load_function(reference: str, folder: Path) -> Callable[..., Any]:
    """Return the function that a `reference` such as "mine.py:sample" names. The file's path starts from `folder`."""
    file, _, name = reference.rpartition(":")
    module = _load_module(file, folder, reference)
    function = getattr(module, name, None)
    if not callable(function):
        defined = [key for key, value in vars(module).items() if getattr(value, "__module__", None) == module.__name__]
        listed = ", ".join(defined) or "none"
        raise InputError("model.sampler", f"{file} has no function '{name}'; it defines: {listed}")
    return function


def _load_module(file: str, folder: Path, reference: str) -> ModuleType:
    """Run the user's Python `file` as a module. Messages quote the `reference` that named it."""
    path = folder / file
    specification = importlib.util.spec_from_file_location(f"pdd_model_{path.stem}", path) if file else None
    if specification is None or specification.loader is None:
        raise InputError("model.sampler", f'write the file and the function, as in "mine.py:sample"; got {reference!r}')
    if not path.is_file():
        raise InputError("model.sampler", f"there is no file {path}; the path starts from the case file's folder")
    module = importlib.util.module_from_spec(specification)
    sys.modules[specification.name] = module
    if str(path.parent) not in sys.path:
        sys.path.append(str(path.parent))  # so that it can import the modules beside it
    try:
        specification.loader.exec_module(module)
    except (Exception, SystemExit) as error:
        raise InputError("model.sampler", f"importing {file} failed with {type(error).__name__}: {error}") from error
    return module


class RandomPoissonTable(Table):
    """The table [model] of a random Poisson problem. `RandomPoisson` says what its keys mean."""

    k: Formula | None = None
    alpha: Formula | None = None
    mean_k: Formula | None = None
    mean_alpha: Formula | None = None
    log_a_k: Formula | None = None
    log_a_alpha: Formula | None = None
    solver: str | None = None
    grid: int | None = None


class RandomPoissonCase(MultilevelCase):
    """A case of the kind "random-poisson"."""

    probes: list[Formulas] = Field(default_factory=list)
    model: RandomPoissonTable = Field(default_factory=RandomPoissonTable)
    quantity: StatisticTable = Field(default_factory=StatisticTable)


def random_poisson(source: Case) -> Stated:
    case = validate(RandomPoissonCase, source.table)
    names = case.constant_names()
    problem = RandomPoisson(**numbers(case.model, "model", names, text=("solver", "grid")))
    return case.stated(problem, probes=constants(case.probes, "probes", names))
