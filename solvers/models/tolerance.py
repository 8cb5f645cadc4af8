"""The error that a user allows each expectation."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from solvers import checks
from solvers.arrays import Floats
from solvers.errors import InputError


@dataclass(frozen=True)
class Tolerance:
    """Each part is None, one number, or a list with one for each quantity. The looser part holds.

    Some quantities, by their numbers, may have their `own` in place of both.
    """

    absolute: Any = None
    relative: Any = None
    own: Mapping[int, float] = field(default_factory=dict)

    def __post_init__(self) -> None:
        for key, given in self._parts.items():
            for each in given if checks.is_list(given) and len(given) else [given]:
                checks.positive(key, each)
                if key == "relative_tolerance" and each >= 1:
                    raise InputError(key, f"is a fraction, so write 0.01 for 1%; got {each!r}")

    @property
    def _parts(self) -> dict[str, Any]:
        parts = {"tolerance": self.absolute, "relative_tolerance": self.relative}
        return {key: each for key, each in parts.items() if each is not None}

    def __bool__(self) -> bool:
        return bool(self._parts or self.own)

    def __str__(self) -> str:
        shown = {key: [f"{each:g}" for each in np.atleast_1d(given)] for key, given in self._parts.items()}
        return " or ".join(f"{key.replace('_', ' ')} {', '.join(each[:6])}" for key, each in shown.items())

    def of(self, sizes: Floats, times: int = 1, reported: int | None = None) -> Floats:
        """For quantities of these sizes. A list is repeated at each of the `times`, unless it covers them all.

        Quantities after the `reported` ones make up a field. They take the loosest entry, relative to the largest.
        """
        count = len(sizes) if reported is None else reported
        sizes = np.append(sizes[:count], np.full(len(sizes) - count, sizes[count:].max(initial=0)))
        allowed = np.zeros(len(sizes))
        for key, given in self._parts.items():
            values = np.array(given, dtype=float).ravel()
            if len(values) not in (1, count, count // times):
                raise InputError(
                    key, f"has {len(values)} entries; give one, or {count // times}: one for each quantity"
                )
            values = np.append(np.resize(values, count), np.full(len(sizes) - count, values.max()))
            allowed = np.maximum(allowed, values if key == "tolerance" else values * sizes)
        if not self._parts and 0 < len(self.own) < count:
            raise InputError("tolerance", "is missing; give one for the probes and the outputs that have none")
        allowed[list(self.own)] = list(self.own.values())
        return allowed
