"""What a solver hands over."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

from pdd.results.files.vtu import Cells, on_grid
from pdd.results.summary import Summary
from solvers.arrays import Floats

if TYPE_CHECKING:
    from pdd.results.solid import SolidSolution
    from pdd.results.solution import Solution


@dataclass(frozen=True)
class ResultData:
    """`arrays` are too large for the summary, and go to result.h5 alone."""

    summary: Summary
    solution: "Solution | SolidSolution | None" = None
    arrays: dict[str, Floats] = field(default_factory=dict)

    def all_arrays(self) -> dict[str, Floats]:
        """With those that are kept with the solution's pieces."""
        return self.arrays | (self.solution.pieces.arrays() if self.solution else {})

    def surfaces(self) -> Iterator[Cells] | None:
        """The fields, if there are any."""
        if self.solution is not None:
            return self.solution.surfaces()
        if "deviation" in self.arrays:
            fields = {name: self.arrays[name] for name in ("mean", "deviation")}
            return iter([Cells(self.arrays["points"], self.arrays["triangles"], fields)])
        if "variance" not in self.arrays:
            return None
        fields = {name: self.arrays[name] for name in ("mean", "variance")}
        return iter([on_grid(self.arrays["x"], self.arrays["y"], fields)])
