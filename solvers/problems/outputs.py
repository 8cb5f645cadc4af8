"""The numbers that the user wants from the solution, checked."""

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

SOLID_SOLUTION = ("u", "ux", "uy", "uz")
SOLUTION = SOLID_SOLUTION[:-1]


class NamedParts(Protocol):
    """A boundary, whose edges or faces have names."""

    @property
    def names(self) -> list[str]: ...

    def named(self, name: str) -> Mask: ...


@dataclass(frozen=True)
class Functional:
    """The flux out through the edges or faces in `part`, or else the integral of `integrand`, perhaps as a `mean`."""

    name: str
    key: str
    tolerance: float | None
    part: Mask | None = None
    integrand: Expression | None = None
    mean: bool = False

    @property
    def takes_gradient(self) -> bool:
        return self.integrand is not None and any(each.leaf in SOLID_SOLUTION[1:] for each in self.integrand.program)

    @property
    def weights(self) -> list[Field]:
        """The largest parts of the integrand that depend on the position alone."""
        if self.integrand is None:
            return []
        program, free = self.integrand.program, list[bool]()
        for each in program:
            free.append(each.leaf not in SOLID_SOLUTION and all(free[source] for source in each.inputs))
        parts = {source for each, own in zip(program, free, strict=True) if not own for source in each.inputs}
        nodes = (self.integrand.nodes[k] for k in sorted(parts | {len(program) - 1}) if free[k])
        return [Field(self.key, each) for each in nodes if each.constant is None]


def read_outputs(
    given: Any, outline: Outline, boundary: NamedParts, names: Mapping[str, Expression], solution: Sequence[str]
) -> list[Functional]:
    """An integrand may use the `names`, and those of the `solution` and its derivatives."""
    found: list[Functional] = []
    for key, output in checks.entries("output", given, Output, 'an output such as Output("mean", average="u")'):
        if not isinstance(output.name, str) or not output.name or output.name in (each.name for each in found):
            raise InputError(f"{key}.name", f"must be a text that no other output has; got {output.name!r}")
        kinds = [each for each in ("flux", "integral", "average") if getattr(output, each) is not None]
        if len(kinds) != 1:
            raise InputError(key, "give exactly one of flux, integral and average")
        tolerance = None if output.tolerance is None else checks.positive(f"{key}.tolerance", output.tolerance)
        key, data = f"{key}.{kinds[0]}", getattr(output, kinds[0])
        if kinds == ["flux"]:
            refuse_inner_tag(outline, data, key)
            found.append(Functional(output.name, key, tolerance, _part(str(data), key, boundary)))
            continue
        for name in sorted(names_in(data) & names.keys() & set(solution)) if isinstance(data, str) else ():
            raise InputError(f"parameters.{name}", f"hides the solution's {name}, which {key} needs; rename it")
        integrand = as_expression(data, key, {**names, **{name: variable(name) for name in solution}})
        found.append(Functional(output.name, key, tolerance, integrand=integrand, mean=kinds == ["average"]))
    return found


def _part(name: str, key: str, boundary: NamedParts) -> Mask:
    if name not in boundary.names:
        known = (
            f"the names are {', '.join(boundary.names)}" if boundary.names else "give a [[boundary]] entry that name"
        )
        raise InputError(key, f"no part of the boundary is named '{name}'; {suggest(name, boundary.names, known)}")
    if not (part := boundary.named(name)).any():
        raise InputError(key, f"the entry named '{name}' applies nowhere, as earlier ones take the whole boundary")
    return part
