"""An elliptic problem with uncertain inputs: as the user states it, and as formulas for its weak form."""

import dataclasses
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from solvers import checks
from solvers.arrays import Floats
from solvers.errors import InputError
from solvers.expressions.expression import Expression, apply, linearise, number, rebuilt, variable
from solvers.expressions.intervals import JUMPING
from solvers.expressions.names import as_expression, resolve_names
from solvers.problems.elliptic import Elliptic, Source
from solvers.problems.equation import Equation
from solvers.problems.fields import COORDINATES, Field
from solvers.problems.outputs import SOLUTION, read_outputs
from solvers.problems.random.inputs import Input, RandomInputs
from solvers.problems.terms import Entry

# In standard deviations. It is no round number, so that no term of the data vanishes by chance.
_TYPICAL, _STAGGER = 0.4871, 0.137


@dataclass(frozen=True)
class RandomElliptic:
    """An elliptic problem in the plane with uncertain inputs.

    The estimate holds the mean, or another statistic, of u at each probe and then of each output.

    Args:
        problem: An `Elliptic`, whose expressions and source strengths may use the names in `random`.
        random: By name, each a `Normal`, a `LogNormal`, a `Uniform` or a `GaussianField`. They are independent.

    Example:
        plate = pdd.Elliptic(pdd.Box((0, 0), (1, 1)), k="exp(g)", f=-1, boundary=pdd.Dirichlet(0))
        pdd.solve(pdd.RandomElliptic(plate, {"g": pdd.GaussianField("matern", length=0.2)}), 0.01, probes=[(0.5, 0.5)])
    """

    problem: Elliptic
    random: Mapping[str, Input]

    def _own_tolerances(self, probes: Any) -> dict[int, float]:
        """Those of the outputs, by their places in the estimate. What is amiss with either is refused later."""
        outputs: Any = getattr(self.problem, "outputs", ())
        listed = enumerate(
            outputs if checks.is_list(outputs) else [outputs], len(probes) if checks.is_list(probes) else 0
        )
        return {place: each.tolerance for place, each in listed if getattr(each, "tolerance", None) is not None}


@dataclass(frozen=True)
class _FieldLeaf:
    """A random field in an expression, where a plain variable would have the derivative zero."""

    name: str

    def __call__(self, variables: Mapping[str, Floats]) -> Floats:
        return variables[self.name]

    def derivative(self, name: str) -> Expression:
        if ":" in self.name:
            raise InputError("equation.exact", "may not use a random field; give f and the boundary data instead")
        return Expression("opaque", leaf=_FieldLeaf(f"{self.name}:{name}"))


def _with_plain_variables(expressions: Sequence[Expression]) -> list[Expression]:
    (program, results), values = linearise(expressions), list[Expression]()
    for each in program:
        leaf, arguments = each.leaf, [values[source] for source in each.inputs]
        values.append(variable(leaf.name) if isinstance(leaf, _FieldLeaf) else rebuilt(each, arguments))
    return [values[position] for position in results]


def values_at(inputs: RandomInputs, deviations: float) -> dict[str, Expression]:
    """The inputs at about so many standard deviations, each a little apart from the rest. Fields are constant."""
    normals = deviations * (1 + _STAGGER * np.sin(np.arange(len(inputs.parameters) + len(inputs.fields))))
    values = inputs.values(normals[: len(inputs.parameters)])
    values |= {name: each.deviation * z for (name, each), z in zip(inputs.fields.items(), normals[::-1], strict=False)}
    return {name: number(float(each)) for name, each in values.items()}


