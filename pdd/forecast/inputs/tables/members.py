"""Which columns of a table are the ensemble's members. They are recognised by their names, or else by their values.

A name's stem is the name with "#" for each number, and for a lone letter at its end: "ens#" for "ens01", and "run_#"
for "run_a". A family is two or more columns that share a stem with a "#" in it.

A role is what a known name, such as "time" or "obs", says that a column holds. A control is the unperturbed member.
`candidates` maps the number of each column that may be a member to its name.
"""

import fnmatch
import re
from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from pdd.forecast.inputs.names import Meaning, is_control, role_of
from pdd.forecast.inputs.variables import Variable, listed
from solvers.arrays import Floats
from solvers.errors import InputError

_ADVICE = 'name the members with forecast.member_columns, as ["a", "b"] or "ens*"'
# The start of the name of a multilevel hierarchy's sample, as in "fine_0_a".
_HIERARCHY_ARRAY = re.compile(r"(fine|coarse)_\d+")
# The parts of a name that its stem replaces.
_COUNTER = re.compile(r"\d+|(?<![^\W_])[a-z]$")
# The stems of names such as "q05", "t2m_p90" and "97.5%".
_QUANTILE_STEM = re.compile(r"(.*[\W_])?(q|p|pct|quantile|percentile)[\W_]?#(\.#)?|#(\.#)?(%|th)")


@dataclass(frozen=True)
class _Likeness:
    """How alike columns must be, to pass for members. The first four values were chosen by trial.

    A column's departures are its values less the mean of all the columns in the same row. Its scatter is their
    standard deviation. The usual scatter is the median of all the columns' scatters.

    Attributes:
        sparseness: The numbers in members' names span less than this many times their count.
        fewest_rows: With fewer complete rows, the values are not judged.
        offset: A member's mean departure is at most this many times the usual scatter.
        scatter_ratio: A member's scatter is within this factor of the usual one.
        constant_share: A column is constant if its deviation is under this share of the largest column's.
        least_scatter: This stands in for a usual scatter of zero, so that one can divide by it.
        name_digits: Only so many digits of a number in a name are read, since Python refuses very long integers.
    """

    sparseness: int = 2
    fewest_rows: int = 8
    offset: float = 2.0
    scatter_ratio: float = 3.0
    constant_share: float = 1e-9
    least_scatter: float = 1e-300
    name_digits: int = 15


_LIKENESS = _Likeness()


class Members(NamedTuple):
    """The `columns` of the members. They are `guessed` if only their values suggest that they are members."""

    columns: list[int]
    guessed: bool


def named_members(names: Sequence[str], patterns: Sequence[str], source_name: str) -> list[int]:
    """Return the columns, of those with these `names`, that the user's `patterns` choose.

    A pattern that is a column's whole name chooses that column. Any other passes over the names with a known role.
    """
    chosen: set[int] = set()
    for pattern in map(str.casefold, patterns):
        columns = [column for column, name in enumerate(names) if name == pattern]
        if not columns:
            fitting = [column for column, name in enumerate(names) if fnmatch.fnmatchcase(name, pattern)]
            columns = [column for column in fitting if role_of(names[column]) is None]
        if not columns:
            raise InputError(
                "forecast.member_columns", f"{source_name} has no column '{pattern}', only {listed(names)}"
            )
        chosen.update(columns)
    return sorted(chosen)


def recognise(
    candidates: dict[int, str], values: Callable[[int], Floats], quantity: str | None, source_name: str
) -> Members:
    """Return the members among the `candidates`. Raise InputError if it is doubtful which they are.

    Args:
        candidates: The names of the numeric columns that have no known role, by the columns' numbers.
        values: A function that returns the numbers in a column.
        quantity: The user's key forecast.variable. If some names have this word in them, only those count.
    """
    hierarchy = [column for column, name in candidates.items() if _HIERARCHY_ARRAY.match(name)]
    if hierarchy:
        return Members(hierarchy, guessed=False)
    if quantity:
        as_whole_word = re.compile(rf"(?<![^\W_]){re.escape(quantity.casefold())}(?![^\W_])")
        candidates = {column: name for column, name in candidates.items() if as_whole_word.search(name)} or candidates
    candidates = _without_quantiles(candidates, source_name)
    if len(candidates) < 2:
        raise InputError(source_name, f"has no two columns that could be members; if it has, {_ADVICE}")

    columns = list(candidates)
    names = list(candidates.values())
    if _names_prove_members(candidates, source_name):
        return Members(columns, guessed=False)
    odd_one = _odd_column(np.column_stack([values(column) for column in columns]))
    if odd_one is not None:
        evidence = f"neither the names {listed(names)} nor the values of '{names[odd_one]}'"
        raise InputError(source_name, f"{evidence} are like those of members; {_ADVICE}")
    return Members(columns, guessed=True)


