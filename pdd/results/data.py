"""What a solver hands over when it has finished."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

from pdd.results.cells import Cells, triangulate_grid
from pdd.results.summary import Summary
from solvers.arrays import Floats

if TYPE_CHECKING:
    from pdd.results.solution import Solution


@dataclass(frozen=True)
class ResultData:
    """Everything that a run found.

    Attributes:
        summary: The contents of summary.json.
        solution: The field of an elliptic problem; None for the other kinds.
        arrays: What is too large for the summary, and goes to result.h5 alone. docs/results.md lists the names.
    """

    summary: Summary
    solution: "Solution | None" = None
    arrays: dict[str, Floats] = field(default_factory=dict)

    def all_arrays(self) -> dict[str, Floats]:
        """Return `arrays` together with the arrays that are kept with the solution's pieces."""
        if self.solution is None:
            return dict(self.arrays)
        return self.arrays | self.solution.pieces.arrays()

    def cells(self) -> Iterator[Cells] | None:
        """Return the fields for solution.vtu, subdomain by subdomain, or None if this kind of result has none."""
        arrays = self.arrays
        if self.solution is not None:
            return self.solution.cells()
        if "deviation" in arrays:  # a random elliptic problem, on a mesh
            fields = {"mean": arrays["mean"], "deviation": arrays["deviation"]}
            return iter([Cells(arrays["points"], arrays["triangles"], fields)])
        if "variance" in arrays:  # a random Poisson problem, on a grid
            fields = {"mean": arrays["mean"], "variance": arrays["variance"]}
            return iter([triangulate_grid(arrays["x"], arrays["y"], fields)])
        return None
