"""Delimited text as people and spreadsheets save it. What could be read in two ways is refused, not guessed."""

import csv
import datetime
import math
import re
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NoReturn

import numpy as np

from pdd.cases.reading import decode
from solvers import checks
from solvers.arrays import Floats
from solvers.errors import InputError

_DELIMITERS = ("\t", ";", ",", "|", " ")
_HEADER_LINES = 200  # in which the header is looked for
_MISSING = {"", "na", "n/a", "#n/a", "nan", "null", "none", "-", "--", "."}
_SECONDS = {"second": 1, "minute": 60, "hour": 3600, "day": 86400, "week": 604800}
_PLAIN = re.compile(r"[-+]?([0-9]+\.?[0-9]*|\.[0-9]+)(e[-+]?[0-9]+)?")
_ISO_DATE = re.compile(r"[0-9]{4}-[0-9]{2}-[0-9]{2}")
_LOOKALIKES = str.maketrans(
    {"\N{MINUS SIGN}": "-", "\N{EN DASH}": "-", "\N{NO-BREAK SPACE}": " ", "\N{NARROW NO-BREAK SPACE}": " "}
)


def _grouped(mark: str) -> re.Pattern[str]:
    """A whole part whose thousands `mark` sets off."""
    return re.compile(rf"[-+]?[1-9][0-9]{{0,2}}({re.escape(mark)}[0-9]{{3}})+")


@dataclass(frozen=True)
class Format:
    """Dates are counted in `unit`s from `start`. `decimal` is "." or ","; `missing` is a number that means none."""

    start: Any = None
    unit: str | None = None
    decimal: str | None = None
    missing: float | None = None


@dataclass(frozen=True)
class TextTable:
    """`header` is in lower case, without units in brackets. `lines` are the rows' numbers in the file."""

    name: str
    delimiter: str
    header: list[str]
    rows: list[list[str]]
    lines: list[int]

    def fail(self, row: int, reason: str) -> NoReturn:
        raise InputError(self.name, f"line {self.lines[row]}: {reason}")

    def decimal_mark(self, columns: Sequence[int], given: str | None) -> str:
        """Settled by the first number that can be read one way only."""
        if given is not None:
            return checks.choice("observations.decimal", given, (".", ","))
        doubtful = None
        for number, cell in ((number, row[column]) for number, row in enumerate(self.rows) for column in columns):
            marks = re.findall("[.,]", cell)
            if not marks or _ISO_DATE.match(cell) or cell == ".":
                continue
            if not _grouped(marks[-1]).fullmatch(cell):
                return str(marks[-1])
            if len(marks) > 1:
                return "," if marks[-1] == "." else "."
            if marks[0] == "," or self.delimiter == ";":
                doubtful = doubtful or (number, cell)
        if doubtful:
            self.fail(
                doubtful[0], f'{doubtful[1]} could have decimals or thousands; set observations.decimal to "." or ","'
            )
        return "."

    def numbers(self, column: int, decimal: str) -> Floats:
        """NaN where the cell is empty or says that it is missing."""
        values, groupings = np.empty(len(self.rows)), [(_grouped(mark), mark) for mark in ".,' " if mark != decimal]
        for number, row in enumerate(self.rows):
            text = row[column].casefold()
            if text in _MISSING:
                values[number] = np.nan
                continue
            whole, point, rest = text.replace("d", "e").partition(decimal)
            for pattern, mark in groupings:
                # Without decimals after it, a lone point or comma may be a decimal mark of the other convention.
                if mark in whole and pattern.fullmatch(whole) and (point or mark != "." or whole.count(mark) > 1):
                    whole = whole.replace(mark, "")
            text = whole + "." * bool(point) + rest
            if "." in whole or not _PLAIN.fullmatch(text) or not math.isfinite(float(text)):
                self.fail(
                    number,
                    f"'{row[column][:40]}' in the column '{self.header[column]}' "
                    f"is not a finite number with the decimal mark '{decimal}'",
                )
            values[number] = float(text)
        return values

    def times(self, column: int, decimal: str, layout: Format) -> Floats:
        if not any(
            re.match(r"[0-9]+[-/.][0-9]+[-/.][0-9]+", row[column]) and not _grouped(".").fullmatch(row[column])
            for row in self.rows[:1]
        ):
            times = self.numbers(column, decimal)
            for number in np.flatnonzero(np.isnan(times)).tolist():
                self.fail(number, "the time is missing")
            return times
        dates = [self._date(number, row[column]) for number, row in enumerate(self.rows)]
        if layout.start is None or layout.unit is None:
            self.fail(
                0, 'the times are dates, so set observations.start and observations.unit, as "2024-01-31" and "day"'
            )
        unit = checks.choice("observations.unit", str(layout.unit).lower().removesuffix("s"), list(_SECONDS))
        try:
            start = datetime.datetime.fromisoformat(str(layout.start))
        except ValueError:
            raise InputError(
                "observations.start", f"must be an ISO date, such as 2024-01-31T06:00; got {layout.start}"
            ) from None
        for number in (k for k, each in enumerate(dates) if (each.tzinfo is None) != (start.tzinfo is None)):
            self.fail(number, "either this date or observations.start has a time zone; give one to both, or to neither")
        return np.array([(each - start).total_seconds() for each in dates]) / _SECONDS[unit]

    def _date(self, number: int, text: str) -> datetime.datetime:
        try:
            return datetime.datetime.fromisoformat(text.upper())
        except ValueError:
            self.fail(
                number,
                f"'{text[:40]}' is no ISO date. Write year-month-day, as 2024-01-31T06:00: other orders are ambiguous",
            )


