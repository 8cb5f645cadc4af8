"""A user's data and named parameters, read as expressions.

Throughout, `names` maps each name that a formula may use to the expression that it stands for, and `key` is the entry
of the case file that an error will name.
"""

from collections.abc import Collection, Mapping
from numbers import Real
from typing import Any

from solvers import checks
from solvers.errors import InputError
from solvers.expressions.expression import Expression, number, vector
from solvers.expressions.parser import RESERVED, names_in, parse


def check_name(key: str, name: str, taken: Collection[str]) -> None:
    """Refuse a new `name` that is built in, that is `taken`, or that a formula could not spell."""
    if name in RESERVED or name in taken:
        raise InputError(key, "this name is built in, or already in use; choose another")
    if names_in(name) != {name}:
        raise InputError(key, "a name is made of letters, digits and _, and starts with a letter")


def as_expression(data: object, key: str, names: Mapping[str, Expression]) -> Expression:
    """Read `data` that must be a number, or the text of a formula."""
    if isinstance(data, str):
        return parse(data, names, key)
    if isinstance(data, Real):
        return number(float(data))
    raise InputError(key, f'expected a number or an expression such as "sin(x)"; got {data!r}')


def as_vector(data: Any, key: str, names: Mapping[str, Expression]) -> Expression:
    """Read `data` that are a number, the text of a formula, or a list of those. A list becomes a vector."""
    if not checks.is_list(data):
        return as_expression(data, key, names)
    elements = [as_expression(entry, f"{key}[{index}]", names) for index, entry in enumerate(data)]
    if not elements or any(element.operation == "vector" for element in elements):
        raise InputError(key, "a vector is a list of one or more single values; take an element with S[0]")
    return vector(elements)


def resolve_names(
    parameters: Mapping[str, Any], variables: Mapping[str, Expression], vectors: bool = False
) -> dict[str, Expression]:
    """Return the expression for the name of each of the `variables` and of the user's `parameters`.

    A parameter may refer to the variables and to the other parameters, in any order but not in a circle. If `vectors`
    are allowed, it may be a list.
    """
    _require_mapping(parameters)
    for name in parameters:
        check_name(f"parameters.{name}", name, variables)
    read = as_vector if vectors else as_expression
    names = dict(variables)
    waiting = dict(parameters)
    while waiting:
        ready = [name for name, data in waiting.items() if _names_used_by(data).isdisjoint(waiting)]
        if not ready:
            first = next(iter(waiting))
            raise InputError(f"parameters.{first}", f"these are defined in a circle: {', '.join(waiting)}")
        for name in ready:
            names[name] = read(waiting.pop(name), f"parameters.{name}", names)
    return names


def resolve_without(
    excluded: Collection[str], parameters: Mapping[str, Any], variables: Mapping[str, Expression]
) -> dict[str, Expression]:
    """Return the expression for the name of each of the `variables`, and of some of the user's `parameters`.

    A parameter is left out if it depends on an `excluded` name, directly or through others. Vectors are allowed.
    """
    _require_mapping(parameters)
    unavailable = set(excluded)
    kept = dict(parameters)
    while True:
        dependent = [name for name, data in kept.items() if _names_used_by(data) & unavailable]
        if not dependent:
            return resolve_names(kept, variables, vectors=True)
        for name in dependent:
            del kept[name]
            unavailable.add(name)


def _names_used_by(data: Any) -> set[str]:
    """Return the names in `data` that are the text of a formula, or a list with such texts in it."""
    entries = data if checks.is_list(data) else [data]
    names: set[str] = set()
    for entry in entries:
        if isinstance(entry, str):
            names |= names_in(entry)
    return names


def _require_mapping(parameters: Any) -> None:
    if not isinstance(parameters, Mapping):
        raise InputError("parameters", f"give them by name, as in {{'width': 0.1}}; got {parameters!r}")
