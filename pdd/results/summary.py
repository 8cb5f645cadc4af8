"""What a run found and what it cost: the contents of summary.json. docs/results.md describes the keys."""

import dataclasses
import json
import math
from dataclasses import dataclass, field
from typing import Any

from solvers.errors import InputError

FORMAT = 5  # the version of summary.json, result.h5 and the checkpoints


def require_known_format(version: int, file_name: str) -> None:
    """Refuse a file that a later release wrote."""
    if version > FORMAT:
        raise InputError(file_name, f"has format {version}, and this release reads up to {FORMAT}; upgrade pdd")


@dataclass(frozen=True)
class Summary:
    """The answer of a run, its error and its cost.

    Attributes:
        kind: The kind of problem, as a case file names it.
        converged: Whether every tolerance was met.
        estimate: The solution at each probe, or the mean or other statistic of each quantity.
        error: The estimated error, in the terms of the tolerance. It is infinite if there is no bound.
        steps: The number of all path steps, those of pilot runs included.
        seconds: The times that `Stopwatch.read` gives.
        cause: Why the tolerance was missed, if it was.
        details: The keys that only some kinds of problem have.
    """

    kind: str
    ranks: int
    converged: bool
    estimate: list[float]
    error: float
    tolerance: float | None
    seed: int
    steps: int
    seconds: dict[str, float]
    cause: str | None = None
    details: dict[str, Any] = field(default_factory=dict)

    def to_dict(self) -> dict[str, Any]:
        """Return a flat copy, in which the details stand beside the common keys."""
        common = dataclasses.asdict(self)
        details = common.pop("details")
        return {"format": FORMAT, **common, **details}

    def to_json(self) -> str:
        """Return the text of summary.json, with null for every infinity and NaN."""
        return json.dumps(_with_nulls(self.to_dict()), indent=2, allow_nan=False) + "\n"

    @classmethod
    def from_json(cls, text: str) -> "Summary":
        """Read the text of summary.json. A null `error` becomes infinite again; any other null stays None."""
        details = json.loads(text)
        del details["format"]
        common_keys = [entry.name for entry in dataclasses.fields(cls) if entry.name != "details"]
        common = {key: details.pop(key) for key in common_keys}
        if common["error"] is None:
            common["error"] = math.inf
        return cls(**common, details=details)


def _with_nulls(value: Any) -> Any:
    """Replace every infinity and NaN within a value by None, since JSON has neither."""
    if isinstance(value, dict):
        return {key: _with_nulls(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_with_nulls(item) for item in value]
    if isinstance(value, float) and not math.isfinite(value):
        return None
    return value
