"""The keys of `kind = "forecast"` and of `pdd verify`, and what they describe."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from pydantic import Field

from pdd.cases.dispersion import LayerTable, QuantityTable, dispersion_problem
from pdd.cases.multilevel import SDEKeys
from pdd.cases.reading import Case, assign, digests
from pdd.cases.schema import Formula, Stated, Table, TopTable, numbers, validate
from pdd.forecast.ensemble import Scoring
from pdd.forecast.problem import Forecast
from pdd.forecast.verify import Verification
from solvers.errors import InputError


class ScoringTable(Table):
    members: int | None = None
    bins: int | None = None
    quantiles: list[Formula] | None = None
    thresholds: list[Formula] | None = None


class ForecastTable(ScoringTable):
    coarsest_step: Formula | None = None
    samples: list[int] | None = None
    levels: int | None = None
    budget: Formula | None = None


class ObservationsTable(Table):
    file: str
    time_column: str | None = None
    value_column: str | None = None
    start: Any = None
    unit: str | None = None
    decimal: str | None = None
    missing: float | None = None


class ForecastCase(TopTable):
    forecast: ForecastTable = Field(default_factory=ForecastTable)
    observations: ObservationsTable


class SDEForecastCase(SDEKeys, ForecastCase):
    pass


class NamedLayerTable(LayerTable):
    type: str


class DispersionForecastCase(ForecastCase):
    model: NamedLayerTable
    quantity: QuantityTable = Field(default_factory=QuantityTable)


def forecast(source: Case) -> Stated:
    table = source.table.get("model")
    case: ForecastCase
    if isinstance(table, dict) and "type" in table:
        if table["type"] != "dispersion":
            raise InputError("model.type", 'must be "dispersion"; for an SDE, leave it out')
        case = layered = validate(DispersionForecastCase, source.table)
        model: Any = dispersion_problem(layered.model, layered.quantity, case)
    else:
        case = general = validate(SDEForecastCase, source.table)
        model = general.problem()
    observations = case.observations.given() | {"file": source.folder / case.observations.file}
    keys = numbers(case.forecast, "forecast", case.constant_names(), text=("samples", "levels", "members", "bins"))
    return Stated(Forecast(model, observations, **keys), case.common())


class VerifyCase(Table):
    seed: int = 0
    forecast: ScoringTable = Field(default_factory=ScoringTable)
    observations: ObservationsTable


def verification(
    ensemble: Path, observations: Path, overrides: Mapping[str, Any]
) -> tuple[Verification, dict[str, Any]]:
    """With the record of it that a result keeps."""
    table: dict[str, Any] = {"observations": {"file": str(observations)}}
    for key, value in overrides.items():
        assign(table, key, value)
    case = validate(VerifyCase, table)
    scoring = Scoring(**numbers(case.forecast, "forecast", {}, text=("members", "bins")))
    record = table | {"ensemble": str(ensemble)} | digests(Path(), [str(ensemble), str(observations)])
    return Verification(ensemble, case.observations.given(), scoring, case.seed), record
