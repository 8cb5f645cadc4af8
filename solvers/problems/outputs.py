"""The numbers that the user wants from the solution: fluxes through parts of the boundary, integrals and averages.

A form holds each as a `StatedOutput`. A solver, which has cut the boundary into edges or faces, makes a `Functional`.

A *form* is the user's problem, read and checked (`problems/form.py`).
A *part* of the boundary is where a named condition applies, or the sides that have one tag.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Protocol

from solvers import checks
from solvers.arrays import Mask
from solvers.errors import InputError, suggest
from solvers.expressions.expression import Expression, variable
from solvers.expressions.names import as_expression
from solvers.expressions.parser import names_in
from solvers.geometry.outlines import Outline, refuse_inner_tag
from solvers.problems.elliptic import Output
from solvers.problems.fields import Field

# The variables for the solution and its derivatives in an integrand: in three dimensions, and in the plane.
SOLID_SOLUTION = ("u", "ux", "uy", "uz")
SOLUTION = SOLID_SOLUTION[:-1]


class NamedParts(Protocol):
    """A boundary whose edges or faces belong to parts with names."""

    @property
    def names(self) -> list[str]:
        """The names of all the parts."""

    def named(self, name: str) -> Mask:
        """Mark the edges or faces of the part with this name."""


@dataclass(frozen=True)
class Functional:
    """An output as a solver sees it. It has either a `part` or an `integrand`.

    Attributes:
        name: The user's name for it.
        key: Its key in messages, such as "output[0].flux".
        tolerance: The bound on its error, if the user gave one.
        part: Marks the edges or faces over which the outward flux n . (k grad u) is integrated.
        integrand: An expression in the coordinates, u and its derivatives, which is integrated over the domain.
        mean: Whether that integral is divided by the domain's volume.
    """

    name: str
    key: str
    tolerance: float | None
    part: Mask | None = None
    integrand: Expression | None = None
    mean: bool = False

    @property
    def takes_gradient(self) -> bool:
        """Whether the integrand uses a derivative of u."""
        return self.integrand is not None and not self.integrand.variables.isdisjoint(SOLID_SOLUTION[1:])

    @property
    def weights(self) -> list[Field]:
        """The largest subexpressions of the integrand that vary with the position alone. A mesh must resolve them."""
        if self.integrand is None:
            return []
        program = self.integrand.program
        uses_solution: list[bool] = []
        candidates = {len(program) - 1}
        for step in program:
            uses_solution.append(step.leaf in SOLID_SOLUTION or any(uses_solution[source] for source in step.inputs))
            if uses_solution[-1]:
                candidates.update(step.inputs)
        nodes = [self.integrand.nodes[position] for position in sorted(candidates) if not uses_solution[position]]
        return [Field(self.key, node) for node in nodes if node.constant is None]


@dataclass(frozen=True)
class StatedOutput:
    """A checked output. Its fields are those of `Functional`, but a flux has only the name of its part, `part_name`."""

    name: str
    key: str
    tolerance: float | None
    part_name: str | None = None
    integrand: Expression | None = None
    mean: bool = False

    def on(self, boundary: NamedParts) -> Functional:
        """Make the functional for a solver with this `boundary`. A flux through a part that it lacks is refused."""
        part = None if self.part_name is None else _find_part(self.part_name, self.key, boundary)
        return Functional(self.name, self.key, self.tolerance, part, self.integrand, self.mean)


def read_stated_outputs(
    given: Any, outline: Outline, names: Mapping[str, Expression], solution: Sequence[str]
) -> list[StatedOutput]:
    """Read the user's `Output` or list of them, for the domain with this `outline`.

    An integrand may use the `names`, and the variables in `solution`, which are u and its derivatives.
    """
    outputs: list[StatedOutput] = []
    for key, output in checks.entries("output", given, Output, 'an output such as Output("mean", average="u")'):
        taken = [earlier.name for earlier in outputs]
        if not isinstance(output.name, str) or not output.name or output.name in taken:
            raise InputError(f"{key}.name", f"must be a text that no other output has; got {output.name!r}")
        outputs.append(_read_output(key, output, outline, names, solution))
    return outputs


def _read_output(
    entry_key: str, output: Output, outline: Outline, names: Mapping[str, Expression], solution: Sequence[str]
) -> StatedOutput:
    kinds = [kind for kind in ("flux", "integral", "average") if getattr(output, kind) is not None]
    if len(kinds) != 1:
        raise InputError(entry_key, "give exactly one of flux, integral and average")
    (kind,) = kinds
    tolerance = None if output.tolerance is None else checks.positive(f"{entry_key}.tolerance", output.tolerance)
    key = f"{entry_key}.{kind}"
    data = getattr(output, kind)
    if kind == "flux":
        refuse_inner_tag(outline, data, key)
        return StatedOutput(output.name, key, tolerance, part_name=str(data))

    used = names_in(data) if isinstance(data, str) else set()
    hidden = used & names.keys() & set(solution)
    if hidden:
        name = min(hidden)
        raise InputError(f"parameters.{name}", f"hides the solution's {name}, which {key} needs; rename it")
    integrand = as_expression(data, key, dict(names) | {name: variable(name) for name in solution})
    return StatedOutput(output.name, key, tolerance, integrand=integrand, mean=kind == "average")


def _find_part(name: str, key: str, boundary: NamedParts) -> Mask:
    known = boundary.names
    if name not in known:
        otherwise = f"the names are {', '.join(known)}" if known else "give a [[boundary]] entry that name"
        raise InputError(key, f"no part of the boundary is named '{name}'; {suggest(name, known, otherwise)}")
    part = boundary.named(name)
    if not part.any():
        raise InputError(key, f"the entry named '{name}' applies nowhere, as earlier ones take the whole boundary")
    return part
