"""What a solver hands over."""

from dataclasses import dataclass, field

from pdd.results.solution import Solution
from pdd.results.summary import Summary
from solvers.arrays import Floats


@dataclass(frozen=True)
class Findings:
    """`arrays` are too large for the summary, and go to result.h5 alone."""

    summary: Summary
    solution: Solution | None = None
    arrays: dict[str, Floats] = field(default_factory=dict)
