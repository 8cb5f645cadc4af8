"""result.h5. docs/results.md describes the layout."""

import dataclasses
import io
import json
import platform
from importlib import metadata
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from pdd.results.data import ResultData
from pdd.results.solution import Solution
from pdd.results.summary import FORMAT, Summary
from solvers.errors import InputError
from solvers.fem.functions import FEFunction
from solvers.fem.maps import ElementMaps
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


class _PatientFile(io.FileIO):
    """Keeps the `failure` of a write until it is closed: HDF5 crashes if it learns of one, as on a full disk."""

    failure: OSError | None = None

    def write(self, data: Any) -> int:
        rest = memoryview(data).cast("B")
        size = len(rest)
        try:
            while rest and not self.failure:
                rest = rest[super().write(rest) :]
        except OSError as error:
            self.failure = error
        return size

    def truncate(self, size: int | None = None) -> int:
        try:
            return super().truncate(size)
        except OSError as error:
            self.failure = self.failure or error
            return size or 0

    def __exit__(self, *_: object) -> None:
        self.close()
        if self.failure:
            raise self.failure


def write(path: Path, data: ResultData, case: dict[str, Any]) -> None:
    summary = data.summary
    with _PatientFile(path, "w+") as stream, h5py.File(stream, "w") as file:
        file.attrs.update(
            format=FORMAT, kind=summary.kind, seed=np.uint64(summary.seed), versions=json.dumps(_versions())
        )
        file["summary"], file["case"] = summary.to_json(), json.dumps(case, default=str)
        file.create_group("arrays").update(data.arrays)
        if data.solution is not None:
            _write_solution(file.create_group("solution"), data.solution)


def _write_solution(group: h5py.Group, solution: Solution) -> None:
    group.create_group("edges").update(dataclasses.asdict(solution.domain.edges))
    group.attrs.update(domain=json.dumps({"edges": {}}), grid=solution.grid, offset=solution.offset)
    group.attrs.update(origin=solution.frame.origin, scale=solution.frame.scale)
    for number, piece in enumerate(solution.pieces):
        part = group.create_group(f"subdomains/{number}")
        part["corners"], part["values"] = piece.maps.corners, piece.values
        part["curved"], part["bulges"] = piece.maps.curved, piece.maps.bulges
        if len(piece.maps.stretched):
            part["stretches"] = piece.maps.stretches
    group["nodes"] = piece.element.nodes


def read(path: Path) -> tuple[ResultData, dict[str, Any]]:
    if not path.is_file():
        raise InputError(str(path), "no such file; give a folder that `pdd run` wrote")
    try:
        with h5py.File(path, "r", locking=False) as file:
            if (found := int(file.attrs["format"])) > FORMAT:
                raise InputError(str(path), f"has format {found}, and this release reads up to {FORMAT}; upgrade pdd")
            summary = Summary.from_json(file["summary"][()].decode())
            solution = _solution(file["solution"]) if "solution" in file else None
            arrays = {name: values[()] for name, values in file["arrays"].items()}
            return ResultData(summary, solution, arrays), json.loads(file["case"][()])
    except InputError:
        raise
    except (OSError, KeyError, ValueError) as error:
        raise InputError(str(path), f"is damaged, or is not a pdd result ({error}); run the case again") from error


def _piece(group: h5py.Group) -> FEFunction:
    stretches = group["stretches"][:] if "stretches" in group else np.ones(group["corners"].shape[:2])
    maps = ElementMaps(group["corners"][:], group["curved"][:], group["bulges"][:], stretches)
    return FEFunction(maps, group["values"][:])


def _solution(group: h5py.Group) -> Solution:
    ((name, arguments),) = json.loads(group.attrs["domain"]).items()
    parts = (group[f"subdomains/{number}"] for number in range(len(group["subdomains"])))
    pieces = [_piece(each) for each in parts]
    columns, rows = group.attrs["grid"].tolist()
    domain = (
        Shape(Edges(**{key: each[:] for key, each in group[name].items()}))
        if name == "edges"
        else make_shape(_DOMAINS[name](**arguments), ())
    )
    return Solution(domain, (columns, rows), float(group.attrs["offset"]), pieces)
