"""The keys of a variable's rows: the valid time, the lead time and the station that tell one row from another.

A row is one entry of all the variable's dimensions but those of the members. The rows are numbered with the last
dimension running fastest. A forecast starts at its initial time, and is for its valid time, a lead time later.

A source is one file or object, as a list of variables, which are arrays with named dimensions. A variable's role says
what it is for. A coordinate is a variable that gives a value to each row, and an axis is one that labels the dimension
of its own name. A naming is one way to label the stations. In "the user's key", a key is a setting of the case, such as
forecast.times.
"""

import dataclasses
import math
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple
from unicodedata import normalize

import numpy as np

from pdd.forecast.inputs.names import SECONDS, TIMES, Meaning, time_unit
from pdd.forecast.inputs.settings import ForecastSettings
from pdd.forecast.inputs.times import HOUR, Times, decode_times
from pdd.forecast.inputs.variables import ROW, DataSource, Variable, listed_names
from solvers.arrays import Floats, Integers
from solvers.errors import InputError

# Positions are rounded to this many decimals of a degree: about ten metres, which single precision still holds.
_DEGREE_DECIMALS = 4
# Lead times are rounded to this many decimals, so that rounding errors do not make one lead time into several.
LEAD_DECIMALS = 6
_POSITION_PREFIXES = {Meaning.LATITUDE: "lat ", Meaning.LONGITUDE: "lon "}
# A spreadsheet drops the leading zeros of a number, and may add decimals that are zero.
_IDLE_ZEROS = re.compile(r"^0+(?=\d)|(?<=\d)\.0+$")


@dataclass(frozen=True)
class Labels:
    """A name for each row, such as that of its station. Row i has the name `names[codes[i]]`."""

    codes: Integers
    names: list[str]

    @classmethod
    def of(cls, values: np.ndarray, prefix: str = "") -> "Labels":
        """Return labels in the shape of the `values`, whose names are the `prefix` and each distinct value as text."""
        if values.dtype.kind == "O":
            values = values.astype(str)
        distinct, codes = np.unique(values, return_inverse=True)
        return cls(codes.reshape(values.shape), [prefix + _as_text(value) for value in distinct.tolist()])

    def joined(self, other: "Labels") -> "Labels":
        """Return the labels that give each row both its names, as in "lat 52.1, lon 5.2"."""
        pair_codes = self.codes * len(other.names) + other.codes
        distinct, codes = np.unique(pair_codes, return_inverse=True)
        firsts, seconds = np.divmod(distinct, len(other.names))
        names = [f"{self.names[first]}, {other.names[second]}" for first, second in zip(firsts, seconds, strict=True)]
        return Labels(codes, names)

    @property
    def spellings(self) -> list[str]:
        """The names as they are compared: without letter case, idle zeros, or differences of Unicode's encoding.

        If two names would then be alike, all are left as they are.
        """
        plain = [_IDLE_ZEROS.sub("", normalize("NFKC", name).casefold()) for name in self.names]
        return plain if len(set(plain)) == len(plain) else self.names


def _as_text(value: object) -> str:
    if isinstance(value, bytes):
        return value.decode(errors="replace").strip()
    if isinstance(value, float):
        return f"{value:.12g}"
    return str(value).strip()


@dataclass(frozen=True)
class Keys:
    """The keys of each row of a forecast or of observations.

    Attributes:
        times: The valid times.
        leads: The lead times, if the source has any.
        stations: Each way in which the source names the rows' stations: by number, by name or by position, say.
        presumed: Whether the `times` are only presumed to be valid times, and could be initial times.
        notes: Sentences that say what was taken for granted.
    """

    times: Times
    leads: Times | None = None
    stations: Sequence[Labels] = ()
    presumed: bool = False
    notes: Sequence[str] = ()

    def __len__(self) -> int:
        return len(self.times.values)

    @property
    def station_count(self) -> int:
        """The number of stations, by the naming that tells most apart. A source that names none has one."""
        return max((len(naming.names) for naming in self.stations), default=1)


