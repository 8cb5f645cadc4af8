"""The keys of `kind = "points"`, and the problem that they describe.

This kind finds the solution only at the probes, which are points that the user lists. A case is a TOML file, and each
class here lists the keys of one of its tables. A formula is a number, or an expression in quotes. `Stated` holds a
problem and the options of `pdd.solve`.
"""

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
    """The table [time] of a problem that depends on time: the time to solve up to, and the initial values."""

    end: Formula
    initial: Formula | None = None


class PointsCase(MultilevelCase, EquationCase):
    time: TimeTable | None = None
    quantity: StatisticTable = Field(default_factory=StatisticTable)

    def read_mesh_file(self, path: Path) -> tuple[Any, list[Polygon]]:
        """Return the domain in a mesh file, and its holes. A 3D file gives a `Surface`, and no holes."""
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
