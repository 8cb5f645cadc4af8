"""What tells one row from another: its time, its lead time and its station."""

import math
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from unicodedata import normalize

import numpy as np

from pdd.forecast.inputs.names import SECONDS, TIMES, Meaning, time_unit
from pdd.forecast.inputs.times import Times, decode_times
from pdd.forecast.inputs.variables import ROW, DataSource, Variable, listed
from solvers.arrays import Floats, Integers
from solvers.errors import InputError

_DEGREE_DECIMALS = 4  # about ten metres, which single precision still holds


@dataclass(frozen=True)
class Labels:
    """Each row has the name of its code."""

    codes: Integers
    names: list[str]

    @classmethod
    def of(cls, values: np.ndarray, prefix: str = "") -> "Labels":
        if values.dtype.kind == "O":
            values = values.astype(str)
        distinct, codes = np.unique(values, return_inverse=True)
        return cls(codes.reshape(values.shape), [prefix + _text(each) for each in distinct.tolist()])

    def joined(self, other: "Labels") -> "Labels":
        pairs, codes = np.unique(self.codes * len(other.names) + other.codes, return_inverse=True)
        parts = zip(*np.divmod(pairs, len(other.names)), strict=True)
        return Labels(codes, [f"{self.names[first]}, {other.names[second]}" for first, second in parts])

    @property
    def spellings(self) -> list[str]:
        """The names without what a spreadsheet changes, unless two would then be alike."""
        plain = [re.sub(r"^0+(?=\d)|(?<=\d)\.0+$", "", normalize("NFKC", each).casefold()) for each in self.names]
        return plain if len(set(plain)) == len(plain) else self.names


def _text(value: object) -> str:
    if isinstance(value, bytes):
        return value.decode(errors="replace").strip()
    return f"{value:.12g}" if isinstance(value, float) else str(value).strip()


@dataclass(frozen=True)
class Keys:
    """Of each row. `times` are those at which it is valid; if they are only `presumed` so, they could be those of
    the forecast's start. `stations` holds each way in which the source names them: by number, by name, by position."""

    times: Times
    leads: Times | None = None
    stations: Sequence[Labels] = ()
    presumed: bool = False
    notes: Sequence[str] = ()

    def __len__(self) -> int:
        return len(self.times.values)


class _Grid:
    """The rows of a variable with these dimensions, the last running fastest, and the variables that describe them."""

    def __init__(self, source: DataSource, sizes: Mapping[str, int], data: Variable) -> None:
        self.source, self.sizes = source, sizes
        self.coordinates = [
            each for each in source.variables if each is not data and set(each.dimensions) <= set(sizes)
        ]
        for each in self.coordinates:
            if each.role not in (None, Meaning.OTHER) and each.shape != tuple(sizes[name] for name in each.dimensions):
                raise InputError(
                    source.name, f"'{each.name}' has the shape {each.shape}, and '{data.name}' {data.shape}"
                )

    def having(self, *roles: Meaning) -> list[Variable]:
        return [each for role in roles for each in self.coordinates if each.role == role]

    def one(self, role: Meaning, key: str) -> Variable | None:
        found = self.having(role)
        found = [each for each in found if each.dimensions] or found
        found = [each for each in found if each.name.casefold() != "t" or each.dimensions == (each.name,)] or found
        if len(found) > 1 and len(own := [each for each in found if each.dimensions == (each.name,)]) == 1:
            return own[0]
        if len(found) > 1:
            raise InputError(
                self.source.name, f"{listed([each.name for each in found])} could each be the {role}; set {key}"
            )
        return next(iter(found), None)

    def spread(self, values: np.ndarray, dimensions: Sequence[str]) -> np.ndarray:
        """An entry for each row."""
        ordered = np.transpose(values, [dimensions.index(name) for name in self.sizes if name in dimensions])
        shape = [size if name in dimensions else 1 for name, size in self.sizes.items()]
        return np.broadcast_to(ordered.reshape(shape), tuple(self.sizes.values())).ravel()

    def times(self, variable: Variable) -> Times:
        found = decode_times(variable, self.source.name)
        return found.having(self.spread(np.asarray(found.values), variable.dimensions))

    def labels(self, values: np.ndarray, dimensions: Sequence[str], prefix: str = "") -> Labels:
        found = Labels.of(values, prefix)
        return Labels(self.spread(found.codes, dimensions), found.names)

    def positions(self, dimension: str) -> Floats:
        return self.spread(np.arange(1.0, self.sizes[dimension] + 1), [dimension])


