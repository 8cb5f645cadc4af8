"""A table of text cells, and reading its columns as numbers, dates or durations, in the forms that people write."""

import math
import re
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from datetime import datetime
from typing import NoReturn

import numpy as np

from pdd.forecast.inputs.names import SECONDS, time_unit
from pdd.forecast.inputs.times import HOUR, Times, of_dates, parse_date, year_first
from pdd.forecast.inputs.variables import SHOWN_CHARACTERS
from solvers.arrays import Floats
from solvers.errors import InputError

# The cells that mean a missing value, in lower case.
MISSING_WORDS = {"", "na", "n/a", "#n/a", "<na>", "nan", "nat", "null", "none", "-", "--", "."}
# The start of a number, with either decimal mark.
NUMBER_START = re.compile(r"[-+]?[.,]?[0-9]")
# A number as Python writes it, in lower case.
_PLAIN_NUMBER = re.compile(r"[-+]?([0-9]+\.?[0-9]*|\.[0-9]+)(e[-+]?[0-9]+)?")
# For each mark that can set off thousands: an integer in which it does so, such as 1,250,000.
_GROUPED = {mark: re.compile(rf"[-+]?[1-9][0-9]{{0,2}}({re.escape(mark)}[0-9]{{3}})+") for mark in ".,' "}
_DATE_START = re.compile(
    r"[0-9]+[-/.][0-9a-z]+[-/.][0-9]+"  # 31.01.2024 or 31-jan-2024
    r"|[0-9]{4}[-/][0-9]"  # 2024-01
    r"|[0-9]{8}t"  # 20240131T06
    r"|.*[a-z]{3}.*[0-9]{4}",  # jan 31, 2024
    re.IGNORECASE,
)
# A count with its unit, a clock reading, or both: "24h", "06:00" or "1 days 06:00:00".
_DURATION = re.compile(
    r"(\+?(?P<count>[0-9.]+) ?(?P<unit>[a-z]+),? ?)?"
    r"(\+?(?P<hours>[0-9]+):(?P<minutes>[0-9]{2})(:(?P<seconds>[0-9.]+))?)?"
)