def column_name(cell: str) -> str:
    return re.sub(r"\s*[(\[].*[)\]]$", "", cell.lstrip("# ")).casefold()


def _split(lines: Sequence[str], delimiter: str) -> Iterator[list[str]]:
    for row in csv.reader(
        (each.strip() if delimiter == " " else each for each in lines), delimiter=delimiter, skipinitialspace=True
    ):
        yield [cell.strip() for cell in row]


def read_table(path: Path, is_header: Callable[[list[str]], bool], wanted: str) -> TextTable:
    """The header is the first row, under any delimiter, that `is_header`. `wanted` describes it, for the error."""
    try:
        data = path.read_bytes()
    except OSError as error:
        raise InputError(str(path), f"cannot be read ({error.strerror})") from None
    if data.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        raise InputError(str(path), "is a workbook or an archive; save it as CSV")
    # Only digits and a few plain names matter, and those are the same in every legacy code page.
    lines = decode(data, str(path), fallback="cp1252").translate(_LOOKALIKES).rstrip("\x1a\0").split("\n")
    try:
        for number, delimiter in ((k, each) for k in range(min(len(lines), _HEADER_LINES)) for each in _DELIMITERS):
            header = [column_name(cell) for row in _split([lines[number]], delimiter) for cell in row]
            if is_header(header) and (delimiter != " " or _starts_numbers(lines[number + 1 :])):
                return _table(str(path), delimiter, header, lines, number + 1)
    except csv.Error as error:
        raise InputError(str(path), f"is not delimited text ({error})") from None
    raise InputError(str(path), f"has no header row that names {wanted}")


def _starts_numbers(lines: Sequence[str]) -> bool:
    """Tells a header set off by spaces from a title that happens to hold the same words."""
    return bool(re.match(r"[-+.0-9]", next((each.strip() for each in lines if each.strip()), "")))


def _table(name: str, delimiter: str, header: list[str], lines: list[str], first: int) -> TextTable:
    while header and not header[-1]:
        header.pop()
    table = TextTable(name, delimiter, header, [], [])
    for number, line in enumerate(lines[first:], first + 1):
        row = next(_split([line], delimiter), [])
        if (
            not any(row)
            or (row[0].startswith("#") and row[0].casefold() not in _MISSING)
            or list(map(column_name, row)) == header
        ):
            continue
        table.rows.append(row + [""] * (len(header) - len(row)))
        table.lines.append(number)
        if any(row[len(header) :]):
            table.fail(
                -1, f"has {len(row)} cells under {len(header)} names. If it has decimal commas, save it with semicolons"
            )
    if not table.rows:
        raise InputError(name, "has no rows under its header")
    return table
