"""What a run found and what it cost: the contents of summary.json."""

import dataclasses
import json
import math
from dataclasses import dataclass, field
from typing import Any

FORMAT = 4  # of summary.json and result.h5


@dataclass(frozen=True)
class Summary:
    """`cause` says why the tolerance was missed. `details` holds what only some kinds of problem have."""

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
        entries = dataclasses.asdict(self)
        details = entries.pop("details")
        return {"format": FORMAT, **entries, **details}

    def to_json(self) -> str:
        return json.dumps(_finite(self.to_dict()), indent=2, allow_nan=False) + "\n"

    @classmethod
    def from_json(cls, text: str) -> "Summary":
        details = json.loads(text)
        del details["format"]
        entries = {each.name: details.pop(each.name) for each in dataclasses.fields(cls) if each.name != "details"}
        entries["error"] = math.inf if entries["error"] is None else entries["error"]
        return cls(**entries, details=details)


def _finite(value: Any) -> Any:
    """JSON has no infinity; an error without bound is written as null."""
    if isinstance(value, dict):
        return {key: _finite(each) for key, each in value.items()}
    if isinstance(value, list | tuple):
        return [_finite(each) for each in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
