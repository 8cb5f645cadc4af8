"""Checking an SDE as the user states it, and turning it into a system of expressions.

Throughout, a *scope* maps each name that the user may write to its expression, which may be a vector.

A *term* is a number, a formula or a Python function in the drift or the diffusion. The *motions* are the Brownian
motions. A *path quantity*, such as a minimum or an integral, depends on the whole path. A *key* names an entry of the
case in messages.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from itertools import count
from typing import Any, TypeAlias

import numpy as np

from solvers import checks
from solvers.arrays import Floats
from solvers.errors import InputError
from solvers.expressions.expression import Expression, number, substitute, substitute_all, variable, vector
from solvers.expressions.names import as_expression, as_vector, check_name, resolve_names, resolve_without
from solvers.models.sde.correlation import correlation_factor
from solvers.models.sde.functions import called
from solvers.models.sde.problem import PATH_KINDS, SDE, PathQuantity, SDESystem
from solvers.problems.random.inputs import RandomInputs

_Scope: TypeAlias = dict[str, Expression]

_MOST_VARIABLES = 2000  # the stable step needs the eigenvalues of a dense Jacobian of this order


def read_system(problem: SDE) -> SDESystem:
    """Return the problem as expressions, or raise InputError."""
    times = checks.times("model.time", problem.time)
    scheme = checks.choice("model.scheme", problem.scheme, ("milstein", "euler"))
    calculus = checks.choice("model.calculus", problem.calculus, ("ito", "stratonovich"))
    state = _read_state(problem)
    _check_table("model.drift", problem.drift, state.scope)
    _check_table("model.diffusion", problem.diffusion, state.scope)

    arguments = {"t": variable("t"), **state.scope, **state.input_scope}
    path, path_scope = _read_path(problem, arguments)
    scope = resolve_names(problem.parameters, arguments | path_scope, vectors=True)
    reader = _TermReader(state.scope, list(arguments.values()), scope, {quantity.variable for quantity in path})

    drift = []
    for name in state.scope:
        drift += reader.terms_of(name, problem.drift.get(name, 0), "model.drift")
    rows = _read_diffusion(problem, reader)
    motions = 1 + max(max(row, default=0) for row in rows)  # a motion counts even if all its terms are zero
    diffusion = [{j: term for j, term in row.items() if term.constant != 0} for row in rows]
    for _ in state.input_scope:
        drift.append(number(0))
        diffusion.append({})

    factor = correlation_factor(problem.correlation, motions)
    quantities, labels = _read_quantities(problem.quantity, [*arguments.values(), *path_scope.values()], scope)
    system = SDESystem(
        times=times,
        milstein=scheme == "milstein",
        stratonovich=calculus == "stratonovich",
        inputs=state.inputs,
        variables=state.variables,
        state_labels=state.labels,
        initial=state.initial,
        median_start=state.median_start,
        drift=drift,
        diffusion=diffusion,
        factor=factor,
        path=path,
        quantities=quantities,
        quantity_labels=labels,
    )
    return _with_clocks_replaced(system)


@dataclass(frozen=True)
class _State:
    """The variables of a system. `scope` holds the user's state, and `input_scope` the random parameters.

    `SDESystem` explains the other fields.
    """

    scope: _Scope
    input_scope: _Scope
    inputs: RandomInputs
    variables: list[str]
    labels: list[str]
    initial: list[Expression]
    median_start: Floats


def _read_state(problem: SDE) -> _State:
    if not isinstance(problem.state, Mapping) or not problem.state:
        raise InputError("model.state", "give each variable its first value, as in state = {X = 1}")
    if not isinstance(problem.path, Mapping):
        raise InputError("model.path", f"give them by name, as in {{'low': {{'minimum': 'S'}}}}; got {problem.path!r}")
    changing = ["t", *problem.state, *problem.path]
    inputs = RandomInputs(problem.random, changing)
    input_names = {name: variable(name) for name in inputs.parameters}
    known_at_start = resolve_without(changing, problem.parameters, input_names)
    medians = {name: number(float(value)) for name, value in inputs.values(np.zeros(len(input_names))).items()}

    fresh_variables = (variable(f"x{k}") for k in count())
    scope = {}
    labels: list[str] = []
    initial: list[Expression] = []
    for name, given in problem.state.items():
        key = f"model.state.{name}"
        check_name(key, name, ["t"])
        value = as_vector(given, key, known_at_start)
        for element in substitute_all(value.elements, medians):
            checks.finite(key, element.constant)
        scope[name] = _shaped_like(value, [next(fresh_variables) for _ in value.elements])
        labels += _element_labels(name, value)
        initial += value.elements
    initial += input_names.values()
    if len(initial) > _MOST_VARIABLES:
        raise InputError("model.state", f"has {len(initial):,} variables; the limit is {_MOST_VARIABLES:,}")
    return _State(
        scope=scope,
        input_scope={name: next(fresh_variables) for name in input_names},
        inputs=inputs,
        variables=[f"x{k}" for k in range(len(initial))],
        labels=labels,
        initial=initial,
        median_start=np.array([value.constant for value in substitute_all(initial, medians)]),
    )


def _check_table(key: str, table: Any, state: _Scope) -> None:
    """Raise InputError unless the table of terms is a mapping from names in the state."""
    if not isinstance(table, Mapping):
        raise InputError(key, f"give the terms by the state's names, as in {{'X': '-X'}}; got {table!r}")
    for name in table:
        if name not in state:
            raise InputError(f"{key}.{name}", f"is not in the state, which has {', '.join(state)}")


def _read_path(problem: SDE, arguments: _Scope) -> tuple[list[PathQuantity], _Scope]:
    """Return the path quantities, one for each element of a vector, and the scope of the user's names for them."""
    scope = resolve_without(problem.path, problem.parameters, arguments)
    path: list[PathQuantity] = []
    path_scope = {}
    for name, given in problem.path.items():
        key = f"model.path.{name}"
        check_name(key, name, arguments)
        if not isinstance(given, Mapping) or len(given) != 1 or next(iter(given)) not in PATH_KINDS:
            raise InputError(key, f'give one of {", ".join(PATH_KINDS)}, as in {name} = {{minimum = "S"}}')
        ((kind, text),) = given.items()
        followed = as_expression(text, f"{key}.{kind}", scope)
        variables = []
        for element in followed.elements:
            quantity = PathQuantity(variable=f"p{len(path)}", kind=kind, expression=element, key=f"{key}.{kind}")
            path.append(quantity)
            variables.append(variable(quantity.variable))
        path_scope[name] = _shaped_like(followed, variables)
    return path, path_scope


