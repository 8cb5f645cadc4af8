"""The keys of `kind = "points"`, and the problem that they describe."""

from pathlib import Path
from typing import Any

from pydantic import Field

from pdd.cases.elliptic import EquationCase
from pdd.cases.meshes.mesh_files import read_blocks
from pdd.cases.meshes.plane import outline_of
from pdd.cases.meshes.surface_files import is_solid, surface_of
from pdd.cases.multilevel import MultilevelCase
from pdd.cases.random_inputs import StatisticTable
from pdd.cases.reading import Case
from pdd.cases.schema import Formula, Stated, Table, constants, validate
from solvers.geometry.outlines import Polygon
from solvers.problems.points import Points


class TimeTable(Table):
    end: Formula
    initial: Formula | None = None


class PointsCase(MultilevelCase, EquationCase):
    time: TimeTable | None = None
    quantity: StatisticTable = Field(default_factory=StatisticTable)

    def meshed(self, path: Path) -> tuple[Any, list[Polygon]]:
        mesh = read_blocks(path)
        return (surface_of(*mesh, path.name), []) if is_solid(*mesh) else outline_of(*mesh, path.name)


def points(source: Case) -> Stated:
    case = validate(PointsCase, source.table)
    names, keys = case.constant_names(), case.keys(source.folder)
    if case.time is not None:
        keys |= {"end": constants(case.time.end, "time.end", names), "initial": case.time.initial}
    return case.stated(Points(**keys), probes=constants(case.probes, "probes", names))
