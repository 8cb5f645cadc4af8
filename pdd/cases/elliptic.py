"""The tables of `kind = "elliptic"`, and the problem that they describe.

The kinds "points" and "random-elliptic" share most of these tables. Coefficients and boundary values stay formulas.
Sizes, places and tolerances are worked out to numbers here, with the `names` of the case's parameters.

A case is a TOML file, and each class here lists the keys of one of its tables. A formula is a number, or an expression
in quotes. `Stated` holds a problem and the options of `pdd.solve`. A field is the solution over the whole domain, as
against its values at a few points. A probe is a point at which the solution is reported. An argument `key` is a table's
place in the case, for messages.
"""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from pydantic import Field

from pdd.cases.meshes.plane import read_mesh
from pdd.cases.reading import Case
from pdd.cases.schema import Formula, Formulas, Stated, Table, TopTable, constants, numbers, validate
from solvers.errors import InputError
from solvers.expressions.expression import Expression
from solvers.geometry.domains import Ball, Box
from solvers.geometry.outlines import Outline, Polygon
from solvers.problems.elliptic import Condition, Dirichlet, Elliptic, Material, Neumann, Output, Robin, Source
from solvers.problems.fields import UNSUPPORTED

# The keys of an [[output]] and of [method] that are passed on as they are, and not worked out to numbers.
_OUTPUT_TEXT = ("name", "flux", "integral", "average")
_METHOD_TEXT = ("control", "walks", "nodes_per_interface", "approximation")


class BallTable(Table):
    center: list[Formula]
    radius: Formula


class OutlineTable(Table):
    """The keys that give a shape. A table that needs one sets exactly one of them."""

    box: Formulas = None
    ball: BallTable | None = None
    polygon: list[Formulas] | None = None

    def shapes_given(self) -> set[str]:
        """Return which of box, ball and polygon the case sets."""
        return self.given().keys() & OutlineTable.model_fields.keys()


class DomainTable(OutlineTable):
    """The keys of [domain] that fields and point values share."""

    mesh: str | None = None
    holes: list[OutlineTable] = Field(default_factory=list)
    subdomains: Any = None


class FieldDomainTable(DomainTable):
    """The keys of [domain] for a field."""

    periodic: Any = ()
    axisymmetric: bool = False


class MaterialTable(OutlineTable):
    """One [[material]]: a part of the domain with its own coefficients. `Material` explains the keys."""

    where: Formula | None = None
    tag: Any = None
    k: Formulas = None
    b: Formulas = None
    c: Formula | None = None
    f: Formula | None = None


class SourceTable(Table):
    """One [[source]]: a point source. `Source` explains the keys."""

    at: list[Formula]
    strength: Formula


class OutputTable(Table):
    """One [[output]]: a flux, an integral or an average of the solution. `Output` explains the keys."""

    name: str
    flux: Any = None
    integral: Formula | None = None
    average: Formula | None = None
    tolerance: Formula | None = None


class EquationTable(Table):
    """The table [equation]: the coefficients, and any exact solution. `Elliptic` explains the keys."""

    a: Formulas = None
    k: Formulas = None
    b: Formulas = None
    c: Formula | None = None
    f: Formula | None = None
    exact: Formula | None = None


class RobinTable(Table):
    coefficient: Formula
    value: Formula = 0


class BoundaryTable(Table):
    """One [[boundary]]: exactly one of dirichlet, neumann and robin, and where on the boundary it holds."""

    name: str | None = None
    where: Formula | None = None
    tag: Any = None
    dirichlet: Formula | None = None
    neumann: Formula | None = None
    robin: RobinTable | None = None


class EllipticMethodTable(Table):
    """The keys of [method] for `kind = "elliptic"`."""

    control: str | None = None
    walks: str | None = None
    nodes_per_interface: int | None = None
    nodal_tolerance: Formula | None = None
    schedule: list[Formula] | None = None
    approximation: Formula | None = None


class EquationCase(TopTable):
    """The keys that fields and point values share."""

    probes: list[Formulas] = Field(default_factory=list)
    domain: DomainTable
    equation: EquationTable = Field(default_factory=EquationTable)
    boundary: list[BoundaryTable] = Field(default_factory=list)

    def read_mesh_file(self, path: Path) -> tuple[Any, list[Polygon]]:
        """Return the outline of the domain in a mesh file, and its holes."""
        return read_mesh(path)

    def problem_arguments(self, folder: Path) -> dict[str, Any]:
        """Return the arguments that `Elliptic` and `Points` share. The path of a mesh file starts from `folder`."""
        names = self.constant_names()
        holes = [_outline(hole, f"domain.holes[{index}]", names) for index, hole in enumerate(self.domain.holes)]
        if self.domain.mesh is None:
            domain = _outline(self.domain, "domain", names)
        elif self.domain.shapes_given():
            raise InputError("domain", "give exactly one of box, ball, polygon and mesh")
        else:
            domain, holes_of_mesh = self.read_mesh_file(folder / self.domain.mesh)
            holes = [*holes_of_mesh, *holes]
        return {
            "domain": domain,
            "holes": holes,
            "boundary": [_condition(table, f"boundary[{index}]") for index, table in enumerate(self.boundary)],
            "parameters": self.parameters,
            **self.equation.given(),
        }