@dataclass(frozen=True)
class _TermReader:
    """Reads terms of the drift and the diffusion.

    Attributes:
        state: The scope of the user's state.
        arguments: What a Python function is called with: t, the state and the random parameters.
        scope: All that an expression may name.
        path_variables: The variables of the path quantities, which no term may use.
    """

    state: _Scope
    arguments: list[Expression]
    scope: _Scope
    path_variables: set[str]

    def terms_of(self, name: str, given: Any, table: str) -> list[Expression]:
        """Return a term for each element of the state's `name`. `given` is one term for all, or a list of them."""
        key = f"{table}.{name}"
        size = _vector_size(self.state[name])
        if not checks.is_list(given):
            return self._elements(given, key, size)
        if size is None:
            raise InputError(key, "must be one term")
        if len(given) != size:
            raise InputError(key, f"must be one term, or a list of {size}: one for each element")
        return [self.scalar(term, f"{key}[{k}]") for k, term in enumerate(given)]

    def scalar(self, term: Any, key: str) -> Expression:
        """Return a term that must be a single value."""
        return self._elements(term, key, size=None)[0]

    def _elements(self, term: Any, key: str, size: int | None) -> list[Expression]:
        """Return a term's value for each element of a vector of this `size`, or its one value if that is None."""
        if callable(term):
            return list(called(term, key, self.arguments, size).elements)
        value = as_expression(term, key, self.scope)
        if self.path_variables and any(element.variables & self.path_variables for element in value.elements):
            raise InputError(key, "may not use a name of model.path, which is for the quantity; add a state instead")
        if value.operation != "vector":
            return [value] if size is None else [value] * size
        if len(value.elements) != size:
            wanted = f"{size} are" if size else "one value is"
            raise InputError(key, f"has {len(value.elements)} elements, and {wanted} needed; use sum(...) or S[0]")
        return list(value.elements)


