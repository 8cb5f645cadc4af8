"""The keys of [random], and those of [quantity] that ask for a statistic.

An input is one entry of [random]. It is a random parameter, which is one number, or a Gaussian random field. The
`names` are something else: the case's fixed [parameters], as expressions, which the inputs' formulas may use.
"""

from collections.abc import Mapping
from typing import Any

from pdd.cases.schema import Formula, Formulas, Table, constants, numbers
from solvers.errors import InputError
from solvers.expressions.expression import Expression
from solvers.problems.random.inputs import GaussianField, Input, LogNormal, Normal, Parameter, Uniform

_PARAMETERS: dict[str, type[Parameter]] = {"normal": Normal, "lognormal": LogNormal, "uniform": Uniform}
# What the two numbers of each kind of parameter are, for messages.
_PAIRS = {"normal": "[mean, deviation]", "lognormal": "[mean, deviation] of the logarithm", "uniform": "[low, high]"}


class InputTable(Table):
    """One entry of [random]: a parameter with its two numbers, or a field with its covariance and further keys."""

    normal: Formulas = None
    lognormal: Formulas = None
    uniform: Formulas = None
    field: str | None = None
    length: Formulas = None
    variance: Formula | None = None
    smoothness: Formula | None = None


class StatisticTable(Table):
    """The keys of [quantity] that choose a statistic other than the mean."""

    statistic: str | None = None
    level: Formula | None = None

    def wanted(self, names: Mapping[str, Expression]) -> dict[str, Any]:
        """Return the keys that are set as options of `pdd.solve`. `names` are those of the case's parameters."""
        options = {"statistic": self.statistic, "level": constants(self.level, "quantity.level", names)}
        return {name: value for name, value in options.items() if value is not None}


def random_inputs(tables: Mapping[str, InputTable], names: Mapping[str, Expression]) -> dict[str, Input]:
    """Return the distribution of each entry of [random]. Its numbers may use the `names` of the case's parameters."""
    return {name: _input(table, f"random.{name}", names) for name, table in tables.items()}


def _input(table: InputTable, key: str, names: Mapping[str, Expression]) -> Input:
    """Return the distribution that the `table` states. `key` is its place in the case, for messages."""
    given = numbers(table, key, names, text=("field",))
    kinds = [kind for kind in (*_PARAMETERS, "field") if kind in given]
    if len(kinds) != 1:
        raise InputError(key, "give exactly one of normal, lognormal, uniform and field, as in {normal = [1, 0.1]}")
    (kind,) = kinds
    value = given[kind]
    field_keys = {name: data for name, data in given.items() if name != kind}
    if kind == "field":
        if "length" not in field_keys:
            raise InputError(f"{key}.length", "is missing; give the correlation length, in the domain's units")
        return GaussianField(value, **field_keys)

    if field_keys:
        stray = next(iter(field_keys))
        raise InputError(f"{key}.{stray}", f"belongs to a field; a {kind} parameter has just {_PAIRS[kind]}")
    if not isinstance(value, list) or len(value) != 2:
        raise InputError(f"{key}.{kind}", f"give two numbers, {_PAIRS[kind]}; got {value!r}")
    return _PARAMETERS[kind](*value)