class _Rows:
    """The rows of the variable `data`, whose dimensions apart from the members' have these `sizes`.

    Its `coordinates` are the source's other variables that have no further dimension, and so a value for each row.
    """

    def __init__(self, source: DataSource, data: Variable, sizes: Mapping[str, int]) -> None:
        self.source = source
        self.sizes = sizes
        self.coordinates = [
            variable for variable in source.variables if variable is not data and set(variable.dimensions) <= set(sizes)
        ]
        for variable in self.coordinates:
            expected_shape = tuple(sizes[name] for name in variable.dimensions)
            if variable.role not in (None, Meaning.OTHER) and variable.shape != expected_shape:
                raise InputError(
                    source.name, f"'{variable.name}' has the shape {variable.shape}, and '{data.name}' {data.shape}"
                )

    def having(self, role: Meaning) -> list[Variable]:
        """Return the coordinates that have this role."""
        return [variable for variable in self.coordinates if variable.role == role]

    def choose(self, role: Meaning, key: str) -> Variable | None:
        """Return the one coordinate with this role, or None. If there are several, ask the user to set the `key`."""
        candidates = self.having(role)
        # Prefer an array to a single value; then any name to "t", which may be a temperature; and then an axis.
        candidates = [variable for variable in candidates if variable.dimensions] or candidates
        not_t = [variable for variable in candidates if variable.name.casefold() != "t" or variable.is_axis]
        candidates = not_t or candidates
        axes = [variable for variable in candidates if variable.is_axis]
        if len(axes) == 1:
            return axes[0]
        if len(candidates) > 1:
            raise InputError(self.source.name, f"{listed_names(candidates)} could each be the {role}; set {key}")
        return candidates[0] if candidates else None

    def spread(self, values: np.ndarray, dimensions: Sequence[str]) -> np.ndarray:
        """Return the entry for each row, of an array that has only these of the rows' `dimensions`, in any order."""
        axis_order = [dimensions.index(name) for name in self.sizes if name in dimensions]
        shape = [size if name in dimensions else 1 for name, size in self.sizes.items()]
        aligned = np.transpose(values, axis_order).reshape(shape)
        return np.broadcast_to(aligned, tuple(self.sizes.values())).ravel()

    def times(self, coordinate: Variable) -> Times:
        """Return the time that the coordinate gives each row."""
        times = decode_times(coordinate, self.source.name)
        return times.having(self.spread(np.asarray(times.values), coordinate.dimensions))

    def labels(self, values: np.ndarray, dimensions: Sequence[str], prefix: str = "") -> Labels:
        """Return the label of each row, from an array that has these `dimensions`."""
        labels = Labels.of(values, prefix)
        return Labels(self.spread(labels.codes, dimensions), labels.names)

    def time_dimensions(self) -> list[str]:
        """Return the dimensions whose role is that of a time."""
        return [name for name in self.sizes if self.source.role_of_dimension(name) in TIMES]


class _TimeVariables(NamedTuple):
    """The coordinates that say when a row is, or None for each that is absent. `time` is of no stated kind."""

    valid: Variable | None
    time: Variable | None
    initial: Variable | None
    lead: Variable | None


class _Timing(NamedTuple):
    """The valid time and the lead time of each row, the `dimensions` that they account for, and notes for the user."""

    times: Times
    leads: Times | None
    dimensions: set[str]
    notes: list[str]


def read_keys(
    source: DataSource, data: Variable, sizes: Mapping[str, int], table: str, settings: ForecastSettings
) -> Keys:
    """Return the keys of the rows of the variable `data`.

    Args:
        sizes: The sizes of its dimensions, apart from those of the members.
        table: "forecast" or "observations", whichever `data` holds. Messages name the user's keys by it.
        settings: The forecast's settings, whose `lead_unit` and `times` hold for the observations too.
    """
    rows = _Rows(source, data, sizes)
    variables = _time_variables(rows, table, settings.times)
    if math.prod(sizes.values()) == 0:
        raise InputError(source.name, f"its '{data.name}' is empty")
    timing = _timing(rows, variables, settings.lead_unit)
    if np.isinf(timing.times.values).any() or np.isnan(timing.times.values).all():
        raise InputError(source.name, "one of its times is not finite")

    station_dimensions = [name for name, size in sizes.items() if name not in timing.dimensions and size > 1]
    for name in station_dimensions:
        if source.role_of_dimension(name) in (*TIMES, Meaning.LEAD):
            raise InputError(source.name, f"its dimension '{name}' has no variable that gives its times; add one")

    notes = list(timing.notes)
    kind_is_stated = variables.valid or variables.initial or settings.times is not None
    has_leads = timing.leads is not None and timing.leads.values.any()
    presumed = False
    if variables.time and has_leads and not kind_is_stated:
        presumed = True
        notes.append(f"'{variables.time.name}' is taken as the valid time, not that of the start")
    return Keys(timing.times, timing.leads, _stations(rows, station_dimensions), presumed, notes)


