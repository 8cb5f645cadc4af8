"""The checkpoints of an adaptive solve, for any discretisation. They are taken between meshes, and between rounds.

A checkpoint holds the state from which the work on the present mesh began: the meshes, and the solution so far. If it
is taken between rounds, it also holds the answers of the solves that have ended on this mesh, and the vectors of the
one that is under way. A resumed run makes the mesh's factors again, and goes on with the very next round.

`snapshots.py` has the layout of the files.

- A *round* is one iteration of the solve for the unknowns on the interfaces between the subdomains.
- A *worker* holds the subdomains of one MPI rank, which are that rank's *own*. Rank 0 directs all the workers.
- The *journal* is the run's store of checkpoints.
- A subdomain's *position* is its place in the fixed order of the *tree*, which halves the subdomains repeatedly.
- A *record* is what a checkpoint keeps of one subdomain. A *part* is a file with the records of one rank.
"""

import copy
import dataclasses
from pathlib import Path
from typing import Any

import numpy as np

from pdd.decomposition.core import snapshots
from pdd.decomposition.core.correction import SolveLog, round_vectors
from pdd.decomposition.core.discretisation import Discretisation
from pdd.decomposition.core.history import History
from pdd.decomposition.rounds.gcr import Round, Step
from pdd.decomposition.subdomains.worker import AdaptiveWorker, MeshRecord
from pdd.results.files import parts
from pdd.sampling.journal import JournalEntry
from pdd.sampling.pool import added

_MOST_GATHERED = 2**24  # bytes of records that rank 0 takes into the checkpoint itself; more go into parts


class Checkpoints:
    """Stores and restores the work of a `discretisation`, through its pool's journal. Without one it stores nothing.

    Attributes:
        log: The solves on the present mesh, to which the rounds add.
    """

    def __init__(self, discretisation: Discretisation) -> None:
        self._discretisation = discretisation
        self._field = discretisation.field
        self._pool = discretisation.pool
        self._journal = discretisation.pool.journal
        self.log = SolveLog()
        self._mesh_start: dict[str, Any] = {}  # rank 0's own state as the present mesh began
        self._resting_points = 0  # so far in this run and those that it resumes, as the journal's measure of progress

    def resume_or_start(self) -> History:
        """Restore the journal's checkpoint, if it has one for this run, or else make the first meshes.

        Return the history as it was when the present mesh began.
        """
        entry = self._journal.recall(self._discretisation.checkpoint_key) if self._journal else None
        snapshot = snapshots.decode(entry) if entry else None
        if entry and snapshot:
            self._resting_points = entry.done
            return self._resume(snapshot, list(entry.parts))
        history = History(self._field.setup.request.method.control or "residual")
        self._discretisation.start()
        self._begin_mesh(history)
        return history

    def between_meshes(self, history: History) -> None:
        """Note that the meshes have just been refined, and take a checkpoint if one is due."""
        self._begin_mesh(history)
        self.between_rounds()

    def between_rounds(self) -> None:
        """Take a checkpoint if one is due. This raises Stopped if the run must then stop."""
        self._resting_points += 1
        if self._journal:
            self._journal.keep(self._entry)

    def _begin_mesh(self, history: History) -> None:
        self.log = SolveLog()
        if self._journal:
            state = copy.deepcopy(self._discretisation.state())
            self._mesh_start = {"history": dataclasses.asdict(history), "discretisation": state}
            self._pool.run(_begin_records)

    def _entry(self) -> JournalEntry:
        """Gather the checkpoint, or have the ranks write its parts."""
        assert self._journal is not None
        pool = self._pool
        shared = self._mesh_start | {"solves": _log_as_json(self.log)}
        in_a_solve = bool(self.log.rounds)
        records: snapshots.Records = {}
        written = {}
        if self._field.is_large() or pool.reduce(added, _bytes_to_store, in_a_solve) > _MOST_GATHERED:
            folder = parts.new_folder(self._journal.folder, "checkpoint")
            sizes = parts.write_by_owners(pool, folder, _Part(in_a_solve), _write_part)
            for first, size in zip(self._field.ownership.bounds.tolist(), sizes, strict=False):
                if size:
                    written[f"{folder.name}/{first}.npz"] = size
        else:
            for share in pool.each(_records, in_a_solve):
                records |= share
        state = snapshots.encode(snapshots.Snapshot(shared, records))
        return JournalEntry(self._discretisation.checkpoint_key, self._resting_points, False, state, written)

    def _resume(self, snapshot: snapshots.Snapshot, part_names: list[str]) -> History:
        """Give the workers their subdomains from a `snapshot` and its parts, and return its history."""
        assert self._journal is not None
        shared = snapshot.shared
        self._mesh_start = {"history": shared["history"], "discretisation": shared["discretisation"]}
        self.log = _log_from_json(shared["solves"])
        self._discretisation.restore(copy.deepcopy(shared["discretisation"]))
        paths = [self._journal.folder.absolute() / name for name in part_names]
        if not paths:
            self._hand_out(snapshot.records)
        elif parts.seen_by_all(self._pool, paths[0].parent):
            self._pool.run(_read_own_parts, paths)
        else:
            for path in paths:
                self._hand_out(snapshots.read_part(path))
        self._pool.run(_settle)
        return History(**copy.deepcopy(shared["history"]))

    def _hand_out(self, records: snapshots.Records) -> None:
        self._pool.at(self._field.ownership.owners(list(records)), _take_up, list(records.items()))


