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

    def read_mesh_file(self, path: Path) -> tuple[Any, list[Polygon]]:
        """Return the domain in a mesh file, and its holes. Here the file may hold a solid too, which has none."""
        mesh = read_blocks(path)
        if is_solid(*mesh):
            return surface_of(*mesh, path.name), []
        return outline_of(*mesh, path.name)


def points(source: Case) -> Stated:
    """Read a case of `kind = "points"`."""
    case = validate(PointsCase, source.table)
    names = case.constant_names()
    arguments = case.problem_arguments(source.folder)
    if case.time is not None:
        arguments["end"] = constants(case.time.end, "time.end", names)
        arguments["initial"] = case.time.initial
    return case.stated(Points(**arguments), probes=constants(case.probes, "probes", names))
