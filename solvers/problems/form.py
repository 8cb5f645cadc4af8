"""The form: what is solved, for every kind of problem and in any dimension.

    m u_t = div q(x, t, u, grad u) + s(x, t, u, grad u)

Each wall has either the value of u or the flux n . q. The user's equation  div(k grad u) + b . grad u + c u = f  has

    m = 1,    q = k grad u,    s = b . grad u + c u - f,

and u_t = 0 if it is steady. If the user gives `a` in place of k, the first term is sum a_ij u_ij. That is
div(a grad u) - (div a) . grad u, so s then has b - div a in place of b. Here (div a)_j = sum_i d a_ij / d x_i.

A form is in the user's own coordinates and units, and knows nothing of meshes or ranks. Building one makes every check
that needs no places to look at. The others are in `checking/`.

A *wall* is a part of the domain's boundary.
A *field* is one scalar datum, such as f, as a function of position. Its *key* is its name in a case file, for messages.
"""

import copy
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from solvers import checks
from solvers.arrays import Floats
from solvers.errors import InputError
from solvers.expressions.calculus import differentiate, second_order
from solvers.expressions.expression import Expression, number, variable
from solvers.expressions.names import as_expression, resolve_names
from solvers.geometry.surfaces.solid import Solid
from solvers.problems.checking.data import check_constants
from solvers.problems.conditions import read_conditions
from solvers.problems.domain import StatedDomain, read_domain
from solvers.problems.elliptic import Elliptic, Source
from solvers.problems.fields import (
    Field,
    PythonFunction,
    as_components,
    coordinate_names,
    refuse_unsupported,
    varying,
)
from solvers.problems.materials import Materials
from solvers.problems.outputs import read_stated_outputs
from solvers.problems.points import Points

_ZERO = number(0)
_ONE = number(1)


@dataclass(frozen=True)
class PointSource:
    """Adds `strength` times a delta function at the point `at`, (dimension,), to f. `key` is such as "source[0]"."""

    key: str
    at: Floats
    strength: Expression


@dataclass(frozen=True)
class Jacobian:
    """The linearisation of  div q + s - shift m u.  On a change v of u it gives

        div(flux_by_gradient grad v + flux_by_value v) + source_by_gradient . grad v + source_by_value v.

    The coefficients are expressions in the variables of q and s. In a linear problem they use neither u nor grad u.
    """

    flux_by_gradient: list[list[Expression]]  # [i][j] is d q_i / d (du/dx_j)
    flux_by_value: list[Expression]  # d q_i / d u
    source_by_gradient: list[Expression]  # d s / d (du/dx_j)
    source_by_value: Expression  # d s / d u - shift m


@dataclass(frozen=True)
class LinearOperator:
    """The Jacobian of a linear form,  div(a grad u) + b . grad u + c u,  as fields that messages can name."""

    a: list[list[Field]]
    b: list[Field]
    c: Field


