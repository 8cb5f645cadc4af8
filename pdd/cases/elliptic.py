"""The keys of `kind = "elliptic"`, and the job that they describe."""

from collections.abc import Mapping
from typing import Any

from pydantic import Field

from pdd.cases.reading import Case
from pdd.cases.schema import Formula, Formulas, Stated, Table, TopTable, constants, numbers, validate
from solvers.elliptic.problem import Dirichlet, Elliptic
from solvers.errors import InputError
from solvers.geometry.domains import Ball, Box, Domain
from solvers.kernels.expression import Expression


class BallTable(Table):
    center: list[Formula]
    radius: Formula


class DomainTable(Table):
    box: Formulas = None
    ball: BallTable | None = None
    subdomains: Any = None


class EquationTable(Table):
    a: Formulas = None
    k: Formulas = None
    b: Formulas = (0, 0)
    c: Formula = 0
    f: Formula | None = None
    exact: Formula | None = None


class BoundaryTable(Table):
    where: Formula | None = None
    dirichlet: Formula


class MethodTable(Table):
    control: str | None = None
    walks: str | None = None
    nodes_per_interface: int | None = None
    nodal_tolerance: Formula | None = None
    schedule: list[Formula] | None = None
    approximation: Formula | None = None


class EllipticCase(TopTable):
    probes: list[Formulas] = Field(default_factory=list)
    domain: DomainTable
    equation: EquationTable = Field(default_factory=EquationTable)
    boundary: list[BoundaryTable] = Field(default_factory=list)
    method: MethodTable = Field(default_factory=MethodTable)


def elliptic(source: Case) -> Stated:
    case = validate(EllipticCase, source.table)
    names = case.constant_names()
    problem = Elliptic(
        _domain(case.domain, names),
        **dict(case.equation),
        boundary=[Dirichlet(each.dirichlet, each.where) for each in case.boundary],
        parameters=case.parameters,
    )
    method = numbers(case.method, "method", names, text=("control", "walks", "nodes_per_interface", "approximation"))
    places = {"probes": constants(case.probes, "probes", names), "subdomains": case.domain.subdomains}
    return Stated(problem, case.common() | places | method)


def _domain(table: DomainTable, names: Mapping[str, Expression]) -> Domain:
    if (table.box is None) == (table.ball is None):
        raise InputError(
            "domain", "give exactly one of box = [[0, 0], [1, 1]] and ball = {center = [0, 0], radius = 1}"
        )
    if table.ball is not None:
        centre = constants(table.ball.center, "domain.ball.center", names)
        return Ball(centre, constants(table.ball.radius, "domain.ball.radius", names))
    if not isinstance(table.box, list) or len(table.box) != 2:
        raise InputError("domain.box", f"give two corners, as [[x_min, y_min], [x_max, y_max]]; got {table.box!r}")
    return Box(*constants(table.box, "domain.box", names))
