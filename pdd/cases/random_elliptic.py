"""The keys of `kind = "random-elliptic"`, and the problem that they describe.

The kind is an elliptic problem whose data use the random inputs of the table [random]. Its keys are those of the three
classes that `RandomEllipticCase` inherits. `Stated` holds a problem and the options of `pdd.solve`.
"""

from pydantic import Field

from pdd.cases.elliptic import FieldCase, refuse_time_table
from pdd.cases.multilevel import MultilevelCase, RandomKeys
from pdd.cases.random_inputs import StatisticTable
from pdd.cases.reading import Case
from pdd.cases.schema import Stated, constants, validate
from solvers.problems.random.equation import RandomElliptic


class RandomEllipticCase(MultilevelCase, RandomKeys, FieldCase):
    quantity: StatisticTable = Field(default_factory=StatisticTable)


def random_elliptic(source: Case) -> Stated:
    """Read a case of `kind = "random-elliptic"`.

    It takes `domain.subdomains`, so that an elliptic case needs no change, but each sample is solved whole.
    """
    refuse_time_table(source)
    case = validate(RandomEllipticCase, source.table)
    problem = RandomElliptic(case.problem(source.folder, random_sources=True), case.inputs())
    return case.stated(problem, probes=constants(case.probes, "probes", case.constant_names()))