class FieldCase(EquationCase):
    """The keys of a field, with or without random inputs."""

    domain: FieldDomainTable
    material: list[MaterialTable] = Field(default_factory=list)
    source: list[SourceTable] = Field(default_factory=list)
    output: list[OutputTable] = Field(default_factory=list)

    def problem(self, folder: Path, random_sources: bool = False) -> Elliptic:
        """Return the problem. The path of a mesh file starts from `folder`.

        If `random_sources` is true, the sources' strengths stay formulas, as they may use the random inputs.
        """
        names = self.constant_names()
        shared = self.problem_arguments(folder)
        materials = [_material(table, f"material[{index}]", names) for index, table in enumerate(self.material)]
        source_text = ("strength",) if random_sources else ()
        sources = [
            Source(**numbers(table, f"source[{index}]", names, text=source_text))
            for index, table in enumerate(self.source)
        ]
        outputs = [
            Output(**numbers(table, f"output[{index}]", names, text=_OUTPUT_TEXT))
            for index, table in enumerate(self.output)
        ]
        return Elliptic(
            **shared,
            materials=materials,
            sources=sources,
            outputs=outputs,
            periodic=self.domain.periodic,
            axisymmetric=self.domain.axisymmetric,
        )


class EllipticCase(FieldCase):
    method: EllipticMethodTable = Field(default_factory=EllipticMethodTable)


def elliptic(source: Case) -> Stated:
    """Read a case of `kind = "elliptic"`."""
    refuse_time_table(source)
    case = validate(EllipticCase, source.table)
    names = case.constant_names()
    problem = case.problem(source.folder)
    method = numbers(case.method, "method", names, text=_METHOD_TEXT)
    places = {"probes": constants(case.probes, "probes", names), "subdomains": case.domain.subdomains}
    return Stated(problem, case.common() | places | method)


def refuse_time_table(source: Case) -> None:
    """Refuse a [time] table in a case for a field, with advice that "unknown key" would not give."""
    if "time" in source.table:
        raise InputError("time", UNSUPPORTED["t"])


def _material(table: MaterialTable, key: str, names: Mapping[str, Expression]) -> Material:
    shape = _outline(table, key, names) if table.shapes_given() else None
    other_keys = {name: value for name, value in table.given().items() if name not in OutlineTable.model_fields}
    return Material(shape, **other_keys)


def _outline(table: OutlineTable, key: str, names: Mapping[str, Expression]) -> Outline:
    """Return the shape in the table at `key`, which is the domain, a hole or a material."""
    if len(table.shapes_given()) != 1:
        examples = "box = [[0, 0], [1, 1]], ball = {center = [0, 0], radius = 1}, polygon = [[0, 0], [1, 0], [0, 1]]"
        if key == "domain":
            examples += ' and mesh = "part.msh"'
        raise InputError(key, f"give exactly one of {examples}")
    if table.polygon is not None:
        return Polygon(constants(table.polygon, f"{key}.polygon", names))
    try:
        return _box_or_ball(table, names)
    except InputError as error:  # a Box or a Ball names itself as the domain in its errors
        raise InputError(error.key.replace("domain", key, 1), error.reason) from None


def _box_or_ball(table: OutlineTable, names: Mapping[str, Expression]) -> Box | Ball:
    if table.ball is not None:
        return Ball(**numbers(table.ball, "domain.ball", names))
    if not isinstance(table.box, list) or len(table.box) != 2:
        raise InputError("domain.box", f"give two corners, as [[x_min, y_min], [x_max, y_max]]; got {table.box!r}")
    return Box(*constants(table.box, "domain.box", names))


def _condition(table: BoundaryTable, key: str) -> Condition:
    if len(table.given().keys() & {"dirichlet", "neumann", "robin"}) != 1:
        raise InputError(key, "give exactly one of dirichlet, neumann and robin")
    if table.robin is not None:
        return Robin(table.robin.coefficient, table.robin.value, table.where, tag=table.tag, name=table.name)
    if table.neumann is not None:
        return Neumann(table.neumann, table.where, tag=table.tag, name=table.name)
    assert table.dirichlet is not None
    return Dirichlet(table.dirichlet, table.where, tag=table.tag, name=table.name)