@dataclass(frozen=True)
class TextTable:
    """The cells of a delimited file. Rows and columns are numbered from 0, and the header is no row.

    Attributes:
        name: The file's name, for messages.
        header: Each column's name, in lower case and without its unit.
        units: Each column's unit, from brackets after its name or from a row of units; or "".
        columns: Each column's cells.
        lines: Each row's line number in the file, from 1.
    """

    name: str
    delimiter: str
    header: list[str]
    units: list[str]
    columns: list[Sequence[str]]
    lines: list[int]

    def fail(self, row: int, reason: str) -> NoReturn:
        """Raise an InputError that names the row's line."""
        raise InputError(self.name, f"line {self.lines[row]}: {reason}")

    def _first_cell(self, column: int) -> str:
        """Return the column's first cell that is not missing, in lower case; or "" if all are."""
        for cell in self.columns[column]:
            if cell.casefold() not in MISSING_WORDS:
                return cell.casefold()
        return ""

    def varies(self, column: int) -> bool:
        """Return whether the column has two different cells."""
        return len(set(self.columns[column])) > 1

    def is_numeric(self, column: int) -> bool:
        """Return whether any cell of the column starts like a number, and the first is no date."""
        return not self.is_dated(column) and any(map(NUMBER_START.match, self.columns[column]))

    def is_dated(self, column: int) -> bool:
        """Return whether the column's first cell starts like a date, and is no number such as 1.250.000."""
        cell = self._first_cell(column)
        if not _DATE_START.match(cell):
            return False
        return not _PLAIN_NUMBER.fullmatch(_with_plain_exponent(cell)) and not _GROUPED["."].fullmatch(cell)

    def is_duration(self, column: int) -> bool:
        """Return whether the column's first cell is a duration, such as 24h or 06:00."""
        match = _DURATION.fullmatch(self._first_cell(column))
        return bool(match and (match["hours"] or time_unit(match["unit"])))

    def decimal_mark(self, columns: Sequence[int]) -> str:
        """Return the decimal mark, "." or ",", of the first number in these columns that can be read one way only.

        If no number settles it, the mark is a point. But InputError is then raised for a number such as 1,250, and for
        one such as 1.250 in a file that is delimited by semicolons.
        """
        numeric_columns = [self.columns[column] for column in columns if self.is_numeric(column)]
        first_doubtful = None
        for row, cells in enumerate(zip(*numeric_columns, strict=True)):
            for cell in cells:
                if ("." not in cell and "," not in cell) or not NUMBER_START.match(cell):
                    continue
                marks: list[str] = re.findall("[.,]", cell)
                last_mark = marks[-1]
                if not _GROUPED[last_mark].fullmatch(cell):
                    return last_mark
                if len(marks) > 1:  # a mark that comes twice sets off thousands
                    return "," if last_mark == "." else "."
                if first_doubtful is None and (last_mark == "," or self.delimiter == ";"):
                    first_doubtful = (row, cell)
        if first_doubtful is not None:
            row, cell = first_doubtful
            self.fail(row, f'{cell} could have decimals or thousands; set observations.decimal to "." or ","')
        return "."

    def numbers(self, column: int, decimal: str) -> Floats:
        """Return the column's numbers, whose decimal mark is `decimal`. A missing one is NaN."""
        cells = self.columns[column]
        # NumPy reads plain numbers quickly. But it would also take 1_000, inf, and a point that is the wrong mark.
        text = "\n".join(cells)
        if "_" not in text and (decimal == "." or "." not in text):
            plain_cells = text.replace(decimal, ".").split("\n")
            with suppress(ValueError):
                values = np.array([cell or "nan" for cell in plain_cells], dtype=float)
                if not np.isinf(values).any():
                    return values
        return np.array([self._number(row, column, decimal) for row in range(len(cells))])

    def _number(self, row: int, column: int, decimal: str) -> float:
        """Read one cell, which may be a word for a missing value, or have its thousands set off."""
        cell = self.columns[column][row]
        lowered = cell.casefold()
        if lowered in MISSING_WORDS:
            return math.nan
        whole, decimal_mark, fraction = _with_plain_exponent(lowered).partition(decimal)
        for mark, grouped in _GROUPED.items():
            if mark not in whole or not grouped.fullmatch(whole):
                continue
            # Without decimals after it, a lone point may be the decimal mark of the other convention.
            is_doubtful = mark == "." and not decimal_mark and whole.count(mark) == 1
            if not is_doubtful:
                whole = whole.replace(mark, "")
        text = f"{whole}.{fraction}" if decimal_mark else whole
        if "." in whole or not _PLAIN_NUMBER.fullmatch(text) or not math.isfinite(float(text)):
            where = f"'{cell[:SHOWN_CHARACTERS]}' in the column '{self.header[column]}'"
            self.fail(row, f"{where} is not a finite number with the decimal mark '{decimal}'")
        return float(text)

    def dates(self, cells: Sequence[str]) -> Times:
        """Return the dates in `cells`, which has a text for each row. Each distinct text is read only once."""
        distinct = list(dict.fromkeys(cells))
        dates: list[datetime] = []
        for cell, text in zip(distinct, year_first(distinct), strict=True):
            try:
                date = parse_date(text)
            except ValueError:
                advice = "Write year-month-day, as 2024-01-31T06:00: other orders are ambiguous"
                reason = f"'{cell[:SHOWN_CHARACTERS]}' is no ISO date. {advice}" if cell else "the time is missing"
                self.fail(cells.index(cell), reason)
            if dates and (date.tzinfo is None) != (dates[0].tzinfo is None):
                self.fail(cells.index(cell), "some of the dates have a time zone; give one to all, or to none")
            dates.append(date)
        place_of = {cell: place for place, cell in enumerate(distinct)}
        return of_dates(dates, np.array([place_of[cell] for cell in cells]))

    def hours(self, column: int) -> Floats:
        """Return the column's durations in hours, from cells such as 24h, 06:00 or 1 days 06:00:00."""
        cells = self.columns[column]
        hours_of = {}
        for cell in dict.fromkeys(cells):
            try:
                hours_of[cell] = _parse_hours(cell)
            except ValueError:
                self.fail(cells.index(cell), f"'{cell[:SHOWN_CHARACTERS]}' is no duration such as 24h or 06:00")
        return np.array([hours_of[cell] for cell in cells])


def _with_plain_exponent(lowered: str) -> str:
    """Turn Fortran's 1.5d3 into 1.5e3."""
    return lowered.replace("d", "e")


def _parse_hours(cell: str) -> float:
    """Return a duration in hours, or raise ValueError if the cell is none."""
    match = _DURATION.fullmatch(cell.casefold())
    if not cell or not match:
        raise ValueError(cell)
    counted_hours = 0.0
    if match["count"]:
        unit = time_unit(match["unit"])
        if unit is None:
            raise ValueError(cell)
        counted_hours = float(match["count"]) * SECONDS[unit] / HOUR
    hours, minutes, seconds = (float(match[part] or 0) for part in ("hours", "minutes", "seconds"))
    return counted_hours + sum([hours, minutes / 60, seconds / HOUR])
