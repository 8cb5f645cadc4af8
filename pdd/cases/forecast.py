"""The keys of a case with `kind = "forecast"` and of `pdd verify`, and the problem or the job that they describe.

Each class lists the keys of one TOML table. docs/case-files.md and docs/forecasts.md say what the keys mean.

A formula is a number, or an expression in quotes. `Stated` holds a problem and the options of `pdd.solve`. `pdd verify`
scores a forecast that was made elsewhere. A digest is the SHA-256 hash of a file.
"""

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
    """The keys of [forecast] that a case and `pdd verify` share."""

    members: int | None = None
    bins: int | None = None
    quantiles: list[Formula] | None = None
    thresholds: list[Formula] | None = None


class ForecastTable(ScoringTable):
    """The table [forecast] of a case."""

    coarsest_step: Formula | None = None
    samples: list[int] | None = None
    levels: int | None = None
    budget: Formula | None = None


class ReadingTable(Table):
    """The keys of [observations] that say how to read them."""

    variable: str | None = None
    station_column: str | None = None
    time_column: str | None = None
    value_column: str | None = None
    start: Any = None
    unit: str | None = None
    decimal: str | None = None
    missing: float | None = None


class ObservationsTable(ReadingTable):
    """The table [observations] of a case. Its `file` is relative to the case's folder."""

    file: str


class ForecastCase(TopTable):
    """The tables that a forecast has, whatever its model."""

    forecast: ForecastTable = Field(default_factory=ForecastTable)
    observations: ObservationsTable


class SDEForecastCase(SDEKeys, ForecastCase):
    """A forecast whose [model] is a stochastic differential equation."""


class NamedLayerTable(LayerTable):
    """The table [model] of a dispersion case, with the key `type = "dispersion"` that tells it from an SDE's."""

    type: str


class DispersionForecastCase(ForecastCase):
    """A forecast whose [model] is dispersion in a boundary layer."""

    model: NamedLayerTable
    quantity: QuantityTable = Field(default_factory=QuantityTable)


def forecast(source: Case) -> Stated:
    """Check a case of kind "forecast", and return the `Forecast` that it states."""
    quantity = source.table.get("quantity")
    for name in ("statistic", "level"):
        if isinstance(quantity, dict) and name in quantity:
            raise InputError(f"quantity.{name}", "plays no part in a forecast; ask for forecast.quantiles")
    case, model = _case_and_model(source)
    observations = case.observations.given() | {"file": source.folder / case.observations.file}
    counts = ("samples", "levels", "members", "bins")  # these are whole numbers already, and no formulas
    keys = numbers(case.forecast, "forecast", case.constant_names(), text=counts)
    return Stated(Forecast(model, observations, **keys), case.common())


def _case_and_model(source: Case) -> tuple[ForecastCase, Any]:
    """Return the checked tables, and the `SDE` or the `Dispersion` that [model] states."""
    model_table = source.table.get("model")
    if not isinstance(model_table, dict) or "type" not in model_table:
        sde_case = validate(SDEForecastCase, source.table)
        return sde_case, sde_case.problem()
    if model_table["type"] != "dispersion":
        raise InputError("model.type", 'must be "dispersion"; for an SDE, leave it out')
    case = validate(DispersionForecastCase, source.table)
    return case, dispersion_problem(case.model, case.quantity, case)


class VerifiedTable(ScoringTable):
    """The keys `forecast.*` of `pdd verify`. Those added here say how to read the forecast."""

    variable: str | None = None
    member_columns: Any = None
    time_column: str | None = None
    station_column: str | None = None
    lead_column: str | None = None
    lead_unit: str | None = None
    times: str | None = None


class VerifyCase(Table):
    """All the keys that `pdd verify --set` takes, apart from `observations.file`."""

    seed: int = 0
    forecast: VerifiedTable = Field(default_factory=VerifiedTable)
    observations: ReadingTable = Field(default_factory=ReadingTable)


def verification(
    ensemble: Path, observations: Path | None, overrides: Mapping[str, Any]
) -> tuple[Verification, dict[str, Any]]:
    """Return the job of `pdd verify`, and the record of it that its result keeps.

    The record has the digests of the files, for which they are read whole. So only one rank should call this.

    Args:
        ensemble: The forecast's file.
        observations: The observations' file, or None if the forecast's holds them.
        overrides: The values of `--set`, by dotted keys such as "forecast.variable".
    """
    table: dict[str, Any] = {"observations": {}}
    for key, value in overrides.items():
        assign(table, key, value)
    observations_file = None
    if isinstance(table["observations"], dict):  # if it is not, `validate` refuses it
        observations_file = table["observations"].pop("file", observations)
    if observations_file is not None:
        observations_file = str(observations_file)
    case = validate(VerifyCase, table)

    reading_names = VerifiedTable.model_fields.keys() - ScoringTable.model_fields.keys()
    keys = numbers(case.forecast, "forecast", {}, text=("members", "bins", *reading_names))
    scoring = Scoring(**{name: value for name, value in keys.items() if name not in reading_names})

    files = [str(ensemble)]
    if observations_file:
        table["observations"]["file"] = observations_file
        files.append(observations_file)
    record = table | {"ensemble": str(ensemble)} | digests(Path(), files)

    job = Verification(
        forecast=ensemble,
        reading=ForecastSettings(**{name: value for name, value in keys.items() if name in reading_names}),
        observations=ObservationSettings(observations_file, **case.observations.given()),
        scoring=scoring,
        seed=case.seed,
    )
    return job, record
