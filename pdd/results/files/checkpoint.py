"""The checkpoint file. docs/results.md describes it."""

import json
import zipfile
import zlib
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from pdd.results.files import parts
from pdd.results.files.folder import replacing
from pdd.results.summary import FORMAT
from pdd.sampling.journal import JournalEntry
from solvers.arrays import Floats
from solvers.errors import InputError

NAME, PREVIOUS = "checkpoint.npz", "checkpoint.previous.npz"
_MULTILEVEL = ("sde", "model", "points", "dispersion", "random-poisson")


@dataclass(frozen=True)
class Checkpoint:
    """`earlier` are the samples that a multilevel run continues: of a finished result, or of an older release.

    If the run `overwrites` what its folder held, then the same command must resume it, and not overwrite it in turn.
    """

    case: dict[str, Any]
    entries: list[JournalEntry]
    earlier: dict[str, Floats]
    overwrites: bool = False


def write(folder: Path, checkpoint: Checkpoint) -> None:
    """The last one is kept too, for a file system that loses the end of a file when a node dies."""
    listed = [
        {"key": each.key, "done": each.done, "complete": each.complete, "bytes": len(each.state)}
        | ({"parts": each.parts} if each.parts else {})
        for each in checkpoint.entries
    ]
    known = {"format": FORMAT, "case": checkpoint.case, "entries": listed, "overwrites": checkpoint.overwrites}
    header = json.dumps(known, default=str).encode()
    blobs = {"header": header, "states": b"".join(each.state for each in checkpoint.entries)}
    arrays: dict[str, Any] = {name: np.frombuffer(data, np.uint8) for name, data in blobs.items()} | checkpoint.earlier
    with replacing(folder / NAME, keep_as=folder / PREVIOUS) as draft, draft.open("wb") as file:
        np.savez(file, **arrays)
    remove_unused_parts(folder)


def remove_unused_parts(folder: Path) -> None:
    if any(folder.glob("checkpoint-parts-*")):
        kept = filter(None, (read(folder / name) for name in (NAME, PREVIOUS)))
        names = {Path(name).parts[0] for each in kept for entry in each.entries for name in entry.parts}
        parts.remove_others(folder, "checkpoint", names)


def read(path: Path) -> Checkpoint | None:
    """None if the file is damaged, or one of its parts."""
    try:
        with path.open("rb") as stream, np.load(stream) as file:
            arrays = dict(file)
        header, states = json.loads(arrays.pop("header").tobytes()), arrays.pop("states").tobytes()
        sizes = (pair for each in header["entries"] for pair in each.get("parts", {}).items())
        if any((path.parent / name).stat().st_size != size for name, size in sizes):
            return None
    except (OSError, EOFError, ValueError, KeyError, TypeError, NotImplementedError, zipfile.BadZipFile, zlib.error):
        return None
    if header["format"] > FORMAT:
        raise InputError(
            str(path), f"has format {header['format']}, and this release reads up to {FORMAT}; upgrade pdd"
        )
    ends = np.cumsum([each["bytes"] for each in header["entries"]], dtype=int)
    entries = [
        JournalEntry(
            each["key"], each["done"], each["complete"], states[end - each["bytes"] : end], each.get("parts", {})
        )
        for each, end in zip(header["entries"], ends, strict=True)
    ]
    if header["format"] < 3 and header["case"].get("kind") in _MULTILEVEL and entries:
        loops = {
            "loop_keys": np.array([each.key for each in entries]),
            "loop_lengths": np.array([len(each.state) // 8 for each in entries]),
            "loop_states": np.frombuffer(states),
        }
        return Checkpoint(header["case"], [], arrays | loops)
    return Checkpoint(header["case"], entries, arrays, header.get("overwrites", False))
