"""The terms of  sum a_ij u_ij + b . grad u + c u = f,  read from the user's statement in one way for every solver."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

from solvers import checks
from solvers.errors import InputError
from solvers.expressions.calculus import differentiate, second_order
from solvers.expressions.expression import Expression, variable
from solvers.problems.elliptic import Condition, Dirichlet, Elliptic, Robin
from solvers.problems.fields import Field, as_components
from solvers.problems.materials import Materials
from solvers.problems.points import Points

ReadField = Callable[[Any, str], Field]


@dataclass(frozen=True)
class Entry:
    """A boundary condition, which is Dirichlet's if it has no `coefficient`."""

    key: str
    where: Field | None
    tag: str | None
    value: Field
    coefficient: Field | None
    name: str | None = None


class Terms:
    """`a`, `b`, `c` and `f` with the `materials` laid in, and the boundary `conditions` in the order given.

    `field` reads one datum, given its key. In `divergence_form` the first term is div(a grad u).
    """

    def __init__(self, problem: Elliptic | Points, field: ReadField, coordinates: Sequence[str]) -> None:
        self._coordinates, size = coordinates, len(coordinates)
        self.materials = materials = Materials(getattr(problem, "materials", ()), problem.domain, field, size)
        self.divergence_form, self.diffusion_key, self.a = materials.with_diffusion(problem.a, problem.k)
        no_drift = problem.b is None or (isinstance(problem.b, tuple) and problem.b == Elliptic.b)
        self.b = materials.drift(as_components([0] * size if no_drift else problem.b, "equation.b", field, size))
        self.c = materials.scalar("c", field(problem.c, "equation.c"))
        self.exact = None if problem.exact is None else field(problem.exact, "equation.exact")
        if problem.f is None and self.exact is not None:
            source = self._manufactured_source(self.exact, getattr(problem, "axisymmetric", False))
        else:
            source = field(0 if problem.f is None else problem.f, "equation.f")
        self.f = materials.scalar("f", source)
        self.conditions = _read_conditions(problem.boundary, self.exact, field)

    def drift(self) -> list[Expression]:
        """The coefficients of grad u: b, and in divergence form div a too."""
        rows = list(zip(self.a, self._coordinates, strict=True)) * self.divergence_form
        return [
            sum((differentiate(row[j].expression, name) for row, name in rows), each.expression)
            for j, each in enumerate(self.b)
        ]

    def _manufactured_source(self, exact: Field, axisymmetric: bool) -> Field:
        """The f for which u is `exact`, less its derivative in time."""
        if any(each.functions for each in [exact, self.c, *self.b, *(each for row in self.a for each in row)]):
            reason = "can be derived only if `exact` and the coefficients are expressions; give f"
            raise InputError("equation.f", reason)
        a, u, drift = [[each.expression for each in row] for row in self.a], exact.expression, self.drift()
        if axisymmetric:
            drift = [each + entry / variable("x") for each, entry in zip(drift, a[0], strict=True)]
        total = second_order(u, a, drift, self._coordinates) + self.c.expression * u
        total = total - differentiate(u, "t") if "t" in u.variables else total
        return Field("equation.f (derived from equation.exact)", total)


def _read_conditions(boundary: Any, exact: Field | None, field: ReadField) -> list[Entry]:
    entries = []
    for key, given in checks.entries("boundary", boundary, Condition, 'a condition such as Dirichlet("0")'):
        if isinstance(given, Robin):
            value = field(given.value, f"{key}.robin.value")
            coefficient: Field | None = field(given.coefficient, f"{key}.robin.coefficient")
        elif isinstance(given, Dirichlet):
            value, coefficient = field(given.value, f"{key}.dirichlet"), None
        else:
            value, coefficient = field(given.value, f"{key}.neumann"), field(0, f"{key}.neumann.coefficient")
        where = None if given.where is None else field(given.where, f"{key}.where")
        entries.append(Entry(key, where, None if given.tag is None else str(given.tag), value, coefficient, given.name))
    if exact is not None:
        entries.append(Entry(exact.key, None, None, exact, None))
    return entries
