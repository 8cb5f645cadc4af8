"""The keys of `kind = "dispersion"`, and the problem that they describe."""

from typing import Any

from pydantic import Field

from pdd.cases.multilevel import MultilevelCase
from pdd.cases.random_inputs import StatisticTable
from pdd.cases.reading import Case
from pdd.cases.schema import Formula, Formulas, Stated, Table, TopTable, numbers, validate
from solvers.models.dispersion.layer import Dispersion

_WORDS = ("uniform", "random", "none")


class LayerTable(Table):
    height: Formula | None = None
    friction_velocity: Formula | None = None
    deviation: Formula | None = None
    decorrelation_time: Formula | None = None
    regularisation: Formula | None = None
    release_height: Formula | None = None
    release_velocity: Formula | None = None
    time: Formulas = None
    scheme: str | None = None
    steps: int | None = None
    adaptive: bool | None = None
    reference_height: Formula | None = None


class QuantityTable(StatisticTable):
    type: str = "position"
    interval: list[Formula] | None = None
    bins: int | None = None
    smoothing: Any = None
    smoothing_width: Formula | None = None


class DispersionCase(MultilevelCase):
    model: LayerTable = Field(default_factory=LayerTable)
    quantity: QuantityTable = Field(default_factory=QuantityTable)


def dispersion_problem(model: LayerTable, quantity: QuantityTable, case: TopTable) -> Dispersion:
    names, words = case.constant_names(), [name for name, each in model.given().items() if each in _WORDS]
    keys = numbers(
        model, "model", names, text=("deviation", "decorrelation_time", "scheme", "steps", "adaptive", "type", *words)
    )
    keys |= numbers(quantity, "quantity", names, text=("type", "bins", "smoothing", "statistic"))
    keys = {name: each for name, each in keys.items() if name not in ("type", "statistic", "level")}
    return Dispersion(**keys, quantity=quantity.type, parameters=case.parameters)


def dispersion(source: Case) -> Stated:
    case = validate(DispersionCase, source.table)
    return case.stated(dispersion_problem(case.model, case.quantity, case))
