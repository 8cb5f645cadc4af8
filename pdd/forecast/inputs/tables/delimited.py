"""Splitting delimited text into a table: finding its delimiter, its header below any preamble, its units and its rows.

The header is the line that names the columns. A place is the index of a line, from 0; messages count lines from 1.
"""

import csv
import re
from collections.abc import Callable, Iterator
from itertools import islice
from typing import NamedTuple

from pdd.forecast.inputs.tables.cells import MISSING_WORDS, NUMBER_START, TextTable
from solvers.errors import InputError

# This delimiter stands for any run of white space.
_SPACES = " "
# The delimiters, in the order in which they are tried on a line.
_DELIMITERS = ("\t", ";", ",", "|", _SPACES)
# The header is looked for in this many lines. It is a round number, meant to exceed any preamble.
_HEADER_LINES = 200
# The characters with which old programs end or pad a file.
_END_OF_FILE = "\x1a\0"
_UNIT_IN_BRACKETS = re.compile(r"\s*[(\[](?P<unit>.*)[)\]]$")
_LOOKALIKES = str.maketrans(
    {"\N{MINUS SIGN}": "-", "\N{EN DASH}": "-", "\N{NO-BREAK SPACE}": " ", "\N{NARROW NO-BREAK SPACE}": " "}
)


class _Header(NamedTuple):
    """A line that could be the header: its `place` among the lines, from 0, and the `delimiter` that splits it so."""

    place: int
    delimiter: str


def column_name(cell: str) -> str:
    """Return the name in a header's cell: in lower case, without a leading "#" or a unit in brackets."""
    return _UNIT_IN_BRACKETS.sub("", cell.lstrip("# ")).casefold()


def read_table(name: str, text: str, is_header: Callable[[list[str]], bool], wanted: str) -> TextTable:
    """Return the table in the `text` of the file `name`.

    Args:
        is_header: A function that says whether a line with these column names could be the header.
        wanted: Words for the columns that it looks for, for the message if there is no such line.
    """
    if not text.isascii():
        text = text.translate(_LOOKALIKES)
    lines = text.rstrip(_END_OF_FILE).split("\n")
    try:
        header = _find_header(lines, is_header)
        if header is None:
            raise InputError(name, f"has no header row that names {wanted}")
        return _table_under(header, lines, name)
    except csv.Error as error:
        raise InputError(name, f"is not delimited text ({error})") from None


def _split(line: str, delimiter: str) -> list[str]:
    """Return the line's cells, without their quotes or the spaces around them."""
    if '"' in line:
        if delimiter == _SPACES:
            line = line.strip()
        cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
    elif delimiter == _SPACES:
        return line.split()
    else:
        cells = line.split(delimiter)
    return [cell.strip() for cell in cells]


def _split_header(line: str, delimiter: str) -> list[str]:
    if delimiter == _SPACES:
        line = line.lstrip("# ")  # or the mark of a comment would be a cell of its own
    return _split(line, delimiter)


def _find_header(lines: list[str], is_header: Callable[[list[str]], bool]) -> _Header | None:
    """Return the first line that `is_header` under some delimiter, and has numbers below it.

    A preamble may hold the same words as a header, as in the line "Date,2024-01-31". If no line has numbers
    below it, return the first that `is_header` under a delimiter other than spaces, or else None.

    `is_header` takes a line's column names, and says whether they could be the header's.
    """
    candidates = []
    for place, line in enumerate(lines[:_HEADER_LINES]):
        for delimiter in _DELIMITERS:
            if is_header([column_name(cell) for cell in _split_header(line, delimiter)]):
                candidates.append(_Header(place, delimiter))
    candidate_places = {header.place for header in candidates}
    above_numbers = [header for header in candidates if _has_numbers_below(header, lines, candidate_places)]
    best = above_numbers or [header for header in candidates if header.delimiter != _SPACES]
    return best[0] if best else None


def _has_numbers_below(header: _Header, lines: list[str], candidate_places: set[int]) -> bool:
    """Return whether a row with a number follows, at once or after a row of units, and before another candidate."""

    def rows_below() -> Iterator[tuple[int, list[str]]]:
        for place in range(header.place + 1, len(lines)):
            if not lines[place].startswith("#"):
                row = _split(lines[place], header.delimiter)
                if any(row):
                    yield place, row

    for place, row in islice(rows_below(), 2):
        if place in candidate_places:
            return False
        if len(row) > 1 and any(map(NUMBER_START.match, row)):
            return True
    return False


def _table_under(header: _Header, lines: list[str], name: str) -> TextTable:
    """Return the table below the header, without its empty lines, its comments, and any repeats of the header."""
    delimiter = header.delimiter
    titles = _split_header(lines[header.place], delimiter)
    while not titles[-1]:
        titles.pop()
    width = len(titles)
    units = [_unit_in_title(title) for title in titles]

    rows: list[list[str]] = []
    line_numbers = []
    first_place = header.place + 1
    for line_number, line in enumerate(lines[first_place:], start=first_place + 1):
        row = _split(line, delimiter)
        if not any(row):
            continue
        is_comment = row[0].startswith("#") and row[0].casefold() not in MISSING_WORDS
        repeats_header = row[0] == titles[0] and row[:width] == titles
        if is_comment or repeats_header:
            continue
        if len(row) != width:
            row = _fitted(row, width, delimiter, name, line_number)
        if not rows and _is_row_of_units(row):
            units = [cell.strip("()[]-") or unit for cell, unit in zip(row, units, strict=True)]
            continue
        rows.append(row)
        line_numbers.append(line_number)
    if not rows:
        raise InputError(name, "has no rows of numbers under its header")
    return TextTable(
        name=name,
        delimiter=delimiter,
        header=[column_name(title) for title in titles],
        units=units,
        columns=list(zip(*rows, strict=True)),
        lines=line_numbers,
    )


def _unit_in_title(title: str) -> str:
    match = _UNIT_IN_BRACKETS.search(title)
    return match["unit"] if match else ""


def _fitted(row: list[str], width: int, delimiter: str, name: str, line_number: int) -> list[str]:
    """Return the row with `width` cells, by adding or dropping empty ones at its end. Refuse it if that is unsafe."""
    if any(row[width:]):
        advice = "If it has decimal commas, save it with semicolons"
        raise InputError(name, f"line {line_number}: has {len(row)} cells under {width} names. {advice}")
    # Between spaces an empty cell leaves no trace, so with more than a time and a value it could be any of them.
    if len(row) < width and delimiter == _SPACES and width > 2:
        advice = "write NaN for a missing one"
        raise InputError(name, f"line {line_number}: has {len(row)} cells under {width} names; {advice}")
    return row[:width] + [""] * (width - len(row))


def _is_row_of_units(row: list[str]) -> bool:
    """Return whether the row has no number. Fewer than half of its cells may be "1", the unit of a pure number."""
    has_number = any(NUMBER_START.match(cell) and cell != "1" for cell in row)
    return not has_number and row.count("1") < len(row) / 2
