"""The state of the adaptive solve between two meshes: in the journal, or for a large run in parts beside it."""

import dataclasses
import io
import json
import zipfile
from itertools import pairwise
from pathlib import Path

import numpy as np

from pdd.decomposition.distributed import DistributedSolution
from pdd.decomposition.flux.driver import History
from pdd.decomposition.flux.meshing import MeshWorker, SubdomainState
from pdd.results.files import parts
from pdd.results.files.folder import replacing
from pdd.sampling.journal import JournalEntry
from solvers.arrays import Floats
from solvers.errors import InputError

States = dict[int, SubdomainState]


def save(solution: DistributedSolution, key: str, history: History) -> None:
    pool, bounds = solution.pool, solution.ownership.bounds
    if pool.journal is None:
        return
    stream, states, written = io.BytesIO(), States(), {}
    if not solution.is_large(solution.sizes()["unknowns"]):
        states = {number: each for share in pool.each(_states) for number, each in share.items()}
    elif history.meshes:  # the first meshes are as quick to make as to read
        sizes = parts.write_by_owners(
            pool, folder := parts.new_folder(pool.journal.folder, "checkpoint"), _part, _write
        )
        written = {f"{folder.name}/{bounds[rank]}.npz": size for rank, size in enumerate(sizes) if size}
    text = json.dumps(dataclasses.asdict(history)).encode()
    for each in (np.frombuffer(text, np.uint8), *_flat([states[number] for number in sorted(states)])):
        np.save(stream, each)
    pool.journal.remember(JournalEntry(key, history.meshes, False, stream.getvalue(), written))


def restore(solution: DistributedSolution, key: str) -> History | None:
    """Give the workers the meshes that the journal holds under this key, if it has any."""
    pool, ownership = solution.pool, solution.ownership
    if pool.journal is None or (entry := pool.journal.recall(key)) is None:
        return None
    stream = io.BytesIO(entry.state)
    text, sizes, numbers = (np.load(stream) for _ in range(3))
    paths = [pool.journal.folder.absolute() / name for name in entry.parts]
    if not paths and not len(sizes):
        return None

    def hand_out(states: States) -> None:
        pool.at(ownership.owners(list(states)), MeshWorker.restore, [{k: each} for k, each in states.items()])

    if paths and parts.seen_by_all(pool, paths[0].parent):
        pool.run(_read_own, paths)
    else:
        for states in map(_read, paths) if paths else [dict(enumerate(_unflat(sizes, numbers)))]:
            hand_out(states)
    pool.run(MeshWorker.share_edges)
    return History(**json.loads(text.tobytes()))


def _states(worker: MeshWorker) -> States:
    return {number: worker.state(number) for number in worker.halo.own}


def _part(worker: MeshWorker) -> tuple[int, States]:
    return worker.halo.first, _states(worker)


def _flat(states: list[SubdomainState]) -> tuple[Floats, Floats]:
    """The lengths of the arrays of each, and those end to end."""
    arrays = [[np.ravel(each) for each in vars(state).values()] for state in states]
    numbers = np.concatenate([np.empty(0), *(each for row in arrays for each in row)])
    return np.array([[len(each) for each in row] for row in arrays]), numbers


def _unflat(sizes: Floats, numbers: Floats) -> list[SubdomainState]:
    """Their arrays come back flat, and as reals."""
    arrays = np.split(numbers, np.cumsum(sizes)[:-1])
    return [SubdomainState(*arrays[start:end]) for start, end in pairwise(range(0, sizes.size + 1, sizes.shape[1]))]


def _write(folder: Path, _: int, share: tuple[int, States]) -> int:
    """The file is named for its first position. Returns its size."""
    first, states = share
    if not states:
        return 0
    sizes, numbers = _flat(list(states.values()))
    with replacing(path := folder / f"{first}.npz") as draft, draft.open("wb") as file:
        np.savez(file, subdomains=list(states), sizes=sizes, numbers=numbers)
    return path.stat().st_size


def _read(path: Path) -> States:
    try:
        with np.load(path) as file:
            return dict(zip(file["subdomains"].tolist(), _unflat(file["sizes"], file["numbers"]), strict=True))
    except (OSError, EOFError, ValueError, KeyError, zipfile.BadZipFile):
        raise InputError(
            "output", f"the checkpoint {path} is damaged; remove it, to resume from an earlier one"
        ) from None


def _read_own(worker: MeshWorker, paths: list[Path]) -> None:
    """Of the parts, in order, those that hold own subdomains."""
    halo, own = worker.halo, set(worker.halo.own)
    for path, (start, end) in zip(paths, pairwise([*(int(each.stem) for each in paths), np.inf]), strict=True):
        if start < halo.first + len(own) and end > halo.first:
            worker.restore({number: each for number, each in _read(path).items() if number in own})
