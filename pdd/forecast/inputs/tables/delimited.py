"""Delimited text as people and spreadsheets save it: its header, its numbers, its dates and its durations."""

import csv
import math
import re
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import NoReturn

import numpy as np

from pdd.forecast.inputs.names import SECONDS, time_unit
from pdd.forecast.inputs.times import Times, of_dates, parse_date, year_first
from solvers.arrays import Floats
from solvers.errors import InputError

_DELIMITERS = ("\t", ";", ",", "|", " ")
_HEADER_LINES = 200  # in which the header is looked for
_MISSING = {"", "na", "n/a", "#n/a", "<na>", "nan", "nat", "null", "none", "-", "--", "."}
_PLAIN = re.compile(r"[-+]?([0-9]+\.?[0-9]*|\.[0-9]+)(e[-+]?[0-9]+)?")
_NUMERIC = re.compile(r"[-+]?[.,]?[0-9]")
_DATED = re.compile(r"[0-9]+[-/.][0-9a-z]+[-/.][0-9]+|[0-9]{4}[-/][0-9]|[0-9]{8}t|.*[a-z]{3}.*[0-9]{4}", re.IGNORECASE)
_DURATION = re.compile(r"(?:\+?([0-9.]+) ?([a-z]+),? ?)?(?:\+?([0-9]+):([0-9]{2})(?::([0-9.]+))?)?")
_BRACKETS = re.compile(r"\s*[(\[](.*)[)\]]$")
_LOOKALIKES = str.maketrans(
    {"\N{MINUS SIGN}": "-", "\N{EN DASH}": "-", "\N{NO-BREAK SPACE}": " ", "\N{NARROW NO-BREAK SPACE}": " "}
)


def _grouped(mark: str) -> re.Pattern[str]:
    """A whole part whose thousands `mark` sets off."""
    return re.compile(rf"[-+]?[1-9][0-9]{{0,2}}({re.escape(mark)}[0-9]{{3}})+")


@dataclass(frozen=True)
class TextTable:
    """`header` is in lower case. The `units` stood in brackets there, or in a row below. `columns` hold the cells, and
    `lines` the rows' numbers in the file."""

    name: str
    delimiter: str
    header: list[str]
    units: list[str]
    columns: list[Sequence[str]]
    lines: list[int]

    def fail(self, row: int, reason: str) -> NoReturn:
        raise InputError(self.name, f"line {self.lines[row]}: {reason}")

    def first(self, column: int) -> str:
        """The first cell that is not missing, if any."""
        return next((cell for cell in self.columns[column] if cell.casefold() not in _MISSING), "")

    def is_numeric(self, column: int) -> bool:
        """Whether any cell starts like a number, and the first is no date."""
        return not self.is_dated(column) and any(map(_NUMERIC.match, self.columns[column]))

    def is_dated(self, column: int) -> bool:
        cell = self.first(column).casefold()
        return (
            bool(_DATED.match(cell))
            and not _PLAIN.fullmatch(cell.replace("d", "e"))
            and not _grouped(".").fullmatch(cell)
        )

    def decimal_mark(self, columns: Sequence[int], given: str | None) -> str:
        """Settled by the first number that can be read one way only."""
        if given is not None:
            return given
        doubtful, rows = None, zip(*(self.columns[k] for k in columns if self.is_numeric(k)), strict=True)
        for number, cell in ((k, cell) for k, row in enumerate(rows) for cell in row if "." in cell or "," in cell):
            marks = re.findall("[.,]", cell)
            if not _NUMERIC.match(cell):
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
        cells = self.columns[column]
        text = "\n".join(cells)
        if "_" not in text and (decimal == "." or "." not in text):
            with suppress(ValueError):
                values = np.array([each or "nan" for each in text.replace(decimal, ".").split("\n")], dtype=float)
                if not np.isinf(values).any():
                    return values
        groupings = [(_grouped(mark), mark) for mark in ".,' " if mark != decimal]
        return np.array([self._number(row, column, decimal, groupings) for row in range(len(cells))])

    def _number(self, row: int, column: int, decimal: str, groupings: list[tuple[re.Pattern[str], str]]) -> float:
        cell = self.columns[column][row]
        if cell.casefold() in _MISSING:
            return math.nan
        whole, point, rest = cell.casefold().replace("d", "e").partition(decimal)
        for pattern, mark in groupings:
            # Without decimals after it, a lone point or comma may be a decimal mark of the other convention.
            if mark in whole and pattern.fullmatch(whole) and (point or mark != "." or whole.count(mark) > 1):
                whole = whole.replace(mark, "")
        text = whole + "." * bool(point) + rest
        if "." in whole or not _PLAIN.fullmatch(text) or not math.isfinite(float(text)):
            where = f"'{cell[:40]}' in the column '{self.header[column]}'"
            self.fail(row, f"{where} is not a finite number with the decimal mark '{decimal}'")
        return float(text)

    def dates(self, cells: Sequence[str]) -> Times:
        """From a text for each row."""
        codes: dict[str, int] = {}
        places, dates = np.array([codes.setdefault(cell, len(codes)) for cell in cells]), []
        for cell, text in zip(codes, year_first(list(codes)), strict=True):
            try:
                dates.append(parse_date(text))
            except ValueError:
                advice = "Write year-month-day, as 2024-01-31T06:00: other orders are ambiguous"
                self.fail(
                    cells.index(cell), f"'{cell[:40]}' is no ISO date. {advice}" if cell else "the time is missing"
                )
            if (dates[-1].tzinfo is None) != (dates[0].tzinfo is None):
                self.fail(cells.index(cell), "some of the dates have a time zone; give one to all, or to none")
        return of_dates(dates, places)

    def is_duration(self, column: int) -> bool:
        found = _DURATION.fullmatch(self.first(column).casefold())
        return bool(found and (found[3] or time_unit(found[2])))

    def hours(self, column: int) -> Floats:
        """From durations such as 24h, 06:00 or 1 days 06:00:00."""
        cells, known = self.columns[column], dict[str, float]()
        for cell in dict.fromkeys(cells):
            with suppress(ValueError, KeyError):
                if cell and (found := _DURATION.fullmatch(cell.casefold())):
                    seconds = float(found[1]) * SECONDS[str(time_unit(found[2]))] if found[1] else 0
                    known[cell] = seconds / 3600 + sum(
                        float(each or 0) / 60**k for k, each in enumerate(found.groups()[2:])
                    )
            if cell not in known:
                self.fail(cells.index(cell), f"'{cell[:40]}' is no duration such as 24h or 06:00")
        return np.array([known[cell] for cell in cells])


