"""Writing and reading result.h5. docs/results.md describes the layout.

A *piece* is the finite element function on one subdomain. A large run keeps its pieces in *parts*, one file for each
rank, and "holders" then gives the rank of each piece. A *tiling* is the geometry that places the pieces in the
domain.
"""

import json
import platform
from importlib import metadata
from pathlib import Path
from typing import Any, NamedTuple

import h5py
import numpy as np

from pdd.results.data import ResultData
from pdd.results.files.hdf5_access import StoredFile, created
from pdd.results.files.hdf5_pieces import InGroups, InParts, write_groups
from pdd.results.pieces import LocalSolutions
from pdd.results.solution import Solution
from pdd.results.summary import FORMAT, Summary, require_known_format
from pdd.results.tilings.registry import read_tiling
from solvers.errors import InputError

_RECORDED_PACKAGES = ("iterpdd", "numpy", "scipy", "numba", "scikit-fem", "mpi4py")


class StoredResult(NamedTuple):
    """A result's `data`, and the `case` that was solved, as the tables of a case file."""

    data: ResultData
    case: dict[str, Any]


def write(path: Path, data: ResultData, case: dict[str, Any], parts_folder: str | None = None) -> None:
    """Write a result and its case.

    If a `parts_folder` beside the file is named, the solution's pieces and the arrays that go with them are taken to
    be in that folder already, and the file only refers to it.
    """
    summary = data.summary
    with created(path) as file:
        file.attrs["format"] = FORMAT
        file.attrs["kind"] = summary.kind
        file.attrs["seed"] = np.uint64(summary.seed)
        file.attrs["versions"] = json.dumps(_versions())
        file["summary"] = summary.to_json()
        file["case"] = json.dumps(case, default=str)
        file.create_group("arrays").update(data.arrays if parts_folder else data.all_arrays())
        if data.solution is not None:
            _write_solution(file.create_group("solution"), data.solution, parts_folder)


def _versions() -> dict[str, str]:
    versions = {"python": platform.python_version()}
    for name in _RECORDED_PACKAGES:
        try:
            versions[name] = metadata.version(name)
        except metadata.PackageNotFoundError:
            versions[name] = "unknown"
    return versions


def _write_solution(group: h5py.Group, solution: Solution, parts_folder: str | None) -> None:
    group.attrs["offset"] = solution.offset
    (first_piece,) = solution.pieces.fetch([0])
    solution.tiling.write(group, first_piece)
    if parts_folder:
        group.attrs["parts"] = parts_folder
        group["holders"] = solution.pieces.holders.astype(np.int32)
    else:
        write_groups(group, solution.tiling, solution.pieces)


def read(path: Path) -> StoredResult:
    """Open a result of this or any earlier format. The solution's pieces are read only when they are needed."""
    if not path.is_file():
        raise InputError(str(path), "no such file; give a folder that `pdd run` wrote")
    try:
        stored = StoredFile(path)
        stored.copy_to_memory_if_small()
    except OSError as error:
        raise InputError(str(path), f"cannot be read ({error.strerror})") from error
    with stored.opened() as file:
        require_known_format(int(file.attrs["format"]), str(path))
        summary = Summary.from_json(file["summary"][()].decode())
        solution = _read_solution(file["solution"], stored) if "solution" in file else None
        arrays = {name: dataset[()] for name, dataset in file["arrays"].items()}
        return StoredResult(ResultData(summary, solution, arrays), json.loads(file["case"][()]))


def _read_solution(group: h5py.Group, stored: StoredFile) -> Solution:
    tiling = read_tiling(group)
    parts_folder = group.attrs.get("parts")
    pieces: LocalSolutions
    if parts_folder:
        # Only the last name counts, so that a file cannot lead to a folder elsewhere.
        pieces = InParts(stored.path.parent / Path(parts_folder).name, tiling, group["holders"][:])
    else:
        pieces = InGroups(stored, tiling, len(group["subdomains"]))
    return Solution(tiling, float(group.attrs["offset"]), pieces, large=bool(parts_folder))
