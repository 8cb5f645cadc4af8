"""From the name of a case, and overrides, to its table of keys."""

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

_FILE_KEYS = (("domain", "mesh"), ("model", "sampler"), ("observations", "file"))
MAX_BYTES = 16 * 2**20
_LOOKALIKES = {
    "\N{MINUS SIGN}\N{EN DASH}": "a typographic minus; type a plain -",
    "\N{LEFT DOUBLE QUOTATION MARK}\N{RIGHT DOUBLE QUOTATION MARK}": 'curly quotes; type plain " ones',
    "\N{LEFT SINGLE QUOTATION MARK}\N{RIGHT SINGLE QUOTATION MARK}": 'curly quotes; type plain " ones',
    "\N{NO-BREAK SPACE}": "a no-break space; type a plain one",
}


@dataclass(frozen=True)
class Case:
    """`folder` is where the paths in `table` start from."""

    name: str
    folder: Path
    table: dict[str, Any]

    @cached_property
    def record(self) -> dict[str, Any]:
        """The table, with digests of the files that it names: with other contents, it would be another case."""
        named = (
            self.table.get(table, {}).get(key) for table, key in _FILE_KEYS if isinstance(self.table.get(table), dict)
        )
        return self.table | digests(
            self.folder, [re.sub(r":\w+$", "", each) for each in named if isinstance(each, str)]
        )


def digests(folder: Path, names: Sequence[str]) -> dict[str, Any]:
    found = {}
    for name in names:
        with suppress(OSError), (folder / name).open("rb") as file:
            found[name] = hashlib.file_digest(file, "sha256").hexdigest()
    return {"contents of": found} if found else {}


def read_case(source: str | os.PathLike[str], overrides: Mapping[str, Any]) -> Case:
    """`source` is a file or, failing that, the name of a bundled example."""
    path = Path(source)
    if not os.path.isfile(path) and str(source) in examples.names():
        path = examples.path(str(source))
    data = _read(path)
    table = _parse(decode(data, str(source), fallback="cp1252"), str(source))
    if not str(table).isascii():  # a guess at the code page is harmless in comments only
        decode(data, str(source))
    for key, value in overrides.items():
        assign(table, key, value)
    case = Case(path.stem, path.absolute().parent, table)
    _ = case.record  # here, so that only the rank that reads the case hashes its files
    return case


def parse_override(text: str) -> tuple[str, Any]:
    """KEY=VALUE from the command line. A value that is not TOML is taken as text, so it needs no quotes."""
    key, equals, value = text.partition("=")
    if not equals or not key.strip():
        raise InputError("--set", f"expected KEY=VALUE, such as tolerance=1e-4; got {text!r}")
    try:
        (parsed,) = tomllib.loads(f"value = {value}").values()
    except (ValueError, RecursionError):
        parsed = value.strip()
    return key.strip(), parsed


def _read(path: Path) -> bytes:
    try:
        with path.open("rb") as file:
            data = file.read(MAX_BYTES + 1)
    except FileNotFoundError:
        hint = suggest(path.stem, examples.names(), "`pdd examples` lists those", "the example '{}'")
        raise InputError(str(path), f"no such file or bundled example; {hint}") from None
    except OSError as error:
        raise InputError(str(path), f"cannot be read ({error.strerror}); give a case file") from None
    if len(data) > MAX_BYTES:
        raise InputError(str(path), f"is over {MAX_BYTES // 2**20} MB, so it is no case file")
    return data


def _parse(text: str, name: str) -> dict[str, Any]:
    try:
        return tomllib.loads(text)
    except RecursionError:
        raise InputError(name, "its brackets are nested too deeply") from None
    except ValueError as error:
        reason = f"is not valid TOML: {error}"
        if place := re.search(r"at line (\d+), column (\d+)", str(error)):
            line, column = text.split("\n")[int(place[1]) - 1], int(place[2]) - 1
            start = max(0, column - 80)
            excerpt = "".join(each if each.isprintable() else " " for each in line[start : column + 40])
            reason += f"{_hint(line, str(error))}\n    {excerpt}\n    {' ' * (column - start)}^"
        raise InputError(name, reason) from None


def _hint(line: str, complaint: str) -> str:
    for characters, advice in _LOOKALIKES.items():
        if set(characters) & set(line):
            return f". The line has {advice}"
    if re.search(r"=\s*-?\d+,\d", line):
        return ". Write decimals with a point"
    if re.search(r"[=\[,]\s*-?(\.\d|\d+\.(?!\d))", line):
        return ". A number needs a digit on each side of its point, as in 0.5"
    if "=" in line and ("Invalid value" in complaint or "Expected newline" in complaint or "Unclosed" in complaint):
        return '. Text and expressions go in quotes, as in f = "sin(x)"'
    return ""


def assign(table: dict[str, Any], key: str, value: Any) -> None:
    """Entries of a list are numbered from 0, as boundary.0.dirichlet or boundary[0].dirichlet."""
    parts = re.sub(r"\[(\d+)\]", r".\1", key).split(".")
    place: Any = table
    for depth, part in enumerate(parts):
        step: Any = part
        above = ".".join(parts[:depth])
        if isinstance(place, list):
            if not part.isdecimal() or int(part) >= len(place):
                raise InputError(key, f"{above} is a list of {len(place)}; number its entries from 0, as in {above}.0")
            step = int(part)
        elif not isinstance(place, dict):
            raise InputError(key, f"{above} is a value, not a table; set {above} itself")
        if depth == len(parts) - 1:
            place[step] = value
        else:
            place = place.setdefault(step, {}) if isinstance(place, dict) else place[step]
