"""Writing a result's data to its folder: as single files, or in parts if its solution is spread over ranks.

A *piece* is the finite element function on one subdomain. A *share* is the pieces that one *holder*, a rank, keeps,
and its *part* is the files that store them. A *draft* is a file that is being written under a temporary name. `case`
is what was solved, as the tables of a case file.
"""

from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any, Protocol, runtime_checkable

from pdd.results.data import ResultData
from pdd.results.files import hdf5, hdf5_pieces, names, parts, vtu
from pdd.results.files.folder import replacing
from pdd.results.pieces import Share
from pdd.results.solution import Solution, draw_piece
from pdd.results.tilings.base import Tiling


@runtime_checkable
class WrittenByHolders(Protocol):
    """Pieces of a solution that the ranks which hold them can write themselves."""

    def write(self, folder: Path, write: Callable[[Path, int, Share], Any]) -> list[Any]:
        """Call `write(folder, rank, share)` for each rank's share, and return the values in order of rank."""
        ...


def save(folder: Path, data: ResultData, case: dict[str, Any]) -> None:
    """Write result.h5, summary.json and any field, and remove what an earlier field has left in another layout."""
    solution = data.solution
    if solution is not None and solution.large and len(solution.pieces.shares) > 1:
        parts_in_use = [_write_in_parts(folder, data, solution, case)]
        (folder / names.FIELD).unlink(missing_ok=True)
    else:
        parts_in_use = []
        _write_single_files(folder, data, case)
    with replacing(folder / names.SUMMARY) as draft:
        draft.write_text(data.summary.to_json(), encoding="utf-8")
    parts.remove_others(folder, "solution", parts_in_use)


def _write_single_files(folder: Path, data: ResultData, case: dict[str, Any]) -> None:
    with replacing(folder / names.RESULT) as draft:
        hdf5.write(draft, data, case)
    cells = data.cells()
    if cells is not None:
        with replacing(folder / names.FIELD) as draft:
            vtu.write(draft, cells)
        (folder / names.FIELD_INDEX).unlink(missing_ok=True)


def _write_in_parts(folder: Path, data: ResultData, solution: Solution, case: dict[str, Any]) -> str:
    """Write a new folder of parts, and then the two files that refer to it. Return that folder's name."""
    pieces = solution.pieces
    with replacing(folder / names.FIELD_INDEX) as index_draft:
        parts_folder = parts.new_folder(folder, "solution")
        write_share = partial(_write_share, solution.tiling, solution.offset)
        if isinstance(pieces, WrittenByHolders):
            layouts = pieces.write(parts_folder, write_share)
        else:
            layouts = [write_share(parts_folder, holder, pieces.share(holder)) for holder in pieces.shares]
        layout = next(layout for layout in layouts if layout)  # all parts have the same
        vtu.write_index(index_draft, layout, [f"{parts_folder.name}/{holder}.vtu" for holder in pieces.shares])
        with replacing(folder / names.RESULT) as draft:
            hdf5.write(draft, data, case, parts_folder.name)
    return parts_folder.name


def _write_share(tiling: Tiling, offset: float, folder: Path, holder: int, share: Share) -> vtu.Layout | None:
    """Write one holder's N.h5 and N.vtu. Return the layout of the latter, or None if the holder has no pieces."""
    if not share.pieces:
        return None
    with replacing(folder / f"{holder}.h5") as draft:
        hdf5_pieces.write_part(draft, tiling, share)
    cells = (draw_piece(tiling, offset, piece, number) for number, piece in share.pieces.items())
    with replacing(folder / f"{holder}.vtu") as draft:
        return vtu.write(draft, cells)
