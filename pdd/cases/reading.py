"""Reading a case file, or a bundled example, into its table of keys.

An *override* replaces the value of one key, which it names by a dotted path such as "equation.f".

A *case* is a problem with its tolerance and options, as a TOML file. Its *record* is its table of keys with a hash of
each file that it names, which tells whether two runs are of the same case.
"""

import hashlib
import os
import re
import tomllib
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

from pdd import examples
from pdd.text import decode
from solvers.errors import InputError, suggest

# The table and the key of each entry that may name another file.
_FILE_KEYS = (("domain", "mesh"), ("model", "sampler"), ("observations", "file"))
# A larger file is some other file, given by mistake.
_MAX_MEGABYTES = 16
# How many characters of a faulty line are shown before the fault, and from it on. Together they fit 120 columns.
_SHOWN_BEFORE = 80
_SHOWN_AFTER = 40
# Characters that come with text pasted from a document, and the advice for each.
_LOOKALIKES = {
    "\N{MINUS SIGN}\N{EN DASH}": "a typographic minus; type a plain -",
    "\N{LEFT DOUBLE QUOTATION MARK}\N{RIGHT DOUBLE QUOTATION MARK}": 'curly quotes; type plain " ones',
    "\N{LEFT SINGLE QUOTATION MARK}\N{RIGHT SINGLE QUOTATION MARK}": 'curly quotes; type plain " ones',
    "\N{NO-BREAK SPACE}": "a no-break space; type a plain one",
}


@dataclass(frozen=True)
class Case:
    """A case as it was read. Its `name` is the stem of its file, and the paths in its `table` start from `folder`."""

    name: str
    folder: Path
    table: dict[str, Any]

    @cached_property
    def record(self) -> dict[str, Any]:
        """The table, with digests of the files that it names. If those had other contents it would be another case."""
        file_names = []
        for table_name, key in _FILE_KEYS:
            table = self.table.get(table_name)
            if isinstance(table, dict) and isinstance(table.get(key), str):
                file_names.append(re.sub(r":\w+$", "", table[key]))  # a sampler is given as "file.py:function"
        return self.table | digests(self.folder, file_names)


def digests(folder: Path, names: Sequence[str]) -> dict[str, Any]:
    """Return the entry of a case's record that holds the SHA-256 digest of each of the files `names` in `folder`.

    A file that cannot be read is left out. With no file, the result is empty.
    """
    by_name = {}
    for name in names:
        with suppress(OSError), (folder / name).open("rb") as file:
            by_name[name] = hashlib.file_digest(file, "sha256").hexdigest()
    return {"contents of": by_name} if by_name else {}


def read_case(source: str | os.PathLike[str], overrides: Mapping[str, Any]) -> Case:
    """Read the file `source` or, if there is none, the bundled example of that name. Then apply the `overrides`."""
    name = str(source)
    path = Path(source)
    if not os.path.isfile(path) and name in examples.names():
        path = examples.path(name)
    data = _read_bytes(path)
    table = _parse_toml(decode(data, name, fallback="cp1252"), name)
    if not str(table).isascii():
        decode(data, name)  # this refuses a guess at the code page, which is harmless only in comments
    for key, value in overrides.items():
        assign(table, key, value)
    case = Case(path.stem, path.absolute().parent, table)
    _ = case.record  # cached here, so that only the rank that reads the case hashes its files
    return case


def parse_override(text: str) -> tuple[str, Any]:
    """Split KEY=VALUE from the command line. A value that is not TOML is taken as text, so it needs no quotes."""
    key, equals, value = text.partition("=")
    if not equals or not key.strip():
        raise InputError("--set", f"expected KEY=VALUE, such as tolerance=1e-4; got {text!r}")
    try:
        (parsed,) = tomllib.loads(f"value = {value}").values()
    except (ValueError, RecursionError):
        parsed = value.strip()
    return key.strip(), parsed


def assign(table: dict[str, Any], key: str, value: Any) -> None:
    """Set the dotted `key` in a `table`, and make any tables on the way to it that are missing.

    The entries of a list are numbered from 0, as in boundary.0.dirichlet or boundary[0].dirichlet.
    """
    *path, last = re.sub(r"\[(\d+)\]", r".\1", key).split(".")
    container: Any = table
    for depth, part in enumerate(path):
        index = _index_into(container, part, key, above=path[:depth])
        if isinstance(container, dict):
            container.setdefault(index, {})
        container = container[index]
    container[_index_into(container, last, key, above=path)] = value


def _index_into(container: Any, part: str, key: str, above: Sequence[str]) -> str | int:
    """Return one `part` of a dotted `key` as an index into the table or list that the parts `above` it lead to."""
    if isinstance(container, dict):
        return part
    name = ".".join(above)
    if not isinstance(container, list):
        raise InputError(key, f"{name} is a value, not a table; set {name} itself")
    if not part.isdecimal() or int(part) >= len(container):
        raise InputError(key, f"{name} is a list of {len(container)}; number its entries from 0, as in {name}.0")
    return int(part)


def _read_bytes(path: Path) -> bytes:
    most_bytes = _MAX_MEGABYTES * 2**20
    try:
        with path.open("rb") as file:
            data = file.read(most_bytes + 1)
    except FileNotFoundError:
        hint = suggest(path.stem, examples.names(), "`pdd examples` lists those", "the example '{}'")
        raise InputError(str(path), f"no such file or bundled example; {hint}") from None
    except OSError as error:
        raise InputError(str(path), f"cannot be read ({error.strerror}); give a case file") from None
    if len(data) > most_bytes:
        raise InputError(str(path), f"is over {_MAX_MEGABYTES} MB, so it is no case file")
    return data


def _parse_toml(text: str, file_name: str) -> dict[str, Any]:
    try:
        return tomllib.loads(text)
    except RecursionError:
        raise InputError(file_name, "its brackets are nested too deeply") from None
    except ValueError as error:
        complaint = str(error)
    reason = f"is not valid TOML: {complaint}"
    place = re.search(r"at line (\d+), column (\d+)", complaint)
    if place is not None:
        line_number, column_number = map(int, place.groups())
        line = text.split("\n")[line_number - 1]
        advice = _advice_on_syntax(line, complaint)
        if advice is not None:
            reason += f". {advice}"
        reason += _excerpt(line, column_number - 1)
    raise InputError(file_name, reason)


def _excerpt(line: str, column: int) -> str:
    """Return two more lines for a message: a `line` round its `column`, counted from 0, and a mark under that."""
    start = max(0, column - _SHOWN_BEFORE)
    shown = "".join(character if character.isprintable() else " " for character in line[start : column + _SHOWN_AFTER])
    return f"\n    {shown}\n    {' ' * (column - start)}^"


def _advice_on_syntax(line: str, complaint: str) -> str | None:
    """Say how to mend a `line` about which the TOML parser made this `complaint`, if it is a common slip."""
    for characters, advice in _LOOKALIKES.items():
        if set(characters) & set(line):
            return f"The line has {advice}"
    if re.search(r"=\s*-?\d+,\d", line):  # as in = 0,5
        return "Write decimals with a point"
    if re.search(r"[=\[,]\s*-?(\.\d|\d+\.(?!\d))", line):  # as in .5 or 5.
        return "A number needs a digit on each side of its point, as in 0.5"
    if "=" in line and any(words in complaint for words in ("Invalid value", "Expected newline", "Unclosed")):
        return 'Text and expressions go in quotes, as in f = "sin(x)"'
    return None