def _families(candidates: dict[int, str]) -> dict[str, dict[int, str]]:
    """Return each family among the `candidates`, by its stem. A family maps its columns' numbers to their names."""
    by_stem: dict[str, dict[int, str]] = defaultdict(dict)
    for column, name in candidates.items():
        by_stem[_COUNTER.sub("#", name)][column] = name
    return {stem: family for stem, family in by_stem.items() if len(family) > 1 and "#" in stem}


def _without_quantiles(candidates: dict[int, str], source_name: str) -> dict[int, str]:
    """Leave out families such as p10, p50, p90, but not p1, p2, p3. Refuse them if no two other columns remain."""
    for stem, family in _families(candidates).items():
        names = list(family.values())
        if not _QUANTILE_STEM.fullmatch(stem) or _count_up(names):
            continue
        candidates = {column: name for column, name in candidates.items() if column not in family}
        if len(candidates) < 2:
            shown = listed(names, most=3)
            raise InputError(source_name, f"{shown} look like quantiles, which are not scored; if not, {_ADVICE}")
    return candidates


def _names_prove_members(candidates: dict[int, str], source_name: str) -> bool:
    """Return whether the names alone show that all the `candidates` are members. Refuse names that speak against it.

    They show it if all but a control are of one family, whose numbers count up or whose stem is like "member#".
    """
    families = _families(candidates)
    if not families:
        return False
    stem = max(families, key=lambda stem: len(families[stem]))
    family = families[stem]
    names = list(family.values())
    shown = listed(names, most=3)

    others = [name for column, name in candidates.items() if column not in family and not is_control(name)]
    is_numbered = any(character.isdecimal() for character in "".join(names))
    if others and is_numbered:
        advice = _ADVICE
        if len(families) > 1:
            advice += ", or choose a quantity with forecast.variable"
        raise InputError(source_name, f"{shown} look like members, but what of {listed(others)}? To say, {advice}")

    bare_stem = stem.replace("#", "")
    role = role_of(bare_stem) if bare_stem else None
    if role in (Meaning.LEAD, Meaning.STATION, Meaning.OTHER):
        meaning = "no members" if role == Meaning.OTHER else f"a {role} each"
        raise InputError(source_name, f"{shown} look like {meaning}; if they are members, {_ADVICE}")
    return not others and (role == Meaning.MEMBER or _count_up(names))


def _count_up(names: Sequence[str]) -> bool:
    """Return whether the names differ in just one of their numbers, which counts up with few gaps."""
    numbers_by_name = []
    for name in names:
        numbers = [int(digits[: _LIKENESS.name_digits]) for digits in re.findall(r"\d+", name)]
        numbers_by_name.append(numbers or [0])
    if len(set(map(len, numbers_by_name))) > 1:
        return False
    spans = [max(numbers) - min(numbers) for numbers in zip(*numbers_by_name, strict=True)]
    varying_spans = [span for span in spans if span > 0]
    return len(varying_spans) == 1 and varying_spans[0] < _LIKENESS.sparseness * len(names)


def _odd_column(values: Floats) -> int | None:
    """Return the column of `values` (rows, columns) that is least like the rest, or None if all pass for members."""
    values = values[np.isfinite(values).all(axis=1)]
    if len(values) < _LIKENESS.fewest_rows:
        return None
    departures = values - values.mean(axis=1, keepdims=True)
    scatters = departures.std(axis=0)
    usual_scatter = max(float(np.median(scatters)), _LIKENESS.least_scatter)
    # Each oddness is 1 at the limit of what passes.
    with np.errstate(divide="ignore"):
        offset_oddness = np.abs(departures.mean(axis=0)) / usual_scatter / _LIKENESS.offset
        scatter_oddness = np.abs(np.log(scatters / usual_scatter)) / np.log(_LIKENESS.scatter_ratio)
    oddness = np.maximum(offset_oddness, scatter_oddness)
    deviations = values.std(axis=0)
    oddness[deviations < _LIKENESS.constant_share * deviations.max()] = np.inf
    return int(oddness.argmax()) if oddness.max() > 1 else None


def member_variables(members: Sequence[tuple[str, Floats]], ensemble_name: str, units: str) -> list[Variable]:
    """Stack the `members`, each a name and its values (rows,), into variables (rows, members).

    A member with a name such as "fine_0_a" goes to the hierarchy's variable "fine_0". The rest go to `ensemble_name`.
    """
    stacks = defaultdict(list)
    for name, values in members:
        hierarchy_array = _HIERARCHY_ARRAY.match(name)
        stacks[hierarchy_array[0] if hierarchy_array else ensemble_name].append(values)
    return [Variable.of(name, np.column_stack(stack), None, units=units) for name, stack in stacks.items()]
