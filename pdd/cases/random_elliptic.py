"""The keys of `kind = "random-elliptic"`, and the problem that they describe."""

from pydantic import Field

from pdd.cases.elliptic import FieldCase
from pdd.cases.multilevel import MultilevelCase, RandomKeys
from pdd.cases.random_inputs import StatisticTable
from pdd.cases.reading import Case
from pdd.cases.schema import Stated, constants, validate
from solvers.errors import InputError
from solvers.problems.fields import UNSUPPORTED
from solvers.problems.random.equation import RandomElliptic


class RandomEllipticCase(MultilevelCase, RandomKeys, FieldCase):
    quantity: StatisticTable = Field(default_factory=StatisticTable)


def random_elliptic(source: Case) -> Stated:
    """`domain.subdomains` is taken, so that an elliptic case needs no change, but each sample is solved whole."""
    if "time" in source.table:
        raise InputError("time", UNSUPPORTED["t"])
    case = validate(RandomEllipticCase, source.table)
    problem = RandomElliptic(case.problem(source.folder, fixed_sources=False), case.inputs())
    return case.stated(problem, probes=constants(case.probes, "probes", case.constant_names()))