def read_keys(
    source: DataSource, data: Variable, sizes: Mapping[str, int], table: str, lead_unit: str | None, times: str | None
) -> Keys:
    """Of the rows of `data`, whose dimensions have these `sizes`, those of the members aside. `table` is where the
    user's keys for it are, and `lead_unit` and `times` are two of them."""
    grid, notes = _Grid(source, sizes, data), []
    valid, time, initial = (grid.one(role, f"{table}.time_column") for role in TIMES)
    lead = grid.one(Meaning.LEAD, "forecast.lead_column")
    if (time and not initial) and ((valid and not lead) or (times == "initial" and lead and not valid)):
        initial, time = time, None
    if times == "valid" and not (valid or time):
        initial, time = None, initial
    if times == "initial" and table == "forecast" and not (lead or valid):
        raise InputError(
            "forecast.times", f"{source.name} has no lead times to add; name them with forecast.lead_column"
        )
    if not math.prod(sizes.values()):
        raise InputError(source.name, f"its '{data.name}' is empty")
    leads = _leads(grid, lead, lead_unit) if lead else None
    used = [each for each in (valid, time, initial, lead) if each]
    if stated := valid or time:
        found = grid.times(stated)
        if initial and leads is None:
            leads = _between(grid.times(initial), found)
        if leads and (start := initial or (valid and time)):
            _check_leads(source, [start.name, stated.name], _between(grid.times(start), found), leads)
    elif initial and lead and leads:
        found = later(grid.times(initial), leads, source.name)
        notes.append(f"the valid time is '{initial.name}' plus '{lead.name}'")
    elif initial:
        found = grid.times(initial)
        notes.append(f"no lead time is given, so '{initial.name}' is taken as the valid time")
    elif leads and lead and lead.dimensions and not any(source.role_of_dimension(name) in TIMES for name in sizes):
        found, leads = leads, None
    else:
        along = next((name for name in sizes if source.role_of_dimension(name) in TIMES), next(iter(sizes), ROW))
        found = Times(grid.positions(along) if sizes else np.ones(1), ordinal=True)
        used.append(Variable(along, (along,), (), False, np.asarray, None))
    if np.isinf(found.values).any() or np.isnan(found.values).all():
        raise InputError(source.name, "one of its times is not finite")
    timed = {name for each in used for name in each.dimensions}
    for name in sizes:
        if name not in timed and sizes[name] > 1 and source.role_of_dimension(name) in (*TIMES, Meaning.LEAD):
            raise InputError(source.name, f"its dimension '{name}' has no variable that gives its times; add one")
    presumed = bool(time and not valid and not initial and leads and leads.values.any() and times is None)
    if presumed and time:
        notes.append(f"'{time.name}' is taken as the valid time, not that of the start")
    places = [name for name in sizes if name not in timed and sizes[name] > 1]
    return Keys(found, leads, _stations(grid, places), presumed, notes)


def _leads(grid: _Grid, lead: Variable, unit: str | None) -> Times:
    found = grid.times(lead)
    if found.calendar or not np.isfinite(found.values).all():
        raise InputError(grid.source.name, f"its '{lead.name}' must give a lead time for each row, as a number")
    if lead.units and lead.units != "1" and not time_unit(lead.units):
        return found.having(found.values, unit=unit)
    return found.having(found.values, unit=found.unit or unit)


def _check_leads(source: DataSource, names: list[str], gaps: Times | None, leads: Times) -> None:
    if gaps and (gaps.values * leads.values < 0).all(where=leads.values != 0) and leads.values.any():
        reason = f"its valid times, '{names[1]}', come before those of its start, '{names[0]}'"
        raise InputError(source.name, f"{reason}; rename them 'valid_time' and 'init_time'")


def _between(initial: Times, valid: Times) -> Times | None:
    if initial.calendar != valid.calendar or not np.isfinite(gaps := valid.values - initial.values).all():
        return None
    return Times(np.round(gaps / SECONDS["hour"], 6), unit="hour") if valid.calendar else Times(gaps, unit=valid.unit)


def later(times: Times, leads: Times, source: str) -> Times:
    """Plain numbers are taken to share their unit, unless both state one."""
    if times.calendar is None and (dated := times.as_dates()) and leads.unit:
        times = dated[0]
    if times.calendar and not leads.unit:
        raise InputError(source, 'its lead times have no unit of fixed length; set forecast.lead_unit, as to "hour"')
    if times.calendar:
        return times.having(times.values + leads.values * SECONDS[str(leads.unit)])
    return times.having(
        times.values + leads.values * (SECONDS[leads.unit] / SECONDS[times.unit] if leads.unit and times.unit else 1)
    )


def _stations(grid: _Grid, places: Sequence[str]) -> list[Labels]:
    """`places` are the dimensions that are not of time. Any that a station's name leaves open is added to it."""
    ways: list[tuple[Labels | None, tuple[str, ...]]] = []
    for each in grid.having(Meaning.STATION, Meaning.LABEL):
        labels = grid.labels(each.values, each.dimensions)
        if each.role == Meaning.STATION or each.dimensions != (ROW,) or len(labels.names) < len(labels.codes):
            ways.append((labels, each.dimensions))
    position = [
        found[0] for role in (Meaning.LATITUDE, Meaning.LONGITUDE) if (found := grid.having(role)) and found[0].numeric
    ]
    if position:
        parts = [grid.labels(_degrees(each), each.dimensions, f"{each.role!s:.3} ") for each in position]
        ways.append(
            (parts[0].joined(parts[1]) if parts[1:] else parts[0], sum((each.dimensions for each in position), ()))
        )
    stations = []
    for way, covered in ways or [(None, ())]:
        for name in (name for name in places if name not in covered):
            own = next((each for each in grid.coordinates if each.name == name and each.dimensions == (name,)), None)
            size = grid.sizes[name]
            part = (
                grid.labels(own.values, [name], f"{name} ")
                if own
                else Labels(grid.spread(np.arange(size), [name]), [f"{k + 1} of {size}" for k in range(size)])
            )
            way = way.joined(part) if way else part
        stations += [way] if way else []
    return stations


def _degrees(variable: Variable) -> Floats:
    values = np.round(variable.values.astype(np.float32).astype(float), _DEGREE_DECIMALS)
    wrapped = variable.role == Meaning.LONGITUDE
    return np.round(np.where(wrapped & (values > 180), values - 360, values), _DEGREE_DECIMALS) + 0.0