def _time_variables(rows: _Rows, table: str, stated_kind: str | None) -> _TimeVariables:
    """Choose the coordinates of time. `stated_kind` is the user's key forecast.times: "valid", "initial" or None."""
    time_key = f"{table}.time_column"
    valid = rows.choose(Meaning.VALID, time_key)
    time = rows.choose(Meaning.TIME, time_key)
    initial = rows.choose(Meaning.INITIAL, time_key)
    lead = rows.choose(Meaning.LEAD, "forecast.lead_column")

    if time and not initial:
        initial_by_contrast = valid and not lead
        initial_by_key = stated_kind == "initial" and lead and not valid
        if initial_by_contrast or initial_by_key:
            initial = time
            time = None
    if stated_kind == "valid" and not (valid or time):
        time = initial
        initial = None
    if stated_kind == "initial" and table == "forecast" and not (lead or valid):
        raise InputError(
            "forecast.times", f"{rows.source.name} has no lead times to add; name them with forecast.lead_column"
        )
    return _TimeVariables(valid, time, initial, lead)


def _timing(rows: _Rows, variables: _TimeVariables, lead_unit: str | None) -> _Timing:
    """Work out each row's valid time and lead time, from whichever of the `variables` there are."""
    valid, time, initial, lead = variables
    source_name = rows.source.name
    leads = _read_leads(rows, lead, lead_unit) if lead else None
    dimensions = {name for variable in variables if variable for name in variable.dimensions}

    if stated := valid or time:
        times = rows.times(stated)
        if initial and leads is None:
            leads = _leads_between(rows.times(initial), times)
        start = initial
        if start is None and valid:
            start = time
        if leads and start and _are_opposed(_leads_between(rows.times(start), times), leads):
            reason = f"its valid times, '{stated.name}', come before those of its start, '{start.name}'"
            raise InputError(source_name, f"{reason}; rename them 'valid_time' and 'init_time'")
        return _Timing(times, leads, dimensions, notes=[])

    if initial and lead and leads:
        times = add_leads(rows.times(initial), leads, source_name)
        return _Timing(times, leads, dimensions, [f"the valid time is '{initial.name}' plus '{lead.name}'"])
    if initial:
        note = f"no lead time is given, so '{initial.name}' is taken as the valid time"
        return _Timing(rows.times(initial), leads, dimensions, [note])

    time_dimensions = rows.time_dimensions()
    if leads and lead and lead.dimensions and not time_dimensions:
        return _Timing(times=leads, leads=None, dimensions=dimensions, notes=[])  # one forecast, from time 0
    if not rows.sizes:
        return _Timing(Times(np.ones(1), ordinal=True), leads, dimensions, notes=[])
    # No variable gives times, so count along a dimension of time, or else along the first one.
    counted = time_dimensions[0] if time_dimensions else next(iter(rows.sizes))
    counts = rows.spread(np.arange(1.0, rows.sizes[counted] + 1), [counted])
    return _Timing(Times(counts, ordinal=True), leads, dimensions | {counted}, notes=[])


def _read_leads(rows: _Rows, lead: Variable, given_unit: str | None) -> Times:
    """Return each row's lead time. Its unit is the variable's own, or else the user's `given_unit`."""
    leads = rows.times(lead)
    if leads.calendar or not np.isfinite(leads.values).all():
        raise InputError(rows.source.name, f"its '{lead.name}' must give a lead time for each row, as a number")
    has_unknown_unit = lead.units not in ("", "1") and not time_unit(lead.units)  # such as "months"
    unit = given_unit if has_unknown_unit else leads.unit or given_unit
    return dataclasses.replace(leads, unit=unit)