def _log_as_json(log: SolveLog) -> dict[str, Any]:
    step = None
    if log.step is not None:
        step = dataclasses.asdict(log.step) | {"combinations": log.step.combinations.tolist()}
    return {"rounds": [[dataclasses.asdict(one) for one in solve] for solve in log.rounds], "step": step}


def _log_from_json(stored: dict[str, Any]) -> SolveLog:
    log = SolveLog([[Round(**one) for one in solve] for solve in stored["rounds"]])
    if stored["step"] is not None:
        log.step = Step(**stored["step"] | {"combinations": np.array(stored["step"]["combinations"])})
    return log


def _begin_records(worker: AdaptiveWorker) -> None:
    """Start a new record for each own subdomain, from its state as the present mesh begins."""
    worker.records = {number: MeshRecord(worker.stored(number)) for number in worker.halo.own}


def _record(worker: AdaptiveWorker, number: int, in_a_solve: bool) -> MeshRecord:
    """Return an own subdomain's record, with the vectors of the rounds if they are `in_a_solve`."""
    record = worker.records[number]
    if not in_a_solve:
        return record
    return MeshRecord(record.start, record.work | round_vectors(worker, number))


def _records(worker: AdaptiveWorker, in_a_solve: bool) -> snapshots.Records:
    return {number: _record(worker, number, in_a_solve) for number in worker.halo.own}


def _bytes_to_store(worker: AdaptiveWorker, in_a_solve: bool) -> int:
    size = 0
    for number in worker.halo.own:
        record = _record(worker, number, in_a_solve)
        size += sum(array.nbytes for array in (*record.start.values(), *record.work.values()))
    return size


@dataclasses.dataclass(frozen=True)
class _Part:
    """Makes a worker's part of a checkpoint: the position of its first subdomain in the tree, and its records."""

    in_a_solve: bool

    def __call__(self, worker: AdaptiveWorker) -> tuple[int, snapshots.Records]:
        return worker.halo.first, _records(worker, self.in_a_solve)


def _write_part(folder: Path, _rank: int, part: tuple[int, snapshots.Records]) -> int:
    """Write a part under the name of its first position. Return its size, which is 0 if it is empty."""
    first, records = part
    return snapshots.write_part(folder / f"{first}.npz", records) if records else 0


def _read_own_parts(worker: AdaptiveWorker, paths: list[Path]) -> None:
    """Take up the own subdomains from the parts at these `paths`, which are in the order of their positions."""
    halo = worker.halo
    firsts = [int(path.stem) for path in paths]
    ends = [*firsts[1:], len(halo.ownership.order)]
    for path, first, end in zip(paths, firsts, ends, strict=True):
        if first < halo.first + len(halo.own) and end > halo.first:
            for numbered in snapshots.read_part(path, wanted=set(halo.own)).items():
                _take_up(worker, numbered)


def _take_up(worker: AdaptiveWorker, numbered: tuple[int, MeshRecord]) -> None:
    """Restore one subdomain on its worker, from the pair of its number and its record."""
    number, record = numbered
    worker.take_up(number, record.start)
    worker.records[number] = record


def _settle(worker: AdaptiveWorker) -> None:
    """Let neighbours agree once all subdomains are restored, and give a record to any that has none."""
    worker.settle()
    for number in worker.halo.own:
        if number not in worker.records:  # format 4 kept nothing of a box
            worker.records[number] = MeshRecord(worker.stored(number))