class Form:
    """A user's `problem`, read and checked.

    Its data may use the names in `inputs`, which stand for random inputs and are replaced by the given expressions.
    `domain` spares reading the domain again, if another form of the same problem has it.

    Attributes:
        domain: The domain, with its holes and symmetries.
        coordinates: The variable for each coordinate, in expressions.
        gradient: The variable for each derivative of u, such as "ux". That for u itself is "u".
        end: The time at which u is wanted, or None in a steady problem, whose data cannot use the variable "t".
        names: What each name in the user's text stands for: the coordinates, t, the inputs and the parameters.
        materials: The materials' regions.
        a, b, c, f: The user's coefficients and right-hand side, with the materials laid in. `a` holds a or k.
        diffusion_key: "equation.a" or "equation.k", whichever the diffusion was given by.
        divergence_form: Whether that is k, so that the first term is div(a grad u), and not sum a_ij u_ij.
        mass: m.
        exact: The solution, if the user knows it.
        initial: u at time 0, or None in a steady problem.
        conditions: The boundary conditions, in order.
        sources: The point sources.
        outputs: The fluxes, integrals and averages that are wanted.
    """

    def __init__(
        self,
        problem: Elliptic | Points,
        inputs: Mapping[str, Expression] | None = None,
        domain: StatedDomain | None = None,
    ) -> None:
        self._for_walks = isinstance(problem, Points)
        self.domain = domain or read_domain(problem)
        self.coordinates = self.domain.coordinates
        self.gradient = tuple(f"u{name}" for name in self.coordinates)
        self.end = _read_end(problem)
        self.names = self._read_names(problem.parameters, inputs or {})

        self.materials = Materials(getattr(problem, "materials", ()), self.domain, self.field)
        self.a, self.diffusion_key = self.materials.diffusion(problem.a, problem.k)
        self.divergence_form = self.diffusion_key == "equation.k"
        self.b = self.materials.drift(self._read_drift(problem.b))
        self.c = self.materials.scalar("c", self.field(problem.c, "equation.c"))
        self.exact = None if problem.exact is None else self.field(problem.exact, "equation.exact")
        self.f = self.materials.scalar("f", self._read_right_side(problem.f))
        self.mass = _ONE
        self._linearised: tuple[Jacobian, Form] | None = None

        self.initial = self._read_initial(getattr(problem, "initial", None))
        self.conditions = read_conditions(problem.boundary, self.exact, self.domain, self.field)
        self.sources = self._read_sources(getattr(problem, "sources", ()), may_be_random=bool(inputs))
        solution = ("u", *self.gradient)
        self.outputs = read_stated_outputs(getattr(problem, "outputs", ()), self.domain.outline, self.names, solution)
        check_constants(self)

    @property
    def dimension(self) -> int:
        return len(self.coordinates)

    @property
    def terms(self) -> list[Field]:
        """Every entry of a, row by row, and then those of b, c and f."""
        return [*(entry for row in self.a for entry in row), *self.b, self.c, self.f]

    @cached_property
    def data(self) -> list[Field]:
        """The `terms` that are not constant, each once."""
        return varying(self.terms)

    @cached_property
    def flux(self) -> list[Expression]:
        """The components of q."""
        return [self._dot_gradient([entry.expression for entry in row]) for row in self.a]

    @cached_property
    def source(self) -> Expression:
        """The term s, without the point sources."""
        drift = [component.expression for component in self.b]
        if not self.divergence_form:
            drift = [component - slope for component, slope in zip(drift, self.diffusion_divergence, strict=True)]
        return self._dot_gradient(drift) + self.c.expression * variable("u") - self.f.expression

    def jacobian(self, shift: float = 0.0) -> Jacobian:
        """Linearise  div q + s - shift m u  in u. An implicit time step of length dt has a `shift` such as 1 / dt."""
        return self._shifted_jacobian(shift) if shift else self._unshifted_jacobian

    def with_operator(self, jacobian: Jacobian) -> "Form":
        """Return the linear form that has this `jacobian`, and this form's right-hand side, walls and sources.

        A solver assembles a Jacobian by assembling the operator of that form. The latest result is cached, so that
        the subdomains, which all pass the same `jacobian`, get one object.
        """
        if jacobian is self._unshifted_jacobian:
            return self
        if self._linearised is None or self._linearised[0] is not jacobian:
            if any(coefficient.constant != 0 for coefficient in jacobian.flux_by_value):
                raise ValueError("a linear form has no flux that depends on u itself")
            form = copy.copy(self)
            for name, attribute in vars(Form).items():
                if isinstance(attribute, cached_property):
                    vars(form).pop(name, None)
            operator = self._named(jacobian)
            form.a = operator.a
            form.b = operator.b
            form.c = operator.c
            form.divergence_form = True
            self._linearised = (jacobian, form)
        return self._linearised[1]

    @cached_property
    def _unshifted_jacobian(self) -> Jacobian:
        return self._shifted_jacobian(0.0)

    def _shifted_jacobian(self, shift: float) -> Jacobian:
        return Jacobian(
            flux_by_gradient=[self._by_gradient(component) for component in self.flux],
            flux_by_value=[_partial(component, "u") for component in self.flux],
            source_by_gradient=self._by_gradient(self.source),
            source_by_value=_partial(self.source, "u") - self.mass * shift,
        )

    @cached_property
    def operator(self) -> LinearOperator:
        """The coefficients that the linear solvers assemble, from the Jacobian without a shift."""
        return self._named(self.jacobian())

    def _named(self, jacobian: Jacobian) -> LinearOperator:
        """Return the coefficients of a `jacobian` as fields, with the keys of the user's data behind them.

        A coefficient that equals the user's datum is the same Field object as in `terms`, and so is evaluated once.
        """
        known = {field: field for field in self.terms}

        def named(coefficient: Expression, stated: Field) -> Field:
            field = Field(stated.key, coefficient)
            return known.setdefault(field, field)

        return LinearOperator(
            a=[list(map(named, row, stated)) for row, stated in zip(jacobian.flux_by_gradient, self.a, strict=True)],
            b=list(map(named, jacobian.source_by_gradient, self.b)),
            c=named(jacobian.source_by_value, self.c),
        )

    @cached_property
    def diffusion_divergence(self) -> list[Expression]:
        """The components of div a."""
        return [sum(self._diffusion_slopes(column), _ZERO) for column in range(self.dimension)]

    def expanded_drift(self) -> list[Expression]:
        """Return the coefficients of grad u that go with sum a_ij u_ij. They are b + div k, or b if `a` was given."""
        if not self.divergence_form:
            return [component.expression for component in self.b]
        return [sum(self._diffusion_slopes(column), component.expression) for column, component in enumerate(self.b)]

    def field(self, data: Any, key: str) -> Field:
        """Read one datum: a number, text in the `names`, or a Python function of the coordinates."""
        if not callable(data):
            refuse_unsupported(data, key, self.names, transient=self.end is not None)
            return Field(key, as_expression(data, key, self.names))
        region = self.domain.region
        if self._for_walks or isinstance(region, Solid):
            raise InputError(key, "must be a number or an expression here, as it is compiled into the walks")
        return Field(key, Expression("opaque", leaf=PythonFunction(key, data, self.coordinates, region)))

    def _dot_gradient(self, vector: Sequence[Expression]) -> Expression:
        """Return vector . grad u."""
        products = [component * variable(name) for component, name in zip(vector, self.gradient, strict=True)]
        return sum(products, _ZERO)

    def _by_gradient(self, expression: Expression) -> list[Expression]:
        """Differentiate with respect to each component of grad u."""
        return [_partial(expression, name) for name in self.gradient]

    def _diffusion_slopes(self, column: int) -> list[Expression]:
        """Return d a_ij / d x_i for j = `column`, and for each i at which a_ij is not constant."""
        rows = zip(self.a, self.coordinates, strict=True)
        return [differentiate(row[column].expression, name) for row, name in rows if row[column].constant is None]

    def _read_names(self, parameters: Any, inputs: Mapping[str, Expression]) -> dict[str, Expression]:
        """Return `names`: the expression for each coordinate, input and parameter, and for t if there is an `end`."""
        transient = self.end is not None
        variables = coordinate_names(self.coordinates) | dict(inputs)
        if transient:
            variables["t"] = variable("t")
        if isinstance(parameters, Mapping):  # `resolve_names` refuses anything else
            for name, data in parameters.items():
                refuse_unsupported(data, f"parameters.{name}", [*parameters, *variables], transient)
        return resolve_names(parameters, variables)

    def _read_drift(self, b: Any) -> list[Field]:
        is_default = b is None or (isinstance(b, tuple) and b == Elliptic.b)
        return as_components([0] * self.dimension if is_default else b, "equation.b", self.field, self.dimension)

    def _read_right_side(self, f: Any) -> Field:
        """Read f. If it is None, derive it from the exact solution, or take zero if there is none."""
        if f is None and self.exact is not None:
            return self._manufactured_right_side(self.exact)
        return self.field(0 if f is None else f, "equation.f")

    def _manufactured_right_side(self, exact: Field) -> Field:
        """Return the f for which u is `exact`:  f = sum a_ij u_ij + drift . grad u + c u - u_t."""
        diffusion = [entry for row in self.a for entry in row]
        if any(field.functions for field in varying([exact, self.c, *self.b, *diffusion])):
            reason = "can be derived only if `exact` and the coefficients are expressions; give f"
            raise InputError("equation.f", reason)
        u = exact.expression
        a = [[entry.expression for entry in row] for row in self.a]
        drift = self.expanded_drift()
        if self.domain.axisymmetric:  # div q gains q_x / x
            drift = [component + entry / variable("x") for component, entry in zip(drift, a[0], strict=True)]
        f = second_order(u, a, drift, self.coordinates) + self.c.expression * u
        if self.end is not None and "t" in u.variables:
            f = f - differentiate(u, "t")
        return Field("equation.f (derived from equation.exact)", f)

    def _read_initial(self, initial: Any) -> Field | None:
        """Read u at time 0, for which the exact solution serves by default. A steady problem gives None."""
        key = "time.initial"
        if self.end is None:
            if initial is not None:
                raise InputError(key, "plays no part in a steady problem; give the `end` of the time, or remove it")
            return None
        if initial is not None:
            return self.field(initial, key)
        if self.exact is None:
            raise InputError(key, 'is missing; give u at time 0, as in initial = "0"')
        return self.exact

    def _read_sources(self, given: Any, may_be_random: bool) -> list[PointSource]:
        """Read the user's `Source` or list of them. A strength may be an expression only if it `may_be_random`."""
        example = f"a source such as Source({(0,) * self.dimension}, -1)"
        sources = []
        for key, source in checks.entries("source", given, Source, example):
            point = checks.points(f"{key}.at", [source.at], self.dimension)[0]
            if may_be_random and isinstance(source.strength, str):
                strength = self.field(source.strength, f"{key}.strength").expression
            else:
                strength = number(checks.finite(f"{key}.strength", source.strength))
            sources.append(PointSource(key, point, strength))
        return sources


def _read_end(problem: Elliptic | Points) -> float | None:
    if isinstance(problem, Points) and problem.end is not None:
        return checks.positive("time.end", problem.end)
    return None


def _partial(expression: Expression, name: str) -> Expression:
    """Differentiate with respect to u or a derivative of u, which is the variable `name`.

    Sums and products are taken apart here, and not in `differentiate`, which would copy them and leave zeros in the
    sums. So the coefficient of a linear term comes back as the very tree that the user's datum is.
    """
    if name not in expression.variables:
        return _ZERO
    match expression.operation, expression.arguments:
        case "variable", _:
            return _ONE
        case "+", (left, right):
            return _partial(left, name) + _partial(right, name)
        case "-", (left, right):
            return _partial(left, name) - _partial(right, name)
        case "*", (left, right):
            return _partial(left, name) * right + left * _partial(right, name)
    return differentiate(expression, name)