def _leads_between(initial: Times, valid: Times) -> Times | None:
    """Return the valid times less the initial ones, in hours for dates. Return None if they cannot be subtracted."""
    if initial.calendar != valid.calendar:
        return None
    gaps = valid.values - initial.values
    if not np.isfinite(gaps).all():
        return None
    if valid.calendar:
        return Times(np.round(gaps / HOUR, LEAD_DECIMALS), unit="hour")
    return Times(gaps, unit=valid.unit)


def _are_opposed(gaps: Times | None, leads: Times) -> bool:
    """Return whether the stated `leads` contradict the `gaps`, which are the valid times less the initial ones.

    They do if some lead is not zero, and every such lead has a gap of the opposite sign. Gaps of None are unknown.
    """
    if gaps is None:
        return False
    nonzero = leads.values != 0
    return bool(nonzero.any() and (gaps.values * leads.values < 0)[nonzero].all())


def add_leads(initial: Times, leads: Times, source_name: str) -> Times:
    """Return `initial` + `leads`. Plain numbers that look like dates are read as such, if the `leads` have a unit."""
    disguised = initial.as_dates()
    if disguised and leads.unit:
        initial = disguised.dates
    if not initial.calendar:
        return initial.having(initial.values + leads.values_in(initial.unit))
    if not leads.unit:
        raise InputError(
            source_name, 'its lead times have no unit of fixed length; set forecast.lead_unit, as to "hour"'
        )
    return initial.having(initial.values + leads.values * SECONDS[leads.unit])


class _Naming(NamedTuple):
    """One way to name the rows' stations, and the `dimensions` of the variables that it comes from."""

    labels: Labels
    dimensions: tuple[str, ...]


def _stations(rows: _Rows, station_dimensions: Sequence[str]) -> list[Labels]:
    """Return each way to name the rows' stations.

    Entries of the `station_dimensions` are different stations. So where a naming does not vary along one of them, the
    label of that dimension is added to the names.
    """
    namings = _stated_namings(rows)
    if not namings and station_dimensions:
        first = station_dimensions[0]
        namings = [_Naming(_dimension_labels(rows, first), (first,))]
    stations = []
    for labels, dimensions in namings:
        for name in station_dimensions:
            if name not in dimensions:
                labels = labels.joined(_dimension_labels(rows, name))
        stations.append(labels)
    return stations


def _stated_namings(rows: _Rows) -> list[_Naming]:
    """Return a naming for each coordinate of stations or labels, and one for the latitude and longitude together."""
    namings = []
    for variable in rows.having(Meaning.STATION) + rows.having(Meaning.LABEL):
        labels = rows.labels(variable.values, variable.dimensions)
        differs_in_every_row = variable.dimensions == (ROW,) and len(labels.names) == len(labels.codes)
        if variable.role == Meaning.STATION or not differs_in_every_row:
            namings.append(_Naming(labels, variable.dimensions))

    position = None
    for role, prefix in _POSITION_PREFIXES.items():
        candidates = rows.having(role)
        if not candidates or not candidates[0].numeric:
            continue
        variable = candidates[0]
        labels = rows.labels(_degrees(variable), variable.dimensions, prefix)
        if position is None:
            position = _Naming(labels, variable.dimensions)
        else:
            position = _Naming(position.labels.joined(labels), position.dimensions + variable.dimensions)
    if position is not None:
        namings.append(position)
    return namings


def _dimension_labels(rows: _Rows, dimension: str) -> Labels:
    """Label the rows by their entry of a dimension: as "x 2.5" if it has an axis, and otherwise as "3 of 10"."""
    for variable in rows.coordinates:
        if variable.is_axis and variable.name == dimension:
            return rows.labels(variable.values, [dimension], f"{dimension} ")
    size = rows.sizes[dimension]
    return Labels(rows.spread(np.arange(size), [dimension]), [f"{index + 1} of {size}" for index in range(size)])


def _degrees(variable: Variable) -> Floats:
    """Return latitudes or longitudes in a form that two files share: rounded, and with longitudes of at most 180."""
    degrees = np.round(variable.values.astype(np.float32).astype(float), _DEGREE_DECIMALS)
    if variable.role == Meaning.LONGITUDE:
        degrees = np.where(degrees > 180, degrees - 360, degrees)
    return np.round(degrees, _DEGREE_DECIMALS) + 0.0  # adding zero turns -0.0 into 0.0
