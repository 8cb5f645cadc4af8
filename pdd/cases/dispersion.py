"""The keys of `kind = "dispersion"`, and the problem that they describe.

A case is a TOML file, and each class here lists the keys of one of its tables. A formula is a number, or an expression
in quotes. `Stated` holds a problem and the options of `pdd.solve`. The problem is the spread of particles in the
atmosphere's boundary layer.
"""

from typing import Any

from pydantic import Field

from pdd.cases.multilevel import MultilevelCase
from pdd.cases.random_inputs import StatisticTable
from pdd.cases.reading import Case
from pdd.cases.schema import Formula, Formulas, Stated, Table, TopTable, numbers, validate
from solvers.models.dispersion.layer import Dispersion

_WORDS = ("uniform", "random", "none")  # these may stand in place of a number, and are not formulas
# The keys of each table whose values are passed on as they are. All other values are worked out to numbers.
_LAYER_TEXT = ("deviation", "decorrelation_time", "scheme", "steps", "adaptive", "type")
_QUANTITY_TEXT = ("type", "bins", "smoothing", "statistic")
_NOT_ARGUMENTS = ("type", "statistic", "level")  # `Dispersion` takes no argument of these names


class LayerTable(Table):
    """The table [model]. `Dispersion` explains its keys, and has their defaults."""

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
    """The table [quantity]. Its `type` is the `quantity` of `Dispersion`, which explains the other keys."""

    type: str = "position"
    interval: list[Formula] | None = None
    bins: int | None = None
    smoothing: Any = None
    smoothing_width: Formula | None = None


class DispersionCase(MultilevelCase):
    model: LayerTable = Field(default_factory=LayerTable)
    quantity: QuantityTable = Field(default_factory=QuantityTable)


def dispersion_problem(model: LayerTable, quantity: QuantityTable, case: TopTable) -> Dispersion:
    """Return the problem that these two tables state. Their formulas may use the parameters of the `case`."""
    constants = case.constant_names()
    keys_with_words = [key for key, value in model.given().items() if value in _WORDS]
    values = numbers(model, "model", constants, text=(*_LAYER_TEXT, *keys_with_words))
    values |= numbers(quantity, "quantity", constants, text=_QUANTITY_TEXT)
    arguments = {key: value for key, value in values.items() if key not in _NOT_ARGUMENTS}
    return Dispersion(**arguments, quantity=quantity.type, parameters=case.parameters)


def dispersion(source: Case) -> Stated:
    """Read a case of this kind, and return its problem and the options for solving it."""
    case = validate(DispersionCase, source.table)
    return case.stated(dispersion_problem(case.model, case.quantity, case))
