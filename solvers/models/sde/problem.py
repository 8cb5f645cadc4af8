"""A system of SDEs as the user states it, and as expressions."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field, replace
from itertools import count
from typing import Any, TypeAlias

import numpy as np

from solvers import checks
from solvers.errors import InputError
from solvers.expressions.expression import Expression, number, substitute, substitute_all, variable, vector
from solvers.expressions.names import as_expression, as_vector, check_name, resolve_names, resolve_without
from solvers.models.sde.correlation import correlation_factor
from solvers.models.sde.functions import called
from solvers.problems.random.inputs import Parameter, RandomInputs

Term: TypeAlias = float | str | Callable[..., Any]

MOST_VARIABLES = 2000
PATH_KINDS = ("minimum", "maximum", "integral", "first_time")


@dataclass(frozen=True)
class SDE:
    """dX = drift dt + diffusion dW from X = `state`, and the expectation of `quantity` at `time`.

    Terms are numbers, expressions in t, the state and `parameters`, or NumPy functions f(t, *state).

    Args:
        state: The first value of each variable, by name. A list makes a vector, as it does in `parameters`:
            expressions act on each element, and sum(S), mean(S), prod(S), min(S), max(S) and S[0] give numbers.
        quantity: A term or a list of them. They may use the names in `path`, which a function takes after the state.
        time: The end, or several increasing times. The estimate holds all quantities at the first, then at the next.
        drift: By the names in `state`; what is left out is zero.
        diffusion: Likewise. A list has one term for each Brownian motion, and for a vector a list of such rows. With
            a single term, each element of a vector has a motion of its own, and so, given `correlation`, has a number.
        correlation: Of the Brownian motions: one number for every pair, or a matrix.
        calculus: "ito" or "stratonovich".
        path: Names for the "minimum", "maximum" or "integral" of an expression along the continuous path, or for the
            "first_time" at which a condition holds, which is infinite if it never does.
        scheme: "milstein" or "euler".
        steps: Those of level 0; by default they are chosen by their cost. Steps also end wherever a term switches.
        parameters: Names for numbers, expressions or lists of them.
        random: Uncertain parameters, by name, which each path draws once. Any expression may use them, those of the
            first `state` too. A function takes them after the state.

    Example:
        pdd.SDE({"S": 100}, drift={"S": "0.05*S"}, diffusion={"S": "0.2*S"},
                path={"low": {"minimum": "S"}}, quantity="max(S - 100, 0)*(low > 85)")
    """

    state: Mapping[str, float | str | Sequence[float | str]]
    _: KW_ONLY
    quantity: Term | Sequence[Term]
    time: float | Sequence[float] = 1.0
    drift: Mapping[str, Term | Sequence[Term]] = field(default_factory=dict)
    diffusion: Mapping[str, Term | Sequence[Term] | Sequence[Sequence[Term]]] = field(default_factory=dict)
    correlation: float | Sequence[Sequence[float]] | None = None
    calculus: str = "ito"
    path: Mapping[str, Mapping[str, str]] = field(default_factory=dict)
    scheme: str = "milstein"
    steps: int | None = None
    parameters: Mapping[str, float | str | Sequence[float | str]] = field(default_factory=dict)
    random: Mapping[str, Parameter] = field(default_factory=dict)


@dataclass(frozen=True)
class PathQuantity:
    """The `variable` that stands for one of PATH_KINDS of an `expression`."""

    variable: str
    kind: str
    expression: Expression
    key: str


class SDESystem:
    """Expressions are in t and the `variables` x0, x1, ...; the `quantities` also in those of the `path`.

    Row i of `diffusion` holds the terms b_ij that are not zero, by j. The motions W_j are `factor` times independent
    ones. Each of the random `inputs` is a last variable that never moves. `firsts` are the first values, as expressions
    in the inputs' names, and `start` holds them for the inputs' medians.
    """

    def __init__(self, problem: SDE) -> None:
        self.times = checks.times("model.time", problem.time)
        self.milstein = checks.choice("model.scheme", problem.scheme, ("milstein", "euler")) == "milstein"
        self.stratonovich = checks.choice("model.calculus", problem.calculus, ("ito", "stratonovich")) != "ito"
        self._state, random = self._read_state(problem)
        for key, given in (("drift", problem.drift), ("diffusion", problem.diffusion)):
            if not isinstance(given, Mapping):
                reason = f"give the terms by the state's names, as in {{'X': '-X'}}; got {given!r}"
                raise InputError(f"model.{key}", reason)
            for name in (name for name in given if name not in self._state):
                raise InputError(f"model.{key}.{name}", f"is not in the state, which has {', '.join(self._state)}")
        self._arguments = {"t": variable("t"), **self._state, **random}
        self.path: list[PathQuantity] = []
        self._path = self._read_path(problem)
        self._names = resolve_names(problem.parameters, self._arguments | self._path, vectors=True)
        self.drift = [
            each for name in self._state for each in self._terms(problem.drift.get(name, 0), "model.drift", name)
        ]
        self.diffusion = list(self._read_diffusion(problem))
        self.motions = 1 + max((max(row, default=0) for row in self.diffusion), default=0)
        self.diffusion = [{j: each for j, each in row.items() if each.constant != 0} for row in self.diffusion]
        self.drift += [number(0)] * len(random)
        self.diffusion += [{} for _ in random]
        self.factor = correlation_factor(problem.correlation, self.motions)
        self._read_quantities(problem.quantity)
        self._replace_clocks()

    def _replace_clocks(self) -> None:
        """A variable that only grows at a constant rate is the time by another name, and steps land on its switches."""
        rows = zip(self.variables, self.firsts, self.drift, self.diffusion, strict=True)
        clocks = {
            name: variable("t") * a + first for name, first, a, b in rows if a.constant and not (b or first.variables)
        }
        if clocks:
            self.drift = substitute_all(self.drift, clocks)
            self.diffusion = [
                dict(zip(row, substitute_all([*row.values()], clocks), strict=True)) for row in self.diffusion
            ]
            self.path = [replace(each, expression=substitute(each.expression, clocks)) for each in self.path]

    @property
    def coefficients(self) -> list[Expression]:
        return [*self.drift, *(each for row in self.diffusion for each in row.values())]

    def _read_state(self, problem: SDE) -> tuple[dict[str, Expression], dict[str, Expression]]:
        """The variables of the state, and those of the inputs, by the user's names."""
        if not isinstance(problem.state, Mapping) or not problem.state:
            raise InputError("model.state", "give each variable its first value, as in state = {X = 1}")
        if not isinstance(problem.path, Mapping):
            raise InputError(
                "model.path", f"give them by name, as in {{'low': {{'minimum': 'S'}}}}; got {problem.path!r}"
            )
        self.inputs = RandomInputs(problem.random, ["t", *problem.state, *problem.path])
        drawn = {name: variable(name) for name in self.inputs.parameters}
        known = resolve_without(["t", *problem.state, *problem.path], problem.parameters, drawn)
        medians = {name: number(float(each)) for name, each in self.inputs.values(np.zeros(len(drawn))).items()}
        state, numbers = {}, count()
        self.names: list[str] = []
        self.firsts: list[Expression] = []
        for name, given in problem.state.items():
            check_name(key := f"model.state.{name}", name, ["t"])
            first = as_vector(given, key, known)
            for each in substitute_all(first.elements, medians):
                checks.finite(key, each.constant)
            state[name] = _shaped(first, [variable(f"x{next(numbers)}") for _ in first.elements])
            self.names += _labels(name, first)
            self.firsts += first.elements
        self.firsts += drawn.values()
        if len(self.firsts) > MOST_VARIABLES:
            raise InputError("model.state", f"has {len(self.firsts):,} variables; the limit is {MOST_VARIABLES:,}")
        self.variables = [f"x{k}" for k in range(len(self.firsts))]
        self.start = np.array([each.constant for each in substitute_all(self.firsts, medians)])
        return state, {name: variable(f"x{next(numbers)}") for name in drawn}

    def initially(self, expression: Expression) -> Expression:
        """At time 0, in the inputs' names."""
        return substitute(expression, {"t": number(0), **dict(zip(self.variables, self.firsts, strict=True))})

    def _read_path(self, problem: SDE) -> dict[str, Expression]:
        names = resolve_without(problem.path, problem.parameters, self._arguments)
        found = {}
        for name, given in problem.path.items():
            check_name(key := f"model.path.{name}", name, self._arguments)
            if not isinstance(given, Mapping) or len(given) != 1 or next(iter(given)) not in PATH_KINDS:
                raise InputError(key, f'give one of {", ".join(PATH_KINDS)}, as in {name} = {{minimum = "S"}}')
            ((kind, text),) = given.items()
            followed, first = as_expression(text, f"{key}.{kind}", names), len(self.path)
            self.path += [
                PathQuantity(f"p{k}", kind, each, f"{key}.{kind}") for k, each in enumerate(followed.elements, first)
            ]
            found[name] = _shaped(followed, [variable(each.variable) for each in self.path[first:]])
        return found

    def _term(self, term: Any, key: str, size: int | None = None) -> list[Expression]:
        """A coefficient: one value or, for a vector of this `size`, one for each element."""
        if callable(term):
            return list(called(term, key, list(self._arguments.values()), size).elements)
        found = as_expression(term, key, self._names)
        if self.path and any(each.variables & {each.variable for each in self.path} for each in found.elements):
            raise InputError(key, "may not use a name of model.path, which is for the quantity; add a state instead")
        if found.operation == "vector" and len(found.elements) != size:
            wanted = f"{size} are" if size else "one value is"
            raise InputError(key, f"has {len(found.elements)} elements, and {wanted} needed; use sum(...) or S[0]")
        return list(found.elements) * (1 if found.operation == "vector" else size or 1)

    def _size(self, name: str) -> int | None:
        return len(self._state[name].elements) if self._state[name].operation == "vector" else None

    def _terms(self, given: Any, table: str, name: str) -> list[Expression]:
        key, size = f"{table}.{name}", self._size(name)
        if not checks.is_list(given):
            return self._term(given, key, size)
        if len(given) != size:
            raise InputError(key, "must be one term" + (f", or a list of {size}: one for each element" if size else ""))
        return [self._term(each, f"{key}[{k}]")[0] for k, each in enumerate(given)]

    def _read_diffusion(self, problem: SDE) -> Iterator[dict[int, Expression]]:
        """The motions that are listed come first, and then those that belong to one variable each."""
        listed = {name: self._rows(name, each, problem.correlation is None) for name, each in problem.diffusion.items()}
        shared = max((len(row) for rows in listed.values() for row in rows), default=0)
        own = count(shared)
        for name, state in self._state.items():
            key = f"model.diffusion.{name}"
            if name not in listed:
                yield from ({} for _ in state.elements)
            elif not listed[name]:
                yield from ({next(own): each} for each in self._terms(problem.diffusion[name], "model.diffusion", name))
            for i, row in enumerate(listed.get(name, ())):
                place = f"{key}[{i}]" if self._size(name) else key
                if len(row) != max(shared, 1):
                    reason = f"needs {max(shared, 1)} terms, one for each Brownian motion; fill up with zeros"
                    raise InputError(place, reason)
                yield {j: self._term(each, f"{place}[{j}]")[0] for j, each in enumerate(row)}

    def _rows(self, name: str, given: Any, independent: bool) -> list[Any]:
        """Of the terms for the listed motions; none if the variable has motions of its own."""
        if (size := self._size(name)) is None:
            return [given] if checks.is_list(given) else [[given]] * independent
        if not checks.is_list(given):
            return []
        if len(given) != size or not all(map(checks.is_list, given)):
            raise InputError(
                f"model.diffusion.{name}",
                f'for a vector give one term, as in "sigma*{name}" with sigma a number or a list in [parameters], and '
                f"each element has its own Brownian motion; or give {size} rows with one term for each motion",
            )
        return list(given)

    def _read_quantities(self, given: Any) -> None:
        key, arguments = "quantity.expression", [*self._arguments.values(), *self._path.values()]
        self.quantities: list[Expression] = []
        self.labels: list[str] = []
        for k, each in enumerate(given if checks.is_list(given) else [given]):
            found = called(each, key, arguments, None) if callable(each) else as_expression(each, key, self._names)
            text = each if isinstance(each, str) else f"P{k}"
            self.quantities += found.elements
            self.labels += _labels(f"({text})" if len(found.elements) > 1 and not text.isidentifier() else text, found)
        if not self.quantities:
            raise InputError(key, "is empty; give an expression of the final state")


def _shaped(like: Expression, elements: list[Expression]) -> Expression:
    return vector(elements) if like.operation == "vector" else elements[0]


def _labels(name: str, value: Expression) -> list[str]:
    return [f"{name}[{k}]" for k in range(len(value.elements))] if value.operation == "vector" else [name]