class RandomEquation:
    """The `typical` equation, in which the inputs have usual values, gives the geometry and the local units.

    The formulas are in those units, but take the user's x and y. The inputs are variables by their own names, and a
    field g has the derivatives "g:x" and "g:y". Those on the walls also take the number of their boundary "entry".

    `operator` holds the weak form's Coefficients. `wall_value` is u on a Dirichlet wall, and `robin` the coefficient
    and the value on any other. `data` are the coefficients and the source as the user gave them.
    """

    def __init__(self, stated: RandomElliptic) -> None:
        problem = stated.problem
        if not isinstance(problem, Elliptic):
            raise InputError("problem", f"RandomElliptic takes a pdd.Elliptic first; got {problem!r:.80}")
        if np.shape(getattr(problem.domain, "bounds", ())) == (2, 3):
            raise InputError("domain", "random inputs are taken in two dimensions only; use a section of the solid")
        self.inputs = inputs = RandomInputs(stated.random, [*COORDINATES, *SOLUTION, "entry"], planar=True)
        if not inputs.parameters and not inputs.fields:
            raise InputError(
                "random", 'names no input; add one, as in r = {normal = [1, 0.1]}, or use kind = "elliptic"'
            )
        leaves = {name: variable(name) for name in inputs.parameters}
        leaves |= {name: Expression("opaque", leaf=_FieldLeaf(name)) for name in inputs.fields}
        self.names, usual = frozenset(leaves), values_at(inputs, _TYPICAL)

        sources = checks.entries("source", problem.sources, Source, "a source such as Source((0, 0), -1)")
        unit_sources = [Source(each.at, 1) for _, each in sources]
        self.typical = typical = Equation(dataclasses.replace(problem, sources=unit_sources), usual)
        general = typical.restated(problem, leaves)
        names = resolve_names(problem.parameters, COORDINATES | leaves)

        *self.operator, self.source = _with_plain_variables(general.weak_formulas())
        self.data = [_plain(each) for each in general.data.fields]
        self.diffusion_key, self.regions = general.a[0][0].key, [_plain(each) for each in general.materials.regions]
        strengths = [as_expression(each.strength, f"{key}.strength", names) for key, each in sources]
        self.strength = _chosen(dict(enumerate(_with_plain_variables(strengths)))) / typical.flux_unit
        self._read_walls(general.conditions)
        outputs = read_outputs(problem.outputs, problem.domain, typical.boundary, names, SOLUTION)
        self.outputs = [
            dataclasses.replace(each, integrand=each.integrand and _with_plain_variables([each.integrand])[0])
            for each in outputs
        ]
        for entry in (_plain(each) for row in general.a for each in row if not general.divergence_form):
            if self.switches(entry.expression, {"x", "y", *inputs.fields}):
                raise InputError(entry.key, "jumps at a random place; give it as equation.k, for div(k grad u)")

    def _read_walls(self, conditions: list[Entry]) -> None:
        typical, values, coefficients = self.typical, {}, {}
        for place, entry in enumerate(conditions, typical.boundary.natural_count):
            if entry.where and _plain(entry.where).expression.variables & self.names:
                reason = "may not be random, as the mesh follows it; a robin condition can have a random coefficient"
                raise InputError(f"{entry.key}.where", reason)
            values[place] = _plain(entry.value).expression
            if entry.coefficient:
                coefficients[place] = _plain(entry.coefficient).expression
        self.wall_value = _chosen({k: each for k, each in values.items() if k not in coefficients}) - typical.offset
        coefficient, value = _chosen(coefficients), _chosen({k: values[k] for k in coefficients})
        self.robin = [each * typical.wall_unit for each in (coefficient, value - coefficient * typical.offset)]

    def is_random(self, *expressions: Expression) -> bool:
        return any(name.partition(":")[0] in self.names for each in expressions for name in each.variables)

    def switches(self, expression: Expression, along: set[str] | None = None) -> bool:
        """Whether it has a jump that the inputs move; with `along`, one that depends on some such variable too."""
        jumps = (each for each in expression.nodes if each.operation in JUMPING)
        return any(self.is_random(each) and (along is None or bool(each.variables & along)) for each in jumps)


def _plain(field: Field) -> Field:
    return Field(field.key, _with_plain_variables([field.expression])[0])


def _chosen(by_entry: Mapping[int, Expression]) -> Expression:
    """That of the variable "entry", and zero for any other."""
    value = number(0)
    for place, each in by_entry.items():
        if each.constant != 0:
            value = apply("where", apply("==", variable("entry"), number(place)), each, value)
    return value
