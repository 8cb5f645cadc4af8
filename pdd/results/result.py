"""`Result`, which a solve returns to the user, and saving and loading it."""

import math
import os
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from pdd.results.data import ResultData
from pdd.results.files import names
from pdd.results.files.folder import replacing
from pdd.results.summary import Summary
from solvers.arrays import Floats

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from pdd.results.solution import Solution


@dataclass(frozen=True)
class _PictureFormat:
    dots_per_inch: int = 130  # makes a figure of the usual width about 830 pixels wide
    compression: int = 3  # zlib's level, from 0 to 9; the default of 6 is slower


_PICTURES = _PictureFormat()


@dataclass(frozen=True, repr=False)
class Result:
    """An answer, its estimated error and its cost. Under MPI every rank has the same one.

    A large solution stays on the ranks that found it, or in its files, and is fetched as far as it is asked for.
    """

    _data: ResultData
    _case: dict[str, Any]  # what was solved, as the tables of a case file
    _writes: bool = True  # false on every rank but 0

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
        """The arrays that are too large for the summary, by name."""
        return self._data.all_arrays()

    def __call__(self, x: ArrayLike, y: ArrayLike, z: ArrayLike | None = None) -> Floats:
        """Return the solution of an `Elliptic` problem at points; NaN outside the domain. The arrays broadcast."""
        coordinates = (x, y) if z is None else (x, y, z)
        return self._solution(*coordinates)

    def gradient(self, x: ArrayLike, y: ArrayLike, z: ArrayLike | None = None) -> Floats:
        """Return du/dx, du/dy and in three dimensions du/dz at points, along a last axis; NaN outside the domain.

        Where the gradient jumps, between two materials, this is the gradient on one of the sides.
        """
        coordinates = (x, y) if z is None else (x, y, z)
        return self._solution.gradient(*coordinates)

    @property
    def outputs(self) -> dict[str, dict[str, float]]:
        """The `value` and the estimated `error` of each output, by its name."""
        outputs = {}
        for name, output in self._summary.details.get("outputs", {}).items():
            error = math.inf if output["error"] is None else output["error"]  # JSON stores infinity as null
            outputs[name] = {**output, "error": error}
        return outputs

    @property
    def _solution(self) -> "Solution":
        if self._data.solution is None:
            raise TypeError(f'a result of kind "{self._summary.kind}" holds no field; see its `estimate`')
        return self._data.solution

    def __repr__(self) -> str:
        verdict = "converged" if self.converged else f"not converged: {self.cause}"
        return f"<Result: error {self.error:.1e}, {verdict}>"

    def plot(self) -> dict[str, "Figure"]:
        """Return matplotlib figures by name. They have no window: call `savefig`, or display them in a notebook."""
        from pdd.results import plots  # matplotlib is slow to import, and only one rank draws

        return plots.figures(self._data)

    def save(self, folder: str | os.PathLike[str], *, plots: bool = True) -> None:
        """Write summary.json, result.h5, any field and the plots. On ranks other than 0 this does nothing.

        Args:
            folder: The folder to write to. It is made if need be.
            plots: Whether to draw the pictures too.
        """
        if not self._writes:
            return
        from pdd.results.files import saving  # h5py and the finite elements are slow to import

        saving.save(Path(folder), self._data, self._case)
        if plots:
            save_plots(self, Path(folder))


def save_plots(result: Result, folder: Path) -> list[Path]:
    """Draw all the figures of a result into a folder, and return the paths of the pictures."""
    return [save_figure(name, figure, folder) for name, figure in result.plot().items()]


def save_figure(name: str, figure: "Figure", folder: Path) -> Path:
    """Write a figure to NAME.png in a folder, and return that path."""
    figure.set_dpi(_PICTURES.dots_per_inch)
    layout = figure.get_layout_engine()
    if layout is not None:  # left to savefig, the layout would cost one more drawing of the whole figure
        layout.execute(figure)
        figure.set_layout_engine(None)
    path = folder / f"{name}.png"
    with replacing(path) as draft:
        compression = {"compress_level": _PICTURES.compression}
        figure.savefig(draft, format="png", dpi=_PICTURES.dots_per_inch, pil_kwargs=compression)
    return path


def load(folder: str | os.PathLike[str]) -> Result:
    """Return the result that `pdd run` or `Result.save` wrote, in this release or an earlier one.

    Args:
        folder: The result's folder, or its file result.h5.
    """
    from pdd.results.files import hdf5

    path = Path(folder)
    stored = hdf5.read(path if path.is_file() else path / names.RESULT)
    return Result(stored.data, stored.case)
