"""What a run may do with what its folder already holds: resume it, continue it, repeat it, or leave it alone.

An unfinished run of the same case is *resumed* from its checkpoint. A finished multilevel result whose case differs
only in its tolerances is *continued*: its samples are kept and added to. Cases are compared as JSON would store them.

A `case` is what is to be solved, as the tables of a case file. *Samples* are the arrays "ledger_*" of a result,
which hold the moments of each level's samples.
"""

import json
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from pdd.progress import Progress
from pdd.results.data import ResultData
from pdd.results.files import checkpoint, names, parts
from pdd.results.files.checkpoint import Checkpoint
from solvers.arrays import Floats
from solvers.errors import InputError

_TOLERANCES = ("tolerance", "relative_tolerance")
# A server may come back at another address, and a slow one needs a longer time-out. Neither changes a sample.
_FREE_KEYS = ("model.url", "model.timeout", "problem.url", "problem.timeout")
_WAYS_OUT = "choose another folder with -o, or replace its contents with --overwrite"
_MOST_KEYS_NAMED = 4  # keeps a message to a line or two


def starting_point(folder: Path, case: dict[str, Any], overwrite: bool, progress: Progress) -> Checkpoint:
    """Return what a run of `case` in this folder begins with. Refuse a folder that holds something else."""
    case = _as_stored(case)
    if overwrite and not _begun_with_overwrite(folder, case):
        return Checkpoint(case, entries=[], earlier={}, overwrites=True)

    latest = _latest_checkpoint(folder, progress)
    if latest is not None:
        _require_same(folder, latest.case, case, "an unfinished run")
        progress.line(f"resuming from the checkpoint in {folder}")
        return latest

    if (folder / names.RESULT).exists():
        return Checkpoint(case, entries=[], earlier=_samples_of_finished_run(folder, case))

    for name in names.OUTPUTS:
        if (folder / name).exists():
            raise InputError("output", f"{folder} holds a {name} from elsewhere; {_WAYS_OUT}")
    return Checkpoint(case, entries=[], earlier={})


def samples_to_continue(data: ResultData, stored_case: dict[str, Any], case: dict[str, Any]) -> dict[str, Floats]:
    """Return the samples in the result of `stored_case`, for a run of `case`, which may differ only in tolerances."""
    samples = _samples_in(data)
    if not samples:
        raise InputError("continue_from", "holds no samples; only a result that a multilevel estimator solved does")
    case = _as_stored(case)
    differences = _differences(_with_tolerances_of(case, _as_stored(stored_case)), case)
    if differences:
        raise InputError("continue_from", f"is a result of another case, which differs in {_listed(differences)}")
    return samples


def remove_checkpoints(folder: Path) -> None:
    for name in (names.ATTEMPTS, checkpoint.PREVIOUS, checkpoint.NAME):
        (folder / name).unlink(missing_ok=True)


def remove_outputs(folder: Path) -> None:
    for name in names.OUTPUTS:
        (folder / name).unlink(missing_ok=True)
    parts.remove_others(folder, "solution")


def remove_plots(folder: Path) -> None:
    for name in names.PLOTS:
        (folder / name).unlink(missing_ok=True)


def _begun_with_overwrite(folder: Path, case: dict[str, Any]) -> bool:
    """Return whether the folder holds an unfinished run of this case that itself began with --overwrite."""
    with suppress(InputError):  # a checkpoint of a later release is simply overwritten
        latest = next(checkpoint.read_undamaged(folder), None)
        if latest is not None:
            return latest.overwrites and bool(latest.entries) and not _differences(latest.case, case)
    return False


def _latest_checkpoint(folder: Path, progress: Progress) -> Checkpoint | None:
    """Return the last checkpoint that is whole, or None if the folder has none at all."""
    paths = [folder / name for name in (checkpoint.NAME, checkpoint.PREVIOUS) if (folder / name).exists()]
    if not paths:
        return None
    latest_path = paths[0]
    for path in paths:
        whole = checkpoint.read(path)
        if whole is None:
            continue
        if path != latest_path:
            progress.warn(f"{latest_path} is damaged; resuming from the checkpoint before it")
            latest_path.unlink()  # or it would take the whole one's place at the next write
        return whole
    raise InputError(
        "output", f"the checkpoint {latest_path} is damaged, and there is no earlier one; start again with --overwrite"
    )


def _samples_of_finished_run(folder: Path, case: dict[str, Any]) -> dict[str, Floats]:
    """Return the samples to continue from the folder's result; none if `case` only repeats it. Refuse any other."""
    from pdd.results.files import hdf5  # h5py and the finite elements are slow to import

    try:
        data, stored_case = hdf5.read(folder / names.RESULT)
    except InputError:
        reason = f"{folder} holds a {names.RESULT} that this release cannot read; {_WAYS_OUT}"
        raise InputError("output", reason) from None
    tolerances_differ = any(stored_case.get(key) != case.get(key) for key in _TOLERANCES)
    samples = _samples_in(data) if tolerances_differ else {}
    if samples:
        stored_case = _with_tolerances_of(case, stored_case)
    _require_same(folder, stored_case, case, "the result")
    return samples


def _samples_in(data: ResultData) -> dict[str, Floats]:
    """Return the arrays from which a multilevel result is continued. Other kinds have none."""
    samples = {name: values for name, values in data.arrays.items() if name.startswith("ledger_")}
    if samples and data.summary.kind == "sde":
        # Formats 1 and 2 have no signature. Their steps were equal, and their times were the steps' starts.
        samples.setdefault("ledger_signature", np.array([data.summary.details["coarsest_steps"], 0.0]))
    return samples


def _as_stored(case: dict[str, Any]) -> dict[str, Any]:
    """Return a case as it would come back from JSON, with lists for tuples and text for what JSON lacks."""
    stored: dict[str, Any] = json.loads(json.dumps(case, default=str))
    return stored


def _with_tolerances_of(source: dict[str, Any], case: dict[str, Any]) -> dict[str, Any]:
    """Return `case` with the tolerances of `source`."""
    return case | {key: source.get(key) for key in _TOLERANCES}


def _differences(first: dict[str, Any], second: dict[str, Any], prefix: str = "") -> list[str]:
    """Return the dotted keys, such as "method.control", at which two cases differ in a way that matters."""
    keys = []
    for name in sorted(first | second):
        key = prefix + name
        one = first.get(name)
        other = second.get(name)
        if isinstance(one, dict) and isinstance(other, dict):
            keys += _differences(one, other, f"{key}.")
        elif one != other and key not in _FREE_KEYS:
            keys.append(key)
    return keys


def _listed(keys: list[str]) -> str:
    return ", ".join(keys[:_MOST_KEYS_NAMED])


def _require_same(folder: Path, stored_case: dict[str, Any], case: dict[str, Any], contents: str) -> None:
    """Raise InputError if the cases differ. `contents` are the message's words for what the folder holds."""
    differences = _differences(stored_case, case)
    if differences:
        reason = f"{folder} holds {contents} of another case, which differs in {_listed(differences)}; {_WAYS_OUT}"
        raise InputError("output", reason)