def _read_diffusion(problem: SDE, reader: _TermReader) -> list[dict[int, Expression]]:
    """Return the terms b_ij of each element i of the state, by j.

    The motions that the variables share are numbered first, and then those that belong to one element each.
    """
    shared_rows = {}
    for name, given in problem.diffusion.items():
        size = _vector_size(reader.state[name])
        shared_rows[name] = _rows_for_shared_motions(name, given, size, correlated=problem.correlation is not None)
    shared_motions = max((len(row) for rows in shared_rows.values() for row in rows), default=0)
    private_motions = count(shared_motions)

    diffusion: list[dict[int, Expression]] = []
    for name, value in reader.state.items():
        if name not in problem.diffusion:
            diffusion += [{} for _ in value.elements]
        elif shared_rows[name]:
            diffusion += _read_rows(name, shared_rows[name], max(shared_motions, 1), reader)
        else:
            terms = reader.terms_of(name, problem.diffusion[name], "model.diffusion")
            diffusion += [{next(private_motions): term} for term in terms]
    return diffusion


def _rows_for_shared_motions(name: str, given: Any, size: int | None, correlated: bool) -> list[Any]:
    """Return a list of the user's terms for each element of a variable, or no lists if it has motions of its own."""
    if not checks.is_list(given):
        shares_first_motion = size is None and not correlated
        return [[given]] if shares_first_motion else []
    if size is None:
        return [given]
    if len(given) != size or not all(map(checks.is_list, given)):
        raise InputError(
            f"model.diffusion.{name}",
            f'for a vector give one term, as in "sigma*{name}" with sigma a number or a list in [parameters], and '
            f"each element has its own Brownian motion; or give {size} rows with one term for each motion",
        )
    return list(given)


def _read_rows(name: str, rows: list[Any], motions: int, reader: _TermReader) -> Iterator[dict[int, Expression]]:
    """Yield the terms of each element of the state's `name`, by motion. Each row must have one for every motion."""
    for i, row in enumerate(rows):
        key = f"model.diffusion.{name}[{i}]" if _vector_size(reader.state[name]) else f"model.diffusion.{name}"
        if len(row) != motions:
            raise InputError(key, f"needs {motions} terms, one for each Brownian motion; fill up with zeros")
        yield {j: reader.scalar(term, f"{key}[{j}]") for j, term in enumerate(row)}


def _read_quantities(given: Any, arguments: list[Expression], scope: _Scope) -> tuple[list[Expression], list[str]]:
    """Return the quantities, with vectors taken apart, and a label for each. A Python function gets the `arguments`."""
    key = "quantity.expression"
    quantities: list[Expression] = []
    labels: list[str] = []
    for k, term in enumerate(given if checks.is_list(given) else [given]):
        value = called(term, key, arguments, size=None) if callable(term) else as_expression(term, key, scope)
        label = term if isinstance(term, str) else f"P{k}"
        if len(value.elements) > 1 and not label.isidentifier():
            label = f"({label})"
        quantities += value.elements
        labels += _element_labels(label, value)
    if not quantities:
        raise InputError(key, "is empty; give an expression of the final state")
    return quantities, labels


def _with_clocks_replaced(system: SDESystem) -> SDESystem:
    """Return the system with each clock written in terms of t, so that steps can land on the switches that it drives.

    A clock is a variable with a constant drift, no noise and a fixed first value.
    """
    clocks = {}
    for name, first, drift, noise in zip(system.variables, system.initial, system.drift, system.diffusion, strict=True):
        if drift.constant and not noise and not first.variables:
            clocks[name] = variable("t") * drift + first
    if not clocks:
        return system
    diffusion = []
    for row in system.diffusion:
        terms = substitute_all(list(row.values()), clocks)
        diffusion.append(dict(zip(row, terms, strict=True)))
    path = [replace(quantity, expression=substitute(quantity.expression, clocks)) for quantity in system.path]
    return replace(system, drift=substitute_all(system.drift, clocks), diffusion=diffusion, path=path)


def _vector_size(value: Expression) -> int | None:
    """Return the number of a vector's elements, or None for a single value."""
    return len(value.elements) if value.operation == "vector" else None


def _shaped_like(value: Expression, elements: list[Expression]) -> Expression:
    """Return the `elements` as a vector if `value` is one, and otherwise the only element."""
    return vector(elements) if value.operation == "vector" else elements[0]


def _element_labels(name: str, value: Expression) -> list[str]:
    if value.operation == "vector":
        return [f"{name}[{k}]" for k in range(len(value.elements))]
    return [name]
