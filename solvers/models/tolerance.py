"""The error that a user allows each expectation."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from solvers import checks
from solvers.arrays import Floats
from solvers.errors import InputError

_MOST_SHOWN = 6  # entries of a list, so that a line of progress stays one line


@dataclass(frozen=True)
class Tolerance:
    """The root-mean-square errors that are allowed. It is false if none is given.

    Attributes:
        absolute: None, one number for all quantities, or a list with one for each.
        relative: The same, as fractions of the quantities' sizes. If both are given, the looser one holds.
        own: Absolute tolerances that replace both for some quantities, by the quantities' numbers.
    """

    absolute: Any = None
    relative: Any = None
    own: Mapping[int, float] = field(default_factory=dict)

    def __post_init__(self) -> None:
        for key, given in self._given.items():
            entries = given if checks.is_list(given) and len(given) else [given]
            for entry in entries:
                checks.positive(key, entry)
                if key == "relative_tolerance" and entry >= 1:
                    raise InputError(key, f"is a fraction, so write 0.01 for 1%; got {entry!r}")

    @property
    def _given(self) -> dict[str, Any]:
        """The absolute and the relative tolerance by their keys in a case, if they are given."""
        parts = {"tolerance": self.absolute, "relative_tolerance": self.relative}
        return {key: part for key, part in parts.items() if part is not None}

    def __bool__(self) -> bool:
        return bool(self._given or self.own)

    def __str__(self) -> str:
        phrases = []
        for key, given in self._given.items():
            entries = ", ".join(f"{entry:g}" for entry in np.atleast_1d(given)[:_MOST_SHOWN])
            phrases.append(f"{key.replace('_', ' ')} {entries}")
        return " or ".join(phrases)

    def of(self, sizes: Floats, times: int = 1, reported: int | None = None) -> Floats:
        """Return the absolute error that each quantity is allowed.

        Args:
            sizes: The magnitude of each quantity, which a relative tolerance multiplies.
            times: The quantities are the same ones at so many times. A list that covers one time serves them all.
            reported: Only so many of the first quantities are the user's; None means all. The rest are the values of
                one field. They take the loosest entry of a list, and the size of the field is its largest value.
        """
        count = len(sizes) if reported is None else reported
        field_sizes = sizes[count:]
        sizes = np.append(sizes[:count], np.full(len(field_sizes), field_sizes.max(initial=0)))
        allowed = np.zeros(len(sizes))
        for key, given in self._given.items():
            entries = np.array(given, dtype=float).ravel()
            if len(entries) not in (1, count, count // times):
                reason = f"has {len(entries)} entries; give one, or {count // times}: one for each quantity"
                raise InputError(key, reason)
            limits = np.append(np.resize(entries, count), np.full(len(field_sizes), entries.max()))
            if key == "relative_tolerance":
                limits = limits * sizes
            allowed = np.maximum(allowed, limits)
        if not self._given and 0 < len(self.own) < count:
            raise InputError("tolerance", "is missing; give one for the probes and the outputs that have none")
        for quantity, limit in self.own.items():
            allowed[quantity] = limit
        return allowed
