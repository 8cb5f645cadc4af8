"""result.h5. docs/results.md describes the layout."""

import dataclasses
import json
import platform
from importlib import metadata
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from pdd.results.data import ResultData
from pdd.results.files.hdf5_pieces import InGroups, InParts, StoredFile, created, write_group
from pdd.results.pieces import LocalSolutions
from pdd.results.solid import SolidSolution
from pdd.results.solution import Solution
from pdd.results.summary import FORMAT, Summary
from solvers.errors import InputError
from solvers.geometry.cells import CellGrid
from solvers.geometry.domains import Ball, Box
from solvers.geometry.edges import Edges
from solvers.geometry.outlines import make_shape
from solvers.geometry.shapes import Shape

NAME = "result.h5"
_DOMAINS = {"box": Box, "ball": Ball}
_PACKAGES = ("iterpdd", "numpy", "scipy", "numba", "scikit-fem", "mpi4py")


def _versions() -> dict[str, str]:
    versions = {"python": platform.python_version()}
    for name in _PACKAGES:
        try:
            versions[name] = metadata.version(name)
        except metadata.PackageNotFoundError:
            versions[name] = "unknown"
    return versions


def write(path: Path, data: ResultData, case: dict[str, Any], parts: str | None = None) -> None:
    """With the solution, unless that is in the folder of `parts` with this name."""
    summary = data.summary
    with created(path) as file:
        file.attrs.update(
            format=FORMAT, kind=summary.kind, seed=np.uint64(summary.seed), versions=json.dumps(_versions())
        )
        file["summary"], file["case"] = summary.to_json(), json.dumps(case, default=str)
        file.create_group("arrays").update(data.arrays if parts else data.all_arrays())
        if data.solution is not None:
            _write_solution(file.create_group("solution"), data.solution, parts)


def _write_solution(group: h5py.Group, solution: Solution | SolidSolution, parts: str | None) -> None:
    group.attrs["offset"] = solution.offset
    if isinstance(solution, SolidSolution):
        group.create_group("planes").update(zip("xyz", solution.grid.lines, strict=True))
        group["filled"] = solution.grid.filled
    else:
        group.create_group("edges").update(dataclasses.asdict(solution.domain.edges))
        group.attrs.update(domain=json.dumps({"edges": {}}), grid=solution.grid)
        group.attrs.update(origin=solution.frame.origin, scale=solution.frame.scale)
    if parts:
        group.attrs["parts"], group["holders"] = parts, solution.pieces.holders.astype(np.int32)
    for number, piece in enumerate(solution.pieces.fetch([0]) if parts else solution.pieces):
        if not parts:
            write_group(group.create_group(f"subdomains/{number}"), piece)
    if isinstance(solution, Solution):
        group["nodes"] = piece.element.nodes


def read(path: Path) -> tuple[ResultData, dict[str, Any]]:
    if not path.is_file():
        raise InputError(str(path), "no such file; give a folder that `pdd run` wrote")
    try:
        stored = StoredFile(path).hold_in_memory()
    except OSError as error:
        raise InputError(str(path), f"cannot be read ({error.strerror})") from error
    with stored.opened() as file:
        if (found := int(file.attrs["format"])) > FORMAT:
            raise InputError(str(path), f"has format {found}, and this release reads up to {FORMAT}; upgrade pdd")
        summary = Summary.from_json(file["summary"][()].decode())
        solution = _solution(file["solution"], stored) if "solution" in file else None
        arrays = {name: values[()] for name, values in file["arrays"].items()}
        return ResultData(summary, solution, arrays), json.loads(file["case"][()])


def _solution(group: h5py.Group, stored: StoredFile) -> Solution | SolidSolution:
    if parts := group.attrs.get("parts"):
        pieces: LocalSolutions = InParts(stored.path.parent / Path(parts).name, group["holders"][:])
    else:
        pieces = InGroups(stored, len(group["subdomains"]))
    if "planes" in group:
        grid = CellGrid([group["planes"][name][:] for name in "xyz"], group["filled"][:])
        return SolidSolution(grid, float(group.attrs["offset"]), pieces, bool(parts))
    ((name, arguments),) = json.loads(group.attrs["domain"]).items()
    columns, rows = group.attrs["grid"].tolist()
    domain = (
        Shape(Edges(**{key: each[:] for key, each in group[name].items()}))
        if name == "edges"
        else make_shape(_DOMAINS[name](**arguments), ())
    )
    return Solution(domain, (columns, rows), float(group.attrs["offset"]), pieces, bool(parts))
