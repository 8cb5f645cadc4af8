"""What a solve returns."""

import math
import os
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from pdd.results.data import ResultData
from pdd.results.files.folder import replacing
from pdd.results.summary import Summary
from solvers.arrays import Floats

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from pdd.results.solid import SolidSolution
    from pdd.results.solution import Solution


@dataclass(frozen=True, repr=False)
class Result:
    """An answer, its estimated error and its cost. Under MPI every rank has the same one.

    A large solution stays on the ranks that found it, or in its files, and is fetched as far as it is asked for.
    """

    _data: ResultData
    _case: dict[str, Any]
    _writes: bool = True

    @property
    def _summary(self) -> Summary:
        return self._data.summary

    @property
    def converged(self) -> bool:
        """Whether `error` is within the tolerance. If not, `cause` says why."""
        return self._summary.converged

    @property
    def cause(self) -> str | None:
        """Why the tolerance was not met, and what to try; None if it was."""
        return self._summary.cause

    @property
    def error(self) -> float:
        """The estimated error, in the same terms as the tolerance."""
        return self._summary.error

    @property
    def estimate(self) -> Floats:
        """The solution at each probe, or the mean or other statistic of each quantity."""
        return np.array(self._summary.estimate)

    @property
    def summary(self) -> dict[str, Any]:
        """The contents of summary.json."""
        return self._summary.to_dict()

    @property
    def arrays(self) -> dict[str, Floats]:
        """What is too large for the summary, by name."""
        return self._data.all_arrays()

    def __call__(self, x: ArrayLike, y: ArrayLike, z: ArrayLike | None = None) -> Floats:
        """The solution of an `Elliptic` problem at points; NaN outside the domain. The arrays broadcast together."""
        return self._solution(x, y, *([] if z is None else [z]))

    def gradient(self, x: ArrayLike, y: ArrayLike, z: ArrayLike | None = None) -> Floats:
        """du/dx, du/dy and in three dimensions du/dz at points, along a last axis; NaN outside the domain.

        Where it jumps, between two materials, this is the gradient on one of the sides.
        """
        return self._solution.gradient(x, y, *([] if z is None else [z]))

    @property
    def outputs(self) -> dict[str, dict[str, float]]:
        """The `value` and the estimated `error` of each output, by its name."""
        found = self._summary.details.get("outputs", {})
        return {
            name: {**each, "error": math.inf if each["error"] is None else each["error"]}
            for name, each in found.items()
        }

    @property
    def _solution(self) -> "Solution | SolidSolution":
        if self._data.solution is None:
            raise TypeError(f'a result of kind "{self._summary.kind}" holds no field; see its `estimate`')
        return self._data.solution

    def __repr__(self) -> str:
        verdict = "converged" if self.converged else f"not converged: {self.cause}"
        return f"<Result: error {self.error:.1e}, {verdict}>"

    def plot(self) -> dict[str, "Figure"]:
        """Matplotlib figures by name. They belong to no window: call `savefig`, or display them in a notebook."""
        from pdd.results import plots  # matplotlib is slow to import, and only one rank draws

        return plots.figures(self._data)

    def save(self, folder: str | os.PathLike[str], *, plots: bool = True) -> None:
        """Write summary.json, result.h5, any field and the plots. On ranks other than 0 this does nothing.

        Args:
            folder: Where to; it is made if need be.
            plots: Whether to draw the pictures too.
        """
        if not self._writes:
            return
        from pdd.results.files import saving

        saving.save(folder := Path(folder), self._data, self._case)
        if plots:
            save_plots(self, folder)


def save_plots(result: Result, folder: Path) -> list[Path]:
    return [save_figure(name, figure, folder) for name, figure in result.plot().items()]


def save_figure(name: str, figure: "Figure", folder: Path) -> Path:
    figure.set_dpi(130)
    if layout := figure.get_layout_engine():  # savefig would draw the whole figure once more for this
        layout.execute(figure)
        figure.set_layout_engine(None)
    with replacing(path := folder / f"{name}.png") as draft:
        figure.savefig(draft, format="png", dpi=130, pil_kwargs={"compress_level": 3})
    return path


def load(folder: str | os.PathLike[str]) -> Result:
    """The result that `pdd run` or `Result.save` wrote, in this release or an earlier one.

    Args:
        folder: Its folder, or the file result.h5.
    """
    from pdd.results.files import hdf5

    path = Path(folder)
    return Result(*hdf5.read(path if path.is_file() else path / hdf5.NAME))
