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
from pdd.forecast.inputs.settings import ForecastSettings, ObservationSettings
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


class ReadingTable(Table):
    variable: str | None = None
    station_column: str | None = None
    time_column: str | None = None
    value_column: str | None = None
    start: Any = None
    unit: str | None = None
    decimal: str | None = None
    missing: float | None = None


class ObservationsTable(ReadingTable):
    file: str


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
    quantity = source.table.get("quantity")
    for name in ("statistic", "level"):
        if isinstance(quantity, dict) and name in quantity:
            raise InputError(f"quantity.{name}", "plays no part in a forecast; ask for forecast.quantiles")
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


class VerifiedTable(ScoringTable):
    variable: str | None = None
    member_columns: Any = None
    time_column: str | None = None
    station_column: str | None = None
    lead_column: str | None = None
    lead_unit: str | None = None
    times: str | None = None


class VerifyCase(Table):
    seed: int = 0
    forecast: VerifiedTable = Field(default_factory=VerifiedTable)
    observations: ReadingTable = Field(default_factory=ReadingTable)


def verification(
    ensemble: Path, observations: Path | None, overrides: Mapping[str, Any]
) -> tuple[Verification, dict[str, Any]]:
    """With the record of it that a result keeps. That reads the files whole, so one rank should call this."""
    table: dict[str, Any] = {"observations": {}}
    for key, value in overrides.items():
        assign(table, key, value)
    file = table["observations"].pop("file", observations) if isinstance(table["observations"], dict) else None
    case = validate(VerifyCase, table)
    scored = ScoringTable.model_fields
    keys = numbers(
        case.forecast, "forecast", {}, text=("members", "bins", *(VerifiedTable.model_fields.keys() - scored))
    )
    scoring = Scoring(**{name: keys.pop(name) for name in scored if name in keys})
    file = None if file is None else str(file)
    table["observations"] |= {"file": file} if file else {}
    record = table | {"ensemble": str(ensemble)} | digests(Path(), [str(ensemble), *filter(None, [file])])
    settings = ForecastSettings(**keys), ObservationSettings(file, **case.observations.given())
    return Verification(ensemble, *settings, scoring, case.seed), record
