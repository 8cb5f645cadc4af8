"""The two forms of a problem with uncertain inputs, and the checks that only such a problem needs.

In the *general* form each input is a variable by its own name, and a random field g has the derivatives "g:x" and
"g:y". In the *typical* form each input is a number near its median.

A *form* is the user's problem, read and checked (`problems/form.py`).
An *input* is a random parameter or a random field. The general form holds a random field as a special leaf, which can
be differentiated. An expression has *plain* variables once each such leaf is replaced by a variable.
"""

import dataclasses
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from solvers.arrays import Floats
from solvers.errors import InputError
from solvers.expressions.expression import Expression, linearise, number, rebuilt, variable
from solvers.expressions.intervals import JUMPING
from solvers.problems.checking.data import jumping_diffusion
from solvers.problems.elliptic import Elliptic, Source, require_plane
from solvers.problems.fields import COORDINATES, Field
from solvers.problems.form import Form
from solvers.problems.outputs import SOLUTION
from solvers.problems.random.inputs import RandomInputs

# The typical inputs lie about so many standard deviations above their medians, and differ among themselves by up to
# the stagger, as a share of that. Neither is a round number, so that no term of the data vanishes by chance.
_TYPICAL = 0.4871
_STAGGER = 0.137


@dataclass(frozen=True)
class RandomForms:
    """The checked `inputs` of a problem, and its `general` and `typical` forms.

    The typical form's point sources have the strength 1.
    """

    inputs: RandomInputs
    general: Form
    typical: Form


@dataclass(frozen=True)
class _FieldLeaf:
    """A random field as a leaf of an expression. A plain variable would have the derivative zero."""

    name: str

    def __call__(self, variables: Mapping[str, Floats]) -> Floats:
        return variables[self.name]

    def derivative(self, name: str) -> Expression:
        """Return the leaf "g:x" or "g:y" for the derivative of g by the variable `name`, or zero by any other."""
        if name not in COORDINATES:
            return number(0)
        if ":" in self.name:  # only an f that is derived from `exact` takes a second derivative
            raise InputError("equation.exact", "may not use a random field; give f and the boundary data instead")
        return Expression("opaque", leaf=_FieldLeaf(f"{self.name}:{name}"))


def read_random_forms(problem: Any, random: Any) -> RandomForms:
    """Read and check an `Elliptic` problem, and the mapping `random` from names to its uncertain inputs."""
    if not isinstance(problem, Elliptic):
        raise InputError("problem", f"RandomElliptic takes a pdd.Elliptic first; got {problem!r:.80}")
    if np.shape(getattr(problem.domain, "bounds", ())) == (2, 3):
        raise InputError("domain", "random inputs are taken in two dimensions only; use a section of the solid")
    inputs = RandomInputs(random, taken=[*COORDINATES, *SOLUTION, "entry"], planar=True)
    if not inputs.parameters and not inputs.fields:
        raise InputError("random", 'names no input; add one, as in r = {normal = [1, 0.1]}, or use kind = "elliptic"')
    require_plane(problem.domain)

    leaves = {name: variable(name) for name in inputs.parameters}
    leaves |= {name: Expression("opaque", leaf=_FieldLeaf(name)) for name in inputs.fields}
    general = Form(problem, leaves)
    _refuse_random_walls(general, leaves)
    _refuse_random_jumps(general, leaves, inputs.fields)

    unit_sources = [Source(source.at.tolist(), 1) for source in general.sources]
    typical = Form(dataclasses.replace(problem, sources=unit_sources), values_at(inputs, _TYPICAL), general.domain)
    return RandomForms(inputs, general, typical)


def values_at(inputs: RandomInputs, deviations: float) -> dict[str, Expression]:
    """Give each input a number at about so many standard `deviations`, a little apart from the others' numbers.

    A random field gets one number for the whole domain.
    """
    count = len(inputs.parameters) + len(inputs.fields)
    normals = deviations * (1 + _STAGGER * np.sin(np.arange(count)))
    values = inputs.values(normals[: len(inputs.parameters)])
    for (name, field), normal in zip(inputs.fields.items(), reversed(normals), strict=False):
        values[name] = field.deviation * normal
    return {name: number(float(value)) for name, value in values.items()}


def with_plain_variables(expressions: Sequence[Expression]) -> list[Expression]:
    """Replace the leaves of random fields by variables, in expressions that need no more differentiating."""
    program, results = linearise(expressions)
    nodes: list[Expression] = []
    for step in program:
        if isinstance(step.leaf, _FieldLeaf):
            nodes.append(variable(step.leaf.name))
        else:
            nodes.append(rebuilt(step, [nodes[source] for source in step.inputs]))
    return [nodes[position] for position in results]


def plain(field: Field) -> Field:
    """Return a general form's field, with variables for the random fields in it."""
    (expression,) = with_plain_variables([field.expression])
    return Field(field.key, expression)


def uses_inputs(expression: Expression, names: Collection[str]) -> bool:
    """Tell whether an expression with plain variables uses one of the inputs `names`, or a derivative of one."""
    return any(name.partition(":")[0] in names for name in expression.variables)


def random_jumps(expression: Expression, names: Collection[str]) -> list[Expression]:
    """Return the comparisons and steps, in an expression with plain variables, that use one of the inputs `names`."""
    return [node for node in expression.nodes if node.operation in JUMPING and uses_inputs(node, names)]


def _refuse_random_walls(general: Form, names: Collection[str]) -> None:
    """Refuse a boundary condition whose `where` uses one of the inputs `names`."""
    for entry in general.conditions:
        if entry.where is not None and uses_inputs(plain(entry.where).expression, names):
            reason = "may not be random, as the mesh follows it; a robin condition can have a random coefficient"
            raise InputError(entry.where.key, reason)


def _refuse_random_jumps(general: Form, names: Collection[str], field_names: Collection[str]) -> None:
    """Refuse an `a` that jumps in space at a place which the inputs move. The typical form may not show that jump."""
    if general.divergence_form:
        return
    spatial = {*general.coordinates, *field_names}
    for entry in (entry for row in general.a for entry in row):
        if any(jump.variables & spatial for jump in random_jumps(plain(entry).expression, names)):
            raise jumping_diffusion("jumps at a random place", entry.key)
