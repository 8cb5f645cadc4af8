"""Writing a result's data: as single files, or in parts if its solution is spread over ranks."""

from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any, Protocol, runtime_checkable

from pdd.results.data import ResultData
from pdd.results.files import hdf5, hdf5_pieces, parts, vtu
from pdd.results.files.folder import replacing
from pdd.results.pieces import LocalSolution, Share
from pdd.results.solid import SolidSolution
from pdd.results.solution import Solution


@runtime_checkable
class Writing(Protocol):
    """Pieces whose holders can write them themselves."""

    def write(self, folder: Path, write: Callable[[Path, int, Share], Any]) -> list[Any]: ...


def save(folder: Path, data: ResultData, case: dict[str, Any]) -> None:
    solution, named, field = data.solution, None, None
    if solution is not None and solution.large and len(solution.pieces.shares) > 1:
        with replacing(folder / (field := "solution.pvtu")) as index:
            named = _write_parts(folder, solution, index)
            with replacing(folder / hdf5.NAME) as draft:
                hdf5.write(draft, data, case, named)
    else:
        with replacing(folder / hdf5.NAME) as draft:
            hdf5.write(draft, data, case)
        if (surfaces := data.surfaces()) is not None:
            with replacing(folder / (field := "solution.vtu")) as draft:
                vtu.write(draft, surfaces)
    with replacing(folder / "summary.json") as draft:
        draft.write_text(data.summary.to_json(), encoding="utf-8")
    for stale in {"solution.vtu", "solution.pvtu"} - {field} if field else ():
        (folder / stale).unlink(missing_ok=True)
    parts.remove_others(folder, "solution", [named or ""])


def _write_parts(folder: Path, solution: Solution | SolidSolution, index: Path) -> str:
    """Returns the name of their folder."""
    pieces, target = solution.pieces, parts.new_folder(folder, "solution")
    write = partial(_write_part, solution.drawing)
    if isinstance(pieces, Writing):
        layouts = pieces.write(target, write)
    else:
        layouts = [write(target, number, pieces.share(number)) for number in pieces.shares]
    vtu.write_index(index, next(filter(None, layouts)), [f"{target.name}/{number}.vtu" for number in pieces.shares])
    return target.name


def _write_part(
    draw: Callable[[LocalSolution, int], vtu.Cells], folder: Path, number: int, share: Share
) -> vtu.Layout | None:
    if not share.pieces:
        return None
    with replacing(folder / f"{number}.h5") as draft:
        hdf5_pieces.write_part(draft, share)
    with replacing(folder / f"{number}.vtu") as draft:
        return vtu.write(draft, (draw(each, k) for k, each in share.pieces.items()))
