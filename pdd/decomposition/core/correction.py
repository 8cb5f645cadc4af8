"""The one primitive of every field solve: find delta from J delta = -R(u), by the rounds, and add it to u.

R is the residual of the weak form, and J its Jacobian. A linear solve is one such correction, a step of iterative
refinement is another, and so is each solve that estimates an error.

Every decision follows from what the rounds return. So a run resumes within a mesh by simply running again: a solve
that had ended is answered from the `SolveLog`, and the one that was under way goes on from its last round.

- A *worker* holds the subdomains of one MPI rank, which are that rank's *own*. Rank 0 directs all the workers.
- An *iterate* is a function that is being solved for, which the ranks hold under a name.
- Each subdomain eliminates its inner unknowns, which leaves a system for the unknowns on the interfaces.
- A *round* is one iteration on that system, by the generalised conjugate residual method (GCR) of `rounds/gcr.py`.
- A round ends by choosing a *step*: the combination of search directions by which the interface unknowns then move.
- The rounds count u in a *unit*, a power of two near the tolerance, so that no square overflows.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from pdd.decomposition.core.history import History
from pdd.decomposition.rounds.gcr import (
    Accuracy,
    Products,
    Round,
    RoundLimits,
    Step,
    best_step,
    is_solved,
    measure_round,
    unit_for,
)
from pdd.decomposition.subdomains.distributed import DistributedField
from pdd.decomposition.subdomains.worker import AdaptiveWorker
from pdd.progress import Progress
from pdd.sampling.pool import largest
from solvers.arrays import Floats

# Gives the right-hand side of a solve on one own subdomain, from the worker and the subdomain's number.
Load = Callable[[Any, int], Floats]

_ROUND_VECTORS = "rounds"  # the name under which a checkpoint holds the vectors of the solve that is under way


class Correction(NamedTuple):
    """What one solve found.

    Attributes:
        error: The rounds' estimate of the error that is left at the interface nodes.
        change: The largest entry of delta.
        size: The largest entry of u, once delta has been added.
    """

    error: float
    change: float
    size: float


@dataclass
class SolveLog:
    """The `rounds` of each solve on the present mesh so far, and the `step` that the very last of them has chosen.

    The step is None before the first solve, and after a round whose sums were not finite, which ends its solve.
    """

    rounds: list[list[Round]] = field(default_factory=list)
    step: Step | None = None


@dataclass(frozen=True)
class _Solve:
    """The solve with this `index` on the present mesh. It corrects the iterate with this `name`, for a `load`."""

    index: int
    name: str
    load: Load | None

    @property
    def answer(self) -> str:
        """The name under which a checkpoint holds the interface unknowns that this solve ended with."""
        return f"answer {self.index}"


class InterfaceSolver:
    """Rank 0's side of the corrections on one mesh.

    Args:
        field: The subdomains, whose workers must have made their interface system before a correction.
        history: Is told of the rounds on the user's problem.
        progress: Is told of the very first round on walks, as a sign of life.
        log: The solves on this mesh so far: none, unless the run has been resumed. Every later round is added to it.
        between_rounds: Is called after each new round, when the workers and the log are fit for a checkpoint.

    Attributes:
        limits: What the rounds may spend. It must be set before a correction.
    """

    limits: RoundLimits

    def __init__(
        self,
        field: DistributedField,
        history: History,
        progress: Progress,
        log: SolveLog,
        between_rounds: Callable[[], None],
    ) -> None:
        self.field = field
        self.history = history
        self._progress = progress
        self._log = log
        self._between_rounds = between_rounds
        self._unit = unit_for(field.setup.tolerance)
        self._solves_begun = 0

    def correct(self, name: str, accuracy: Accuracy, load: Load | None = None, reported: bool = False) -> Correction:
        """Solve J delta = -R(u) for the workers' iterate u of this `name`, and add delta to it.

        The name is `SOLUTION`, `CHECK`, or any other under which the discretisation has stored an iterate. The rounds
        go on until they reach the `accuracy`, and raise StalledRounds if they cannot. A `load` takes the place of
        -R(u). The rounds go into the history if they are `reported`.
        """
        solve = _Solve(self._solves_begun, name, load)
        self._solves_begun += 1
        has_ended_before = solve.index < len(self._log.rounds) - 1
        rounds: list[Round] = []
        for latest in self._rounds(solve):
            rounds.append(latest)
            # With an exact preconditioner the first round is the solve itself, and only the second knows an error. So
            # the first is not reported, unless it has failed and there will be no second.
            is_exact = self.limits.patience is None
            is_worth_reporting = not is_exact or len(rounds) > 1 or not np.isfinite(latest.error)
            if reported and is_worth_reporting:
                self._report(latest, accuracy)
            if is_solved(rounds, accuracy, self.limits):
                break
        pool = self.field.pool
        if has_ended_before:
            change, size = pool.reduce(largest, _repeat, solve).tolist()
        else:
            change, size = pool.reduce(largest, _finish, solve, self._log.step).tolist()
        return Correction(rounds[-1].error, change, size)

    def correct_locally(self, name: str) -> None:
        """Solve each subdomain's own equations for an iterate, and leave its interface unknowns as they are."""
        self.field.pool.run(_solve_alone, name)

    def _rounds(self, solve: _Solve) -> Iterator[Round]:
        """Yield the rounds of a solve for as long as the caller asks: first any that are logged, and then new ones.

        The log's step belongs to the last solve in the log. An earlier solve never advances by it: its logged rounds
        lead the caller to the same decision as before, so the caller stops at the last of them.
        """
        log = self._log
        pool = self.field.pool
        if solve.index == len(log.rounds):
            # The first step needs no round of its own: it combines the directions that earlier solves have left.
            products = pool.reduce(Products.of_all, _begin, solve)
            log.rounds.append([])
            log.step = best_step(products, self.limits.most_directions)
            if log.step is None:
                log.rounds[-1].append(measure_round(products, [], self._unit))
        elif solve.index == len(log.rounds) - 1:
            assert log.step is not None
            pool.run(_resume, solve, log.step)
        rounds = log.rounds[solve.index]
        yield from list(rounds)
        while log.step is not None:
            products = pool.reduce(Products.of_all, _advance, log.step)
            log.step = best_step(products, self.limits.most_directions)
            rounds.append(measure_round(products, rounds, self._unit))
            if log.step is not None:
                self._between_rounds()
            yield rounds[-1]

    def _report(self, latest: Round, accuracy: Accuracy) -> None:
        history = self.history
        history.add_round(accuracy.tolerance, latest.error, latest.variance)
        if len(history.rounds) == 1 and history.control == "residual":
            self._progress.line(f"round  1: nodal error {latest.error:.1e}, {history.steps:.1e} steps")


