"""The keys of [random], and those of [quantity] that ask for a statistic."""

from collections.abc import Mapping
from typing import Any

from pdd.cases.schema import Formula, Formulas, Table, constants, numbers
from solvers.errors import InputError
from solvers.expressions.expression import Expression
from solvers.problems.random.inputs import GaussianField, Input, LogNormal, Normal, Parameter, Uniform

_PARAMETERS: dict[str, type[Parameter]] = {"normal": Normal, "lognormal": LogNormal, "uniform": Uniform}
_PAIRS = {"normal": "[mean, deviation]", "lognormal": "[mean, deviation] of the logarithm", "uniform": "[low, high]"}


class InputTable(Table):
    normal: Formulas = None
    lognormal: Formulas = None
    uniform: Formulas = None
    field: str | None = None
    length: Formulas = None
    variance: Formula | None = None
    smoothness: Formula | None = None


class StatisticTable(Table):
    statistic: str | None = None
    level: Formula | None = None

    def wanted(self, names: Mapping[str, Expression]) -> dict[str, Any]:
        """As options of `pdd.solve`."""
        found = {"statistic": self.statistic, "level": constants(self.level, "quantity.level", names)}
        return {name: each for name, each in found.items() if each is not None}


def random_inputs(tables: Mapping[str, InputTable], names: Mapping[str, Expression]) -> dict[str, Input]:
    return {name: _input(each, f"random.{name}", names) for name, each in tables.items()}


def _input(table: InputTable, key: str, names: Mapping[str, Expression]) -> Input:
    given = numbers(table, key, names, text=("field",))
    kinds = [each for each in (*_PARAMETERS, "field") if each in given]
    if len(kinds) != 1:
        raise InputError(key, "give exactly one of normal, lognormal, uniform and field, as in {normal = [1, 0.1]}")
    kind, value = kinds[0], given.pop(kinds[0])
    if kind == "field":
        if "length" not in given:
            raise InputError(f"{key}.length", "is missing; give the correlation length, in the domain's units")
        return GaussianField(value, **given)
    for name in given:
        raise InputError(f"{key}.{name}", f"belongs to a field; a {kind} parameter has just {_PAIRS[kind]}")
    if not isinstance(value, list) or len(value) != 2:
        raise InputError(f"{key}.{kind}", f"give two numbers, {_PAIRS[kind]}; got {value!r}")
    return _PARAMETERS[kind](*value)
