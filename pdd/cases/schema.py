"""Checking a case's keys against a pydantic model, with errors in the user's terms.

A *table* is a TOML table. A *formula* is a number, or an expression in quotes. The *names* are what the user's
parameters stand for, as expressions.

A *case* is a problem with its tolerance and options, as a TOML file, and its *kind* is the family of the problem. An
argument `key` is the dotted place of a value in the case, such as "domain.box", which errors name.
"""

import math
import typing
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Annotated, Any, TypeVar

from pydantic import BaseModel, ConfigDict, Field, PlainValidator, ValidationError

from solvers.errors import InputError, suggest
from solvers.expressions.expression import Expression, variable
from solvers.expressions.names import as_expression, resolve_names
from solvers.expressions.parser import RESERVED, names_in

# What was expected, for each of pydantic's types of error.
_EXPECTED = {
    "model_type": "a table",
    "dict_type": "a table",
    "list_type": "a list",
    "int_type": "a whole number",
    "float_type": "a number",
    "string_type": "text in quotes",
    "bool_type": "true or false",
}
_LISTS_OF_TABLES = ("boundary", "material", "source", "output")
# TOML's integers have no limit, and `float` raises on one that is beyond the floating-point numbers, at 1.8e308.
_LARGEST_NUMBER = 1e308


class Table(BaseModel):
    """A table of a case. It takes no key that it does not declare, and converts no value to another type."""

    model_config = ConfigDict(extra="forbid", strict=True, frozen=True, defer_build=True)

    def given(self) -> dict[str, Any]:
        """Return the keys that the case sets, with their values. The rest keep the defaults of the Python API."""
        return {name: getattr(self, name) for name in type(self).model_fields if name in self.model_fields_set}


Model = TypeVar("Model", bound=Table)


def _formula(value: Any) -> float | str:
    """Return a formula's text as it is, or its number as a float, which is infinite if too large."""
    if isinstance(value, str):
        return value
    if isinstance(value, bool) or not isinstance(value, int | float):
        raise ValueError('expected a number, or an expression in quotes such as "sin(x)"')
    return float(value) if abs(value) < _LARGEST_NUMBER else math.inf


def _formulas(value: Any) -> Any:
    if isinstance(value, list):
        return [_formulas(item) for item in value]
    return _formula(value)


Formula = Annotated[float | str, PlainValidator(_formula)]
Formulas = Annotated[Any, PlainValidator(_formulas)]  # one formula, or nested lists of them


@dataclass(frozen=True)
class Stated:
    """A case as the arguments of `pdd.solve`: the `problem`, and the keyword arguments in `options`."""

    problem: Any
    options: dict[str, Any]


class TopTable(Table):
    """The keys that every kind has."""

    kind: str
    tolerance: Formula | None = None
    seed: int = 0
    parameters: dict[str, Formula] = Field(default_factory=dict)

    def constant_names(self) -> dict[str, Expression]:
        """Return the parameters as expressions, for the keys that must come to plain numbers.

        A name that they use but do not define is taken for a variable. The problem checks it later.
        """
        used: set[str] = set()
        for formula in self.parameters.values():
            if isinstance(formula, str):
                used |= names_in(formula)
        undefined = used - self.parameters.keys() - RESERVED
        return resolve_names(self.parameters, {name: variable(name) for name in undefined})

    def common(self) -> dict[str, Any]:
        """Return the options of `pdd.solve` that every kind has."""
        return {"tolerance": constants(self.tolerance, "tolerance", self.constant_names()), "seed": self.seed}


def validate(model: type[Model], table: Mapping[str, Any]) -> Model:
    """Return the parsed `table` as an instance of `model`, or raise an InputError for one of its faults."""
    try:
        return model.model_validate(table)
    except ValidationError as failure:
        errors = failure.errors()
    # A misspelt key is also a missing one, and the spelling is the better thing to report.
    unknown_keys = [error for error in errors if error["type"] == "extra_forbidden"]
    if unknown_keys:
        location = unknown_keys[0]["loc"]
        raise InputError(_key_at(location), _advice_on_unknown_key(model, location))

    error = errors[0]
    key = _key_at(error["loc"])
    if error["type"] == "missing":
        raise InputError(key, "is missing; `pdd examples` lists complete cases to start from")
    if error["type"] in _EXPECTED:
        reason = f"expected {_EXPECTED[error['type']]}"
    else:
        reason = error["msg"].removeprefix("Value error, ")
    if key in _LISTS_OF_TABLES:
        reason += f", so write [[{key}]] with double brackets"
    raise InputError(key, f"{reason}; got {error['input']!r:.80}")


def constants(data: Any, key: str, names: Mapping[str, Expression]) -> Any:
    """Work out a formula, or nested lists of them, to finite numbers. None stays None."""
    if data is None:
        return None
    if isinstance(data, list):
        return [constants(item, f"{key}[{index}]", names) for index, item in enumerate(data)]
    value = as_expression(data, key, names).constant
    if value is None or not math.isfinite(value):
        raise InputError(key, f"must be a finite number that depends on no variable; got {data!r}")
    return value


def numbers(table: Table, key: str, names: Mapping[str, Expression], text: Sequence[str] = ()) -> dict[str, Any]:
    """Return the keys that the `table` sets, with their formulas worked out to numbers.

    The keys that are listed in `text` keep their values as they are.
    """
    values = table.given()
    for name, data in values.items():
        if name not in text:
            values[name] = constants(data, f"{key}.{name}", names)
    return values


def _key_at(location: Sequence[str | int]) -> str:
    """Write pydantic's location of an error as a key, such as "boundary[0].where"."""
    parts = [f"[{part}]" if isinstance(part, int) else f".{part}" for part in location]
    return "".join(parts).lstrip(".")


def _advice_on_unknown_key(model: type[Table], location: Sequence[str | int]) -> str:
    """Say which other table the key at pydantic's `location` belongs in, or else suggest a key of its own table."""
    name = str(location[-1])
    keys_here = list(_table_at(model, location[:-1]).model_fields)
    if name.lower() not in keys_here:
        for *tables, other_name in _key_paths(model):
            if other_name == name.lower():
                place = f"under [{'.'.join(tables)}]" if tables else "at the top, before the first table"
                return f"unknown key here; '{other_name}' belongs {place}"
    return "unknown key; " + suggest(name, keys_here, f"the keys here are {', '.join(keys_here)}")


def _tables_in(annotation: Any) -> Iterator[type[Table]]:
    """Yield the tables in the type of a key, which may be an optional one, or a list or a dict of them."""
    if isinstance(annotation, type) and issubclass(annotation, Table):
        yield annotation
    else:
        for inner in typing.get_args(annotation):
            yield from _tables_in(inner)


def _table_at(model: type[Table], location: Sequence[str | int]) -> type[Table]:
    """Return the table at pydantic's `location` within a `model`."""
    table = model
    parts = iter(location)
    for part in parts:
        if isinstance(part, int):  # a place in a list of tables
            continue
        annotation = table.model_fields[part].annotation
        table = next(_tables_in(annotation))
        if typing.get_origin(annotation) is dict:  # the next part is a name that the user chose, as in random.g
            next(parts)
    return table


def _key_paths(table: type[Table]) -> Iterator[tuple[str, ...]]:
    """Yield every key within a table as its path of names, such as ("domain", "ball", "radius")."""
    for name, field in table.model_fields.items():
        yield (name,)
        for inner in _tables_in(field.annotation):
            for path in _key_paths(inner):
                yield (name, *path)
