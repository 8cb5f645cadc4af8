"""The bytes of a field's checkpoint, and the reading of those that earlier releases wrote. See docs/results.md.

A snapshot is an NPZ archive. Its member "index" is JSON, with rank 0's state and the names and shapes of each
subdomain's arrays. Those arrays lie end to end, as reals, in a member that is named by the subdomain's number. A part
is such an archive in a file of its own, for the subdomains of one rank.

- The *journal* is the run's store of checkpoints.
- A *round* is one iteration of the solve for the unknowns on the interfaces between the subdomains.
- A subdomain's *record* has its arrays by name: the `start` of the present mesh, and the `work` done on it since.
"""

import io
import json
import math
import zipfile
from collections.abc import Collection, Mapping
from pathlib import Path
from typing import IO, Any, NamedTuple, TypeAlias

import numpy as np

from pdd.decomposition.subdomains.worker import MeshRecord, State
from pdd.results.files.folder import replacing
from pdd.sampling.journal import JournalEntry
from solvers.arrays import Floats, Integers
from solvers.errors import InputError

Records: TypeAlias = dict[int, MeshRecord]  # by subdomain

_NO_SOLVES: dict[str, Any] = {"rounds": [], "step": None}


class Snapshot(NamedTuple):
    """Rank 0's `shared` state, as JSON values, and the `records` of those subdomains that are in no part."""

    shared: dict[str, Any]
    records: Records


def encode(snapshot: Snapshot) -> bytes:
    stream = io.BytesIO()
    _write(stream, snapshot)
    return stream.getvalue()


def decode(entry: JournalEntry) -> Snapshot | None:
    """Return the snapshot in a journal's entry of any format, or None if it holds nothing to go on from."""
    if entry.state.startswith(np.lib.format.MAGIC_PREFIX):
        return _plane_of_format_4(entry)
    if entry.state.startswith(b"["):
        return _solid_of_format_4(entry)
    with np.load(io.BytesIO(entry.state)) as archive:
        return _read(archive, wanted=None)


def write_part(path: Path, records: Records) -> int:
    """Write the `records` to a file, whole or not at all. Return its size in bytes."""
    with replacing(path) as draft, draft.open("wb") as file:
        _write(file, Snapshot({}, records))
    return path.stat().st_size


def read_part(path: Path, wanted: Collection[int] | None = None) -> Records:
    """Return the records in a part of any format: those of the `wanted` subdomains, or else all."""
    try:
        with np.load(path) as archive:
            if "index" in archive:
                return _read(archive, wanted).records
            records = _triangles_of_format_4(archive["subdomains"].tolist(), archive["sizes"], archive["numbers"])
    except (OSError, EOFError, ValueError, KeyError, zipfile.BadZipFile):
        reason = f"the checkpoint {path} is damaged; remove it, to resume from an earlier one"
        raise InputError("output", reason) from None
    return {number: record for number, record in records.items() if wanted is None or number in wanted}


def _write(file: IO[bytes], snapshot: Snapshot) -> None:
    with zipfile.ZipFile(file, "w") as archive:

        def add(name: str, array: Floats) -> None:
            with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                np.save(member, array)

        shapes = {}
        for number, record in snapshot.records.items():
            shapes[number] = {"start": _shapes(record.start), "work": _shapes(record.work)}
            arrays = [*record.start.values(), *record.work.values()]
            add(str(number), np.concatenate([np.empty(0), *map(np.ravel, arrays)]))
        index = json.dumps({"shared": snapshot.shared, "shapes": shapes})
        add("index", np.frombuffer(index.encode(), np.uint8))


def _shapes(state: State) -> dict[str, tuple[int, ...]]:
    return {name: array.shape for name, array in state.items()}


def _read(archive: Mapping[str, Floats], wanted: Collection[int] | None) -> Snapshot:
    index = json.loads(archive["index"].tobytes())
    records = {}
    for name, shapes in index["shapes"].items():
        if wanted is None or int(name) in wanted:
            start, rest = _split(archive[name], shapes["start"])
            work, _ = _split(rest, shapes["work"])
            records[int(name)] = MeshRecord(start, work)
    return Snapshot(index["shared"], records)


def _split(numbers: Floats, shapes: Mapping[str, list[int]]) -> tuple[State, Floats]:
    """Cut arrays of these `shapes` from the start of the `numbers`. Return them by name, and the numbers left over."""
    state = {}
    for name, shape in shapes.items():
        size = math.prod(shape)
        state[name] = numbers[:size].reshape(shape).copy()
        numbers = numbers[size:]
    return state, numbers


# Formats 3 and 4 were written only between meshes, and had one layout for the plane and another for boxes.


def _plane_of_format_4(entry: JournalEntry) -> Snapshot | None:
    """Read three NPY arrays: the history as JSON, the lengths of each subdomain's arrays, and those end to end."""
    stream = io.BytesIO(entry.state)
    history = json.loads(np.load(stream).tobytes())
    sizes = np.load(stream)
    numbers = np.load(stream)
    if not len(sizes) and not entry.parts:  # a large run did not store its first meshes
        return None
    own = {"unresolved": history.pop("unresolved", []), "stretched": history.pop("stretched", [])}
    records = _triangles_of_format_4(list(range(len(sizes))), sizes, numbers)
    return Snapshot({"history": history, "discretisation": own, "solves": _NO_SOLVES}, records)


def _triangles_of_format_4(subdomains: list[int], sizes: Integers, numbers: Floats) -> Records:
    """Return the records of some `subdomains`, whose arrays have these `sizes` (subdomains, 7) and lie end to end."""
    columns = {"vertices": 2, "triangles": 3, "followers": 2, "positions": 2, "edges": 3, "values": 1, "counts": 1}
    records = {}
    for subdomain, lengths in zip(subdomains, sizes.tolist(), strict=True):
        shapes = {
            name: [length // width, width] for (name, width), length in zip(columns.items(), lengths, strict=True)
        }
        state, numbers = _split(numbers, shapes)
        factorisations, factored_elements = state.pop("counts")
        state |= {"values": state["values"].ravel(), "factorisations": factorisations}
        records[subdomain] = MeshRecord(state | {"factored_elements": factored_elements})
    return records


def _solid_of_format_4(entry: JournalEntry) -> Snapshot:
    """Read JSON with the history, the lines of the present mesh and the last, and the error that was aimed at."""
    history, (mesh, last_mesh), aim = json.loads(entry.state)
    del history["unresolved"], history["stretched"]
    own = {"mesh": mesh, "last_mesh": last_mesh, "aim": aim}
    return Snapshot({"history": history, "discretisation": own, "solves": _NO_SOLVES}, {})
