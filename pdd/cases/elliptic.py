"""The keys of `kind = "elliptic"`, and the job that they describe."""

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

_OUTPUT_TEXT = ("name", "flux", "integral", "average")


class BallTable(Table):
    center: list[Formula]
    radius: Formula


class OutlineTable(Table):
    box: Formulas = None
    ball: BallTable | None = None
    polygon: list[Formulas] | None = None


class DomainTable(OutlineTable):
    mesh: str | None = None
    holes: list[OutlineTable] = Field(default_factory=list)
    subdomains: Any = None


class FieldDomainTable(DomainTable):
    periodic: Any = ()
    axisymmetric: bool = False


class MaterialTable(OutlineTable):
    where: Formula | None = None
    tag: Any = None
    k: Formulas = None
    b: Formulas = None
    c: Formula | None = None
    f: Formula | None = None


class SourceTable(Table):
    at: list[Formula]
    strength: Formula


class OutputTable(Table):
    name: str
    flux: Any = None
    integral: Formula | None = None
    average: Formula | None = None
    tolerance: Formula | None = None


class EquationTable(Table):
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
    name: str | None = None
    where: Formula | None = None
    tag: Any = None
    dirichlet: Formula | None = None
    neumann: Formula | None = None
    robin: RobinTable | None = None


class EllipticMethodTable(Table):
    control: str | None = None
    walks: str | None = None
    nodes_per_interface: int | None = None
    nodal_tolerance: Formula | None = None
    schedule: list[Formula] | None = None
    approximation: Formula | None = None


class EquationCase(TopTable):
    probes: list[Formulas] = Field(default_factory=list)
    domain: DomainTable
    equation: EquationTable = Field(default_factory=EquationTable)
    boundary: list[BoundaryTable] = Field(default_factory=list)

    def meshed(self, path: Path) -> tuple[Any, list[Polygon]]:
        """The domain in a mesh file, and its holes."""
        return read_mesh(path)

    def keys(self, folder: Path) -> dict[str, Any]:
        """The arguments of the problem."""
        names = self.constant_names()
        holes = [_outline(each, f"domain.holes[{k}]", names) for k, each in enumerate(self.domain.holes)]
        if self.domain.mesh is None:
            domain = _outline(self.domain, "domain", names)
        elif self.domain.given().keys() & OutlineTable.model_fields.keys():
            raise InputError("domain", "give exactly one of box, ball, polygon and mesh")
        else:
            domain, inner = self.meshed(folder / self.domain.mesh)
            holes = [*inner, *holes]
        boundary = [_condition(each, f"boundary[{k}]") for k, each in enumerate(self.boundary)]
        return {
            "domain": domain,
            "holes": holes,
            "boundary": boundary,
            "parameters": self.parameters,
            **self.equation.given(),
        }


class FieldCase(EquationCase):
    domain: FieldDomainTable
    material: list[MaterialTable] = Field(default_factory=list)
    source: list[SourceTable] = Field(default_factory=list)
    output: list[OutputTable] = Field(default_factory=list)

    def problem(self, folder: Path, fixed_sources: bool = True) -> Elliptic:
        """Unless the sources are fixed, their strengths stay formulas."""
        names, text = self.constant_names(), () if fixed_sources else ("strength",)
        return Elliptic(
            **self.keys(folder),
            materials=[_material(each, f"material[{k}]", names) for k, each in enumerate(self.material)],
            sources=[Source(**numbers(each, f"source[{k}]", names, text)) for k, each in enumerate(self.source)],
            outputs=[
                Output(**numbers(each, f"output[{k}]", names, _OUTPUT_TEXT)) for k, each in enumerate(self.output)
            ],
            periodic=self.domain.periodic,
            axisymmetric=self.domain.axisymmetric,
        )


class EllipticCase(FieldCase):
    method: EllipticMethodTable = Field(default_factory=EllipticMethodTable)


def elliptic(source: Case) -> Stated:
    if "time" in source.table:
        raise InputError("time", UNSUPPORTED["t"])
    case = validate(EllipticCase, source.table)
    names, problem = case.constant_names(), case.problem(source.folder)
    method = numbers(case.method, "method", names, text=("control", "walks", "nodes_per_interface", "approximation"))
    places = {"probes": constants(case.probes, "probes", names), "subdomains": case.domain.subdomains}
    return Stated(problem, case.common() | places | method)


def _material(table: MaterialTable, key: str, names: Mapping[str, Expression]) -> Material:
    given = table.given()
    keys = {name: each for name, each in given.items() if name not in OutlineTable.model_fields}
    return Material(_outline(table, key, names) if len(keys) < len(given) else None, **keys)


def _outline(table: OutlineTable, key: str, names: Mapping[str, Expression]) -> Outline:
    if len(table.given().keys() & OutlineTable.model_fields.keys()) != 1:
        forms = "box = [[0, 0], [1, 1]], ball = {center = [0, 0], radius = 1}, polygon = [[0, 0], [1, 0], [0, 1]]"
        raise InputError(key, f"give exactly one of {forms}" + ' and mesh = "part.msh"' * (key == "domain"))
    if table.polygon is not None:
        return Polygon(constants(table.polygon, f"{key}.polygon", names))
    try:
        if table.ball is not None:
            return Ball(**numbers(table.ball, "domain.ball", names))
        if not isinstance(table.box, list) or len(table.box) != 2:
            raise InputError("domain.box", f"give two corners, as [[x_min, y_min], [x_max, y_max]]; got {table.box!r}")
        return Box(*constants(table.box, "domain.box", names))
    except InputError as error:
        raise InputError(error.key.replace("domain", key, 1), error.reason) from None


def _condition(table: BoundaryTable, key: str) -> Condition:
    if len(table.given().keys() - {"where", "tag", "name"}) != 1:
        raise InputError(key, "give exactly one of dirichlet, neumann and robin")
    if table.robin is not None:
        return Robin(table.robin.coefficient, table.robin.value, table.where, tag=table.tag, name=table.name)
    if table.neumann is not None:
        return Neumann(table.neumann, table.where, tag=table.tag, name=table.name)
    assert table.dirichlet is not None
    return Dirichlet(table.dirichlet, table.where, tag=table.tag, name=table.name)