def column_name(cell: str) -> str:
    return _BRACKETS.sub("", cell.lstrip("# ")).casefold()


def _split(line: str, delimiter: str) -> list[str]:
    if '"' not in line:
        return line.split() if delimiter == " " else [cell.strip() for cell in line.split(delimiter)]
    row = next(csv.reader([line.strip() if delimiter == " " else line], delimiter=delimiter, skipinitialspace=True))
    return [cell.strip() for cell in row]


def read_table(name: str, text: str, is_header: Callable[[list[str]], bool], wanted: str) -> TextTable:
    """The header is the first row, under any delimiter, that `is_header` and has numbers below it, or failing that
    the first that `is_header`. `wanted` describes it, for the error."""
    lines = (text if text.isascii() else text.translate(_LOOKALIKES)).rstrip("\x1a\0").split("\n")
    try:
        found = [
            (number, delimiter)
            for number, line in enumerate(lines[:_HEADER_LINES])
            for delimiter in _DELIMITERS
            if is_header(
                [column_name(cell) for cell in _split(line.lstrip("# ") if delimiter == " " else line, delimiter)]
            )
        ]
        # A title may hold the same words, and so may a line such as "Date,2024-01-31".
        above_numbers = [each for each in found if _has_numbers_below(lines, *each, {k for k, _ in found})]
        for number, delimiter in above_numbers or [each for each in found if each[1] != " "]:
            return _table(name, delimiter, lines, number)
    except csv.Error as error:
        raise InputError(name, f"is not delimited text ({error})") from None
    raise InputError(name, f"has no header row that names {wanted}")


def _has_numbers_below(lines: list[str], number: int, delimiter: str, headers: set[int]) -> bool:
    """In the next row, or in the one after a row of units."""
    rows = ((k, _split(lines[k], delimiter)) for k in range(number + 1, len(lines)) if not lines[k].startswith("#"))
    for _, (k, row) in zip(range(2), (each for each in rows if any(each[1])), strict=False):
        if k in headers:
            return False
        if sum(map(bool, map(_NUMERIC.match, row))) >= 1 and len(row) > 1:
            return True
    return False


def _table(name: str, delimiter: str, lines: list[str], number: int) -> TextTable:
    cells = _split(lines[number].lstrip("# ") if delimiter == " " else lines[number], delimiter)
    while not cells[-1]:
        cells.pop()
    header, width = list(map(column_name, cells)), len(cells)
    units = [found[1] if (found := _BRACKETS.search(cell)) else "" for cell in cells]
    rows, numbers = list[list[str]](), list[int]()
    for place, line in enumerate(lines[number + 1 :], number + 2):
        row = _split(line, delimiter)
        if not any(row) or (row[0].startswith("#") and row[0].casefold() not in _MISSING):
            continue
        if row[0] == cells[0] and row[:width] == cells:
            continue
        if any(row[width:]):
            advice = "If it has decimal commas, save it with semicolons"
            raise InputError(name, f"line {place}: has {len(row)} cells under {width} names. {advice}")
        if len(row) < width and delimiter == " " and width > 2:
            raise InputError(
                name, f"line {place}: has {len(row)} cells under {width} names; write NaN for a missing one"
            )
        row = row[:width] + [""] * (width - len(row))
        if not rows and not any(_NUMERIC.match(cell) and cell != "1" for cell in row) and row.count("1") < width / 2:
            units = [cell.strip("()[]-") or unit for cell, unit in zip(row, units, strict=True)]
            continue
        rows.append(row)
        numbers.append(place)
    if not rows:
        raise InputError(name, "has no rows of numbers under its header")
    return TextTable(name, delimiter, header, units, list(zip(*rows, strict=True)), numbers)
