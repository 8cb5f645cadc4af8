"""Writing and reading the checkpoint file. docs/results.md describes it.

It is an NPZ archive. The array "header" holds JSON, which lists the journal's entries; "states" holds their bytes, end
to end; and any other arrays are earlier samples.

The *journal* is a run's record of its progress. An *entry* of it holds the state of one loop of sampling, or the
whole state of the solver. An entry's *parts* are files beside the checkpoint that hold more of that state, one for
each rank.
"""

import json
import zipfile
import zlib
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from pdd.results.files import parts
from pdd.results.files.folder import replacing
from pdd.results.summary import FORMAT, require_known_format
from pdd.sampling.journal import JournalEntry
from solvers.arrays import Floats

NAME = "checkpoint.npz"
PREVIOUS = "checkpoint.previous.npz"

# Before this format, the multilevel kinds sampled in other loops, which the present drivers cannot replay.
_FORMAT_OF_PRESENT_LOOPS = 3
_MULTILEVEL_KINDS = ("sde", "model", "points", "dispersion", "random-poisson")
# What NumPy and the readers beneath it raise on a damaged file.
_DAMAGE = (OSError, EOFError, ValueError, KeyError, TypeError, NotImplementedError, zipfile.BadZipFile, zlib.error)


@dataclass(frozen=True)
class Checkpoint:
    """All that a run resumes from.

    Attributes:
        case: The record of the case.
        entries: The entries of the run's journal.
        earlier: The samples that a multilevel run continues: those of a finished result, or of an older release.
        overwrites: Whether the run began with --overwrite. The same command must then resume it, and not overwrite it.
    """

    case: dict[str, Any]
    entries: list[JournalEntry]
    earlier: dict[str, Floats]
    overwrites: bool = False


def write(folder: Path, checkpoint: Checkpoint) -> None:
    """Write a checkpoint. The one before is kept too: a file system may lose the end of a file when a node dies."""
    header = {
        "format": FORMAT,
        "case": checkpoint.case,
        "entries": [_describe(entry) for entry in checkpoint.entries],
        "overwrites": checkpoint.overwrites,
    }
    arrays: dict[str, Any] = {
        "header": np.frombuffer(json.dumps(header, default=str).encode(), np.uint8),
        "states": np.frombuffer(b"".join(entry.state for entry in checkpoint.entries), np.uint8),
        **checkpoint.earlier,
    }
    with replacing(folder / NAME, keep_as=folder / PREVIOUS) as draft, draft.open("wb") as file:
        np.savez(file, **arrays)
    remove_unused_parts(folder)


def _describe(entry: JournalEntry) -> dict[str, Any]:
    """Return an entry's description for the header, which has the length of the state in place of its bytes."""
    description: dict[str, Any] = {
        "key": entry.key,
        "done": entry.done,
        "complete": entry.complete,
        "bytes": len(entry.state),
    }
    if entry.parts:
        description["parts"] = entry.parts
    return description


def remove_unused_parts(folder: Path) -> None:
    """Remove the folders of parts that neither of the two checkpoints refers to."""
    if not parts.folders(folder, "checkpoint"):
        return
    in_use: set[str] = set()
    for checkpoint in read_undamaged(folder):
        for entry in checkpoint.entries:
            in_use.update(Path(part).parts[0] for part in entry.parts)
    parts.remove_others(folder, "checkpoint", in_use)


def read_undamaged(folder: Path) -> Iterator[Checkpoint]:
    """Yield those of a folder's two checkpoints that are whole, the later first."""
    for name in (NAME, PREVIOUS):
        checkpoint = read(folder / name)
        if checkpoint is not None:
            yield checkpoint


def read(path: Path) -> Checkpoint | None:
    """Return the checkpoint in a file, or None if the file or one of its parts is missing or damaged."""
    try:
        with path.open("rb") as stream, np.load(stream) as file:
            arrays = dict(file)
        header = json.loads(arrays.pop("header").tobytes())
        states = arrays.pop("states").tobytes()
        if not _parts_are_whole(path.parent, header["entries"]):
            return None
    except _DAMAGE:
        return None
    require_known_format(header["format"], str(path))

    case = header["case"]
    entries = _entries(header["entries"], states)
    if header["format"] < _FORMAT_OF_PRESENT_LOOPS and case.get("kind") in _MULTILEVEL_KINDS and entries:
        return Checkpoint(case, entries=[], earlier=arrays | _as_earlier_samples(entries))
    return Checkpoint(case, entries, earlier=arrays, overwrites=header.get("overwrites", False))


def _parts_are_whole(folder: Path, descriptions: list[dict[str, Any]]) -> bool:
    """Return whether every part has the size that the header gives. Raise OSError if one is missing."""
    for description in descriptions:
        for name, size in description.get("parts", {}).items():
            if (folder / name).stat().st_size != size:
                return False
    return True


def _entries(descriptions: list[dict[str, Any]], states: bytes) -> list[JournalEntry]:
    """Rebuild the entries from their `descriptions` in the header, and from their `states`, end to end."""
    entries = []
    start = 0
    for description in descriptions:
        end = start + description["bytes"]
        entry = JournalEntry(
            key=description["key"],
            done=description["done"],
            complete=description["complete"],
            state=states[start:end],
            parts=description.get("parts", {}),
        )
        entries.append(entry)
        start = end
    return entries


def _as_earlier_samples(entries: list[JournalEntry]) -> dict[str, Floats]:
    """Return the loops of an old multilevel checkpoint as arrays, from which the driver recovers their samples."""
    states = [np.frombuffer(entry.state) for entry in entries]
    return {
        "loop_keys": np.array([entry.key for entry in entries]),
        "loop_lengths": np.array([len(state) for state in states]),
        "loop_states": np.concatenate(states),
    }
