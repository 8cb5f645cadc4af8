"""The keys of `kind = "points"`, and the problem that they describe."""

from pdd.cases.elliptic import EquationCase
from pdd.cases.multilevel import MultilevelCase
from pdd.cases.reading import Case
from pdd.cases.schema import Formula, Stated, Table, constants, validate
from solvers.models.points.problem import Points


class TimeTable(Table):
    end: Formula
    initial: Formula | None = None


class PointsCase(MultilevelCase, EquationCase):
    time: TimeTable | None = None


def points(source: Case) -> Stated:
    case = validate(PointsCase, source.table)
    names, keys = case.constant_names(), case.keys(source.folder)
    if case.time is not None:
        keys |= {"end": constants(case.time.end, "time.end", names), "initial": case.time.initial}
    return case.stated(Points(**keys), probes=constants(case.probes, "probes", names))