# The rest runs on every rank.


def round_vectors(worker: AdaptiveWorker, number: int) -> dict[str, Floats]:
    """Return what a checkpoint between two rounds must keep of the solve that is under way, on one own subdomain."""
    return {_ROUND_VECTORS: worker.system.state(number)}


def _condense(worker: AdaptiveWorker, name: str, load: Load | None) -> None:
    """Eliminate each own subdomain's inner unknowns from a right-hand side, and keep the result in the worker.

    That side is the `load`, or else -R(u) for the iterate with this `name`. A space's `residual` is -R(u) already.
    """
    worker.condensed = {}
    for number in worker.halo.own:
        iterate = worker.iterates[name][number]
        residual = iterate.space.residual(worker.setup.form, iterate.values) if load is None else load(worker, number)
        worker.condensed[number] = iterate.operator.condense(residual)


def _extend(worker: AdaptiveWorker, name: str, unknowns: dict[int, Floats]) -> Floats:
    """Add to an iterate the delta that has these interface `unknowns`. Return the largest entries of delta and of u."""
    sizes = [(0.0, 0.0)]
    for number in worker.halo.own:
        iterate = worker.iterates[name][number]
        delta = iterate.operator.extend(worker.condensed.pop(number), unknowns[number])
        iterate.values = iterate.values + delta
        sizes.append((np.abs(delta).max(), np.abs(iterate.values).max()))
    return np.max(sizes, axis=0)


def _begin(worker: AdaptiveWorker, solve: _Solve) -> Products:
    """Begin a solve from zero interface unknowns. Return this rank's dot products, which give the first step."""
    _condense(worker, solve.name, solve.load)
    unit = unit_for(worker.setup.tolerance)
    return worker.system.begin([condensed.flux / unit for condensed in worker.condensed.values()])


def _advance(worker: AdaptiveWorker, step: Step) -> Products:
    """Take the last round's `step`, and do the next round. Return this rank's dot products for the next step."""
    return worker.system.advance(step)


def _finish(worker: AdaptiveWorker, solve: _Solve, last_step: Step | None) -> Floats:
    """End a solve with its `last_step`, if any, and add delta to the iterate. Return the largest |delta| and |u|."""
    if last_step is not None:
        worker.system.take(last_step)
    unit = unit_for(worker.setup.tolerance)
    unknowns = {number: worker.system.unknowns(number) * unit for number in worker.halo.own}
    for number, record in worker.records.items():
        record.work[solve.answer] = unknowns[number]
    return _extend(worker, solve.name, unknowns)


def _repeat(worker: AdaptiveWorker, solve: _Solve) -> Floats:
    """Apply the answer of a solve that had ended before the checkpoint. Return the largest |delta| and |u|."""
    _condense(worker, solve.name, solve.load)
    unknowns = {number: worker.records[number].work[solve.answer] for number in worker.halo.own}
    return _extend(worker, solve.name, unknowns)


def _resume(worker: AdaptiveWorker, solve: _Solve, step: Step) -> None:
    """Take up the solve that was under way at the checkpoint, just before this `step`."""
    _condense(worker, solve.name, solve.load)
    worker.system.restore([worker.records[number].work.pop(_ROUND_VECTORS) for number in worker.halo.own], step)


def _solve_alone(worker: AdaptiveWorker, name: str) -> None:
    """Correct the iterate with this `name` inside each own subdomain, with delta = 0 on the interfaces."""
    _condense(worker, name, None)
    _extend(worker, name, {number: np.zeros_like(condensed.flux) for number, condensed in worker.condensed.items()})
