"""Rank 0's record of a run: what the summary reports of it, and what a checkpoint needs to go on with it.

- A *round* is one iteration of the solve for the unknowns on the interfaces between the subdomains.
- A *step* is one step of one random walk, the unit of counted work.
"""

from dataclasses import dataclass, field
from typing import Any


@dataclass
class History:
    """The meshes and the rounds so far.

    Attributes:
        control: How the interface system is being solved: "residual", by walks, or "direct".
        reason: Why the control changed to "direct", if it has.
        rounds: One entry of the summary's `rounds` for each round on the user's problem.
        meshes: The number of meshes whose error has been estimated.
        excesses: For each mesh that was refined for the outputs alone, their largest error over its tolerance.
        unreported_steps: The steps of walks that no round has reported yet.
    """

    control: str
    reason: str | None = None
    rounds: list[dict[str, Any]] = field(default_factory=list)
    meshes: int = 0
    excesses: list[float] = field(default_factory=list)
    unreported_steps: int = 0

    @property
    def steps(self) -> int:
        """The steps of all the walks that rounds have used."""
        return sum(entry["steps"] for entry in self.rounds)

    def add_round(self, tolerance: float, error: float, variance: float) -> None:
        """Note a round on the present mesh. The first one after any walks reports their steps."""
        entry = {"tolerance": tolerance, "steps": self.unreported_steps, "variance": variance, "error": error}
        self.rounds.append(entry | {"mesh": self.meshes + 1})
        self.unreported_steps = 0
