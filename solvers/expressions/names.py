"""Users' parameters, and their data as expressions."""

from collections.abc import Collection, Mapping
from numbers import Real
from typing import Any

from solvers import checks
from solvers.errors import InputError
from solvers.expressions.expression import Expression, number, vector
from solvers.expressions.parser import RESERVED, names_in, parse


def check_name(key: str, name: str, taken: Collection[str]) -> None:
    if name in RESERVED or name in taken:
        raise InputError(key, "this name is built in, or already in use; choose another")
    if names_in(name) != {name}:
        raise InputError(key, "a name is made of letters, digits and _, and starts with a letter")


def as_expression(data: object, key: str, names: Mapping[str, Expression]) -> Expression:
    if isinstance(data, str):
        return parse(data, names, key)
    if isinstance(data, Real):
        return number(float(data))
    raise InputError(key, f'expected a number or an expression such as "sin(x)"; got {data!r}')


def as_vector(data: Any, key: str, names: Mapping[str, Expression]) -> Expression:
    """As `as_expression`, but a list makes a vector."""
    if not checks.is_list(data):
        return as_expression(data, key, names)
    elements = [as_expression(each, f"{key}[{k}]", names) for k, each in enumerate(data)]
    if not elements or any(each.operation == "vector" for each in elements):
        raise InputError(key, "a vector is a list of one or more single values; take an element with S[0]")
    return vector(elements)


def _mentioned(data: Any) -> set[str]:
    return set().union(
        *(names_in(each) for each in (data if checks.is_list(data) else [data]) if isinstance(each, str))
    )


def _require_names(parameters: Any) -> None:
    if not isinstance(parameters, Mapping):
        raise InputError("parameters", f"give them by name, as in {{'width': 0.1}}; got {parameters!r}")


def resolve_names(
    parameters: Mapping[str, Any], variables: Mapping[str, Expression], vectors: bool = False
) -> dict[str, Expression]:
    """The variables and the parameters, which may refer to the variables and to each other in any order."""
    _require_names(parameters)
    for name in parameters:
        check_name(f"parameters.{name}", name, variables)
    names, waiting, read = dict(variables), dict(parameters), as_vector if vectors else as_expression
    while waiting:
        ready = [name for name, data in waiting.items() if not _mentioned(data) & set(waiting)]
        if not ready:
            circle = ", ".join(waiting)
            raise InputError(f"parameters.{next(iter(waiting))}", f"these are defined in a circle: {circle}")
        for name in ready:
            names[name] = read(waiting.pop(name), f"parameters.{name}", names)
    return names


def resolve_without(
    excluded: Collection[str], parameters: Mapping[str, Any], variables: Mapping[str, Expression]
) -> dict[str, Expression]:
    """As `resolve_names` with vectors, for just the parameters that depend on none of the `excluded` names."""
    _require_names(parameters)
    varying, kept = set(excluded), dict(parameters)
    while found := {name for name, data in kept.items() if _mentioned(data) & varying}:
        varying, kept = varying | found, {name: data for name, data in kept.items() if name not in found}
    return resolve_names(kept, variables, vectors=True)
