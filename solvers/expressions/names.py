"""Users' parameters, and their data as expressions."""

from collections.abc import Collection, Mapping
from numbers import Real

from solvers.errors import InputError
from solvers.expressions.expression import Expression, number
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


def resolve_names(parameters: Mapping[str, float | str], variables: Mapping[str, Expression]) -> dict[str, Expression]:
    """The variables and the parameters, which may refer to the variables and to each other in any order."""
    if not isinstance(parameters, Mapping):
        raise InputError("parameters", f"give them by name, as in {{'width': 0.1}}; got {parameters!r}")
    for name in parameters:
        check_name(f"parameters.{name}", name, variables)
    names, waiting = dict(variables), dict(parameters)
    while waiting:
        ready = [
            name for name, data in waiting.items() if not (isinstance(data, str) and names_in(data) & set(waiting))
        ]
        if not ready:
            circle = ", ".join(waiting)
            raise InputError(f"parameters.{next(iter(waiting))}", f"these are defined in a circle: {circle}")
        for name in ready:
            names[name] = as_expression(waiting.pop(name), f"parameters.{name}", names)
    return names
