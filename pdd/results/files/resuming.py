"""What a run may do with what its folder already holds: resume it, continue it, repeat it, or leave it alone."""

import json
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from pdd.progress import Progress
from pdd.results.data import ResultData
from pdd.results.files import checkpoint, parts
from pdd.results.files.checkpoint import Checkpoint
from solvers.arrays import Floats
from solvers.errors import InputError

_RESULT = "result.h5"
_PLOTS = (
    "solution",
    "convergence",
    "speedup",
    "estimates",
    "levels",
    "paths",
    "histogram",
    "fields",
    "distribution",
    "trajectories",
    "profile",
    "pit",
    "fan",
    "leads",
    "stations",
    "reliability",
)
_OUTPUTS = (_RESULT, "summary.json", "solution.vtu", "solution.pvtu", *(f"{name}.png" for name in _PLOTS))
_TOLERANCES = ("tolerance", "relative_tolerance")
# A server may come back at another address, and a slow one needs a longer time-out. Neither changes a sample.
_FREE_KEYS = (".model.url", ".model.timeout", ".problem.url", ".problem.timeout")
_WAYS_OUT = "choose another folder with -o, or replace its contents with --overwrite"


def starting_point(folder: Path, case: dict[str, Any], overwrite: bool, progress: Progress) -> Checkpoint:
    case = json.loads(json.dumps(case, default=str))
    if overwrite and not _begun_with_overwrite(folder, case):
        return Checkpoint(case, [], {}, overwrites=True)
    if found := _latest_checkpoint(folder, progress):
        _require_same(folder, found.case, case, "an unfinished run")
        progress.line(f"resuming from the checkpoint in {folder}")
        return found
    if not (folder / _RESULT).exists():
        for name in (name for name in _OUTPUTS if (folder / name).exists()):
            raise InputError("output", f"{folder} holds a {name} from elsewhere; {_WAYS_OUT}")
        return Checkpoint(case, [], {})
    from pdd.results.files import hdf5

    try:
        data, stored = hdf5.read(folder / _RESULT)
    except InputError:
        raise InputError("output", f"{folder} holds a {_RESULT} that this release cannot read; {_WAYS_OUT}") from None
    changed = any(stored.get(key) != case.get(key) for key in _TOLERANCES)
    samples = stored_samples(data) if changed else {}
    _require_same(folder, _with_tolerances(stored, case) if samples else stored, case, "the result")
    return Checkpoint(case, [], samples)


def _begun_with_overwrite(folder: Path, case: dict[str, Any]) -> bool:
    with suppress(InputError):
        for found in filter(None, (checkpoint.read(folder / name) for name in (checkpoint.NAME, checkpoint.PREVIOUS))):
            return found.overwrites and bool(found.entries) and not _differences(found.case, case)
    return False


def stored_samples(data: ResultData) -> dict[str, Floats]:
    """Those from which a multilevel result is continued; none for another kind."""
    samples = {name: each for name, each in data.arrays.items() if name.startswith("ledger_")}
    if samples and data.summary.kind == "sde":  # in formats 1 and 2 its steps were equal, and its times their starts
        samples.setdefault("ledger_signature", np.array([data.summary.details["coarsest_steps"], 0.0]))
    return samples


def samples_to_continue(data: ResultData, stored: dict[str, Any], case: dict[str, Any]) -> dict[str, Floats]:
    """Those of a result of the `stored` case, for a run of the same `case` to other tolerances."""
    if not (samples := stored_samples(data)):
        raise InputError("continue_from", "holds no samples; only a result that a multilevel estimator solved does")
    stored, case = json.loads(json.dumps([stored, case], default=str))
    if differences := _differences(_with_tolerances(stored, case), case):
        raise InputError("continue_from", f"is a result of another case, which differs in {', '.join(differences[:4])}")
    return samples


def _with_tolerances(stored: dict[str, Any], case: dict[str, Any]) -> dict[str, Any]:
    return stored | {key: case.get(key) for key in _TOLERANCES}


def clear(folder: Path, outputs: bool = False) -> None:
    """Remove the checkpoints, or else the outputs of an earlier case."""
    for name in _OUTPUTS if outputs else (checkpoint.PREVIOUS, checkpoint.NAME):
        (folder / name).unlink(missing_ok=True)
    if outputs:
        parts.remove_others(folder, "solution")


def remove_plots(folder: Path) -> None:
    for name in _PLOTS:
        (folder / f"{name}.png").unlink(missing_ok=True)


def _latest_checkpoint(folder: Path, progress: Progress) -> Checkpoint | None:
    paths = [folder / name for name in (checkpoint.NAME, checkpoint.PREVIOUS) if (folder / name).exists()]
    for path in paths:
        if found := checkpoint.read(path):
            if path != paths[0]:
                progress.warn(f"{paths[0]} is damaged; resuming from the checkpoint before it")
                paths[0].unlink()  # or it would take that one's place at the next write
            return found
    if paths:
        raise InputError(
            "output", f"the checkpoint {paths[0]} is damaged, and there is no earlier one; start again with --overwrite"
        )
    return None


def _differences(first: Any, second: Any, key: str = "") -> list[str]:
    if isinstance(first, dict) and isinstance(second, dict):
        return [
            each
            for name in sorted(first | second)
            for each in _differences(first.get(name), second.get(name), f"{key}.{name}")
        ]
    return [] if first == second or key in _FREE_KEYS else [key.lstrip(".")]


def _require_same(folder: Path, stored: dict[str, Any], case: dict[str, Any], what: str) -> None:
    if differences := _differences(stored, case):
        raise InputError(
            "output",
            f"{folder} holds {what} of another case, which differs in {', '.join(differences[:4])}; {_WAYS_OUT}",
        )
