"""Which columns of a table are members. They are recognised by their names, or failing that by their values."""

import fnmatch
import re
from collections import defaultdict
from collections.abc import Callable, Sequence

import numpy as np

from pdd.forecast.inputs.names import Meaning, is_control, role_of
from pdd.forecast.inputs.variables import listed
from solvers.arrays import Floats
from solvers.errors import InputError

_ADVICE = 'name the members with forecast.member_columns, as ["a", "b"] or "ens*"'
_QUANTILES = re.compile(r"(.*[\W_])?(q|p|pct|quantile|percentile)[\W_]?#(\.#)?|#(\.#)?(%|th)")
_OFFSET, _SCATTER = 2.0, 3.0  # how far a member may stand from the rest, in deviations; and the ratio of two deviations
_FEWEST_ROWS = 8


def named_members(names: Sequence[str], patterns: Sequence[str], source: str) -> list[int]:
    """A pattern leaves out the columns that are known to be something else."""
    found: set[int] = set()
    for pattern in (each.casefold() for each in patterns):
        fitting = [k for k, name in enumerate(names) if name == pattern]
        fitting = fitting or [
            k for k, name in enumerate(names) if fnmatch.fnmatchcase(name, pattern) and not role_of(name)
        ]
        if not fitting:
            raise InputError("forecast.member_columns", f"{source} has no column '{pattern}', only {listed(names)}")
        found.update(fitting)
    return sorted(found)


def recognise(
    names: dict[int, str], values: Callable[[int], Floats], variable: str | None, source: str
) -> tuple[list[int], bool]:
    """Among the numeric columns of no known role: the members, and whether only their values tell that they are."""
    if hierarchy := [k for k, name in names.items() if re.match(r"(fine|coarse)_\d+", name)]:
        return hierarchy, False
    if variable:
        word = re.compile(rf"(?<![^\W_]){re.escape(variable.casefold())}(?![^\W_])")
        names = {k: name for k, name in names.items() if word.search(name)} or names
    families = defaultdict(list)
    for k, name in names.items():
        families[re.sub(r"\d+|(?<![^\W_])[a-z]$", "#", name)].append(k)
    counted = {stem: columns for stem, columns in families.items() if len(columns) > 1 and "#" in stem}
    for stem, columns in list(counted.items()):
        if _QUANTILES.fullmatch(stem) and not _consecutive([names[k] for k in columns]):
            if len(columns) > len(names) - 2:
                shown = listed([names[k] for k in columns], 3)
                raise InputError(source, f"{shown} look like quantiles, which are not scored; if not, {_ADVICE}")
            del counted[stem]
            names = {k: name for k, name in names.items() if k not in columns}
    if len(names) < 2:
        raise InputError(source, f"has no two columns that could be members; if it has, {_ADVICE}")
    stem, family = max(counted.items(), key=lambda each: len(each[1]), default=("", []))
    others = [name for k, name in names.items() if k not in family and not is_control(name)]
    if family and others and any(each.isdecimal() for k in family for each in names[k]):
        several = ", or choose a quantity with forecast.variable" * (len(counted) > 1)
        shown = listed([names[k] for k in family], 3)
        raise InputError(source, f"{shown} look like members, but what of {listed(others)}? To say, {_ADVICE}{several}")
    if (role := role_of(stem.replace("#", "")) if stem.strip("#") else None) in (
        Meaning.LEAD,
        Meaning.STATION,
        Meaning.OTHER,
    ):
        shown, meant = (
            listed([names[k] for k in family], 3),
            "no members" if role == Meaning.OTHER else f"a {role} each",
        )
        raise InputError(source, f"{shown} look like {meant}; if they are members, {_ADVICE}")
    sure = bool(family) and not others and (role == Meaning.MEMBER or _consecutive([names[k] for k in family]))
    if not sure and (odd := _unlike(np.column_stack([values(k) for k in names]))) is not None:
        shown = f"neither the names {listed(list(names.values()))} nor the values of '{list(names.values())[odd]}'"
        raise InputError(source, f"{shown} are like those of members; {_ADVICE}")
    return list(names), not sure


def _consecutive(names: Sequence[str]) -> bool:
    """Whether they differ in one number, which counts up with few gaps."""
    numbers = np.array([[int(each[:15]) for each in re.findall(r"\d+", name)] or [0] for name in names], dtype=object)
    if numbers.ndim != 2:
        return False
    ranges = numbers.max(axis=0) - numbers.min(axis=0)
    return bool(np.count_nonzero(ranges) == 1 and ranges.max() < 2 * len(names))


def _unlike(columns: Floats) -> int | None:
    """The column that differs most from the others, in its mean or its scatter, if that is more than members do."""
    columns = columns[np.isfinite(columns).all(axis=1)]
    if len(columns) < _FEWEST_ROWS:
        return None
    departures = columns - columns.mean(axis=1, keepdims=True)
    offsets, scatters = departures.mean(axis=0), departures.std(axis=0)
    usual = max(float(np.median(scatters)), 1e-300)
    with np.errstate(divide="ignore"):
        oddness = np.maximum(np.abs(offsets) / usual / _OFFSET, np.abs(np.log(scatters / usual)) / np.log(_SCATTER))
    oddness[columns.std(axis=0) < 1e-9 * columns.std(axis=0).max()] = np.inf
    return int(oddness.argmax()) if oddness.max() > 1 else None
