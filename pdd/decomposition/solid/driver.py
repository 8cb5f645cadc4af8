"""Rank 0's part in three dimensions: solve at two orders, estimate the error, refine, and solve again."""

import dataclasses
import json
import math
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, field
from functools import partial

import numpy as np

from pdd.decomposition.budget import Budget, Outcome
from pdd.decomposition.distributed import DistributedSolution
from pdd.decomposition.flux.driver import GAIN, History, MeshDriver
from pdd.decomposition.flux.operator import PATIENCE, Walked
from pdd.decomposition.flux.rounds import Products, RoundLoop, StalledRounds, unit_for
from pdd.decomposition.solid.notes import is_infinite, solid_cause
from pdd.decomposition.solid.worker import SolidWorker
from pdd.progress import Progress
from pdd.sampling.journal import JournalEntry
from pdd.sampling.ownership import Ownership, balanced, merged_sums, total
from pdd.sampling.pool import largest
from solvers.arrays import Floats
from solvers.errors import InputError
from solvers.fem.hexahedra.lines import Line
from solvers.fem.hexahedra.marking import CHECK_ORDERS, SMALLEST, Mesh, SolidReport, refined
from solvers.walks.euler import TrappedWalks
from solvers.walks.patches import LITTLE_ABSORPTION

_MOST_MESHES, _DIRECT_PATIENCE = 40, 100
_MOST_DIRECTIONS = 32  # more lose their orthogonality beside a good conductor
_MOST_UNKNOWNS, _UNKNOWNS_FOR_A_SUBDOMAIN = 2e7, 2e4  # whichever allows more
_NOT_SEPARABLE = 4  # times the memory for each unknown
_MOST_ON_A_LINE = 200  # nodes
_NODAL_SHARE, _OUTPUT_SHARE = 1e-2, 0.1  # of the goal, for the rounds; and of that again, if there are outputs
_FIRST_GAIN, _LATER_GAIN = 1e-9, 0.05  # by which the first solve and each later one need cut the error, at most
_REDUCTION = 0.01  # of the flux jump, without which a small correction is not trusted
_MOST_SOLVES = 12
_ROUNDING = 2e-13  # of the solution's size
_OUTPUT_FACTOR = 1.5  # an output's error over its change from the check, as at the worst edges


@dataclass(frozen=True)
class SolidEstimate:
    """`outputs` (n, 2) has the value and the error of each."""

    budget: Budget
    report: SolidReport
    outputs: Floats = field(default_factory=lambda: np.empty((0, 2)))


class SolidSolver(MeshDriver[SolidEstimate]):
    """The `goal` is the tolerance, or less once an output has needed that."""

    def __init__(self, solution: DistributedSolution, progress: Progress) -> None:
        super().__init__(solution, progress)
        self._mesh: Mesh = self._setup.mesh
        self._last_mesh: Mesh = []
        self._goal: float = self._setup.tolerance
        self._separable, self._full = True, False

    def run(self) -> Outcome:
        *_, estimate = self._estimates()
        setup, details = self._setup, {"method": self._method() | {"nodal": False}, "meshes": self._history.meshes}
        if len(estimate.outputs):
            pairs = zip(setup.outputs, estimate.outputs.tolist(), strict=True)
            details["outputs"] = {each.name: {"value": value, "error": error} for each, (value, error) in pairs}
        details["order"] = max(max(each.orders) for lines in self._mesh for each in lines)
        cause = self._failure or solid_cause(setup, estimate.budget, estimate.report, estimate.outputs, self._full)
        return Outcome(self._history.rounds, estimate.budget, self._steps(), cause, None, None, details)

    def _estimates(self) -> Iterator[SolidEstimate]:
        key, journal = (
            f"solid on {self._setup.partition.shape} from {self._sizes(self._mesh).sum()}",
            self._pool.journal,
        )
        if self._too_large(self._mesh):
            raise InputError(
                "domain",
                f"needs {self._sizes(self._mesh).sum():,.0f} unknowns on its first mesh, to follow its thin parts and "
                "narrow data; leave out or widen the thinnest, or solve a part of it",
            )
        if journal and (entry := journal.recall(key)):
            history, meshes, self._goal = json.loads(entry.state)
            self._history = History(**history)
            self._mesh, self._last_mesh = (
                [
                    [Line(low, high, tuple(breaks), tuple(orders)) for low, high, breaks, orders in lines]
                    for lines in each
                ]
                for each in meshes
            )
        while True:
            if journal:
                lines = [
                    [list(map(dataclasses.astuple, each)) for each in mesh] for mesh in (self._mesh, self._last_mesh)
                ]
                state = json.dumps([dataclasses.asdict(self._history), lines, self._goal]).encode()
                journal.remember(JournalEntry(key, self._history.meshes, False, state, {}))
            try:
                estimate = self._solve_or_change()
            except StalledRounds:
                estimate = self._give_up(
                    "the rounds stalled. A positive c near an eigenvalue can cause that, as can a very strong drift, "
                    "a strong anisotropy oblique to the axes, or a k that changes steeply; try other subdomains"
                )
            self._history.meshes += 1
            self._announce(estimate.budget.total)
            yield estimate
            if not self._refine(estimate):
                return

    def _sizes(self, mesh: Mesh) -> Floats:
        """The nodes of each subdomain."""
        places = self._setup.partition.places.T
        return np.prod([np.array(list(map(len, lines)))[k] for lines, k in zip(mesh, places, strict=True)], axis=0)

    def _too_large(self, mesh: Mesh) -> bool:
        limit = max(
            _MOST_UNKNOWNS / (1 if self._separable else _NOT_SEPARABLE),
            _UNKNOWNS_FOR_A_SUBDOMAIN * len(self._setup.partition),
        )
        return self._sizes(mesh).sum() > limit or max(len(each) for lines in mesh for each in lines) > _MOST_ON_A_LINE

    def _refine(self, estimate: SolidEstimate) -> bool:
        """Returns whether there is a finer mesh to solve on."""
        setup, budget, excesses = self._setup, estimate.budget, self._history.excesses
        if self._failure or not math.isfinite(budget.total) or self._history.meshes >= _MOST_MESHES:
            return False
        floor = budget.nodes + budget.rounding
        wanted = zip(setup.outputs, estimate.outputs[:, 1], strict=True)
        excess = max(
            (error / each.tolerance for each, error in wanted if each.tolerance and error < math.inf), default=0
        )
        if budget.total <= setup.tolerance:
            excesses.append(excess)
            if excess <= 1 or (len(excesses) > 3 and excess > excesses[-4] / 2):
                return False
            self._goal = min(self._goal, max(budget.elements, budget.rounding)) / min(2 * excess, GAIN)
        elif budget.elements < floor:
            return False
        smallest = max(SMALLEST * setup.partition.size, 1e4 * np.spacing(np.abs(setup.partition.bounds).max()))
        finer = partial(refined, self._mesh, estimate.report, smallest=smallest)
        mesh = finer(max(self._goal, budget.rounding))
        if mesh is not None and self._too_large(mesh):  # a smaller step may still fit
            mesh = finer(max(self._goal, budget.elements / 2) * 2)
        self._full = mesh is not None and self._too_large(mesh)
        if mesh is None or self._full:
            return False
        self._mesh, self._last_mesh = mesh, self._mesh
        return True

    def _unsolved(self) -> SolidEstimate:
        if self._last_mesh:
            self._mesh, self._last_mesh = self._last_mesh, []
            with suppress(StalledRounds):
                return self._solve(by_walks=False)
        self._share_out()
        self._pool.run(SolidWorker.factor, self._mesh)
        return SolidEstimate(Budget(math.inf, 0, 0, 0, 0), SolidReport.empty(self._mesh))

    def _share_out(self) -> None:
        order = self._setup.partition.tree.order
        bounds = balanced(
            self._sizes(self._mesh)[order].astype(float), Ownership.even_bounds(len(order), self._pool.size)
        )
        self._solution.moved(bounds)
        self._pool.run(SolidWorker.own, bounds)

    def _solve(self, by_walks: bool) -> SolidEstimate:
        pool, setup, steps = self._pool, self._setup, 0
        expected = self._history.rounds[-1]["error"] / GAIN**2 if self._history.meshes else 0
        self._nodal_tolerance = _NODAL_SHARE * max(self._goal, expected) * (_OUTPUT_SHARE if setup.outputs else 1)
        self._share_out()
        pool.run(SolidWorker.factor, [[each.lowered(CHECK_ORDERS) for each in lines] for lines in self._mesh])
        if by_walks:
            steps, _, cause = pool.reduce(Walked.of_all, SolidWorker.walk)
            if cause or pool.reduce(any, SolidWorker.factor_walks):
                raise TrappedWalks(cause or LITTLE_ABSORPTION)
        else:
            pool.run(SolidWorker.factor_direct)
        self._converge(by_walks, steps, polished=False)
        check_force, check = self._centre()[0], self._outputs()
        pool.run(SolidWorker.factor, self._mesh)
        self._separable = pool.reduce(all, SolidWorker.separable)
        if not by_walks:
            pool.run(SolidWorker.factor_direct)
        nodes = self._converge(by_walks, 0, polished=True)
        self._require_balance(*self._centre(), check_force)
        report, sums = pool.reduce(SolidReport.of_all, SolidWorker.report), self._outputs()
        resolution = np.spacing(np.abs(setup.partition.bounds).max()) / setup.partition.size
        rounding = (_ROUNDING + 10 * resolution) * report.largest_value + 4 * np.spacing(abs(setup.offset))
        changes = np.maximum(np.abs(sums[:, 0] - check[:, 0]), sums[:, 2])
        outputs = np.column_stack(
            [
                sums[:, 0],
                np.nan_to_num(
                    _OUTPUT_FACTOR * setup.caution * changes + _ROUNDING * sums[:, 1], nan=np.inf, posinf=np.inf
                ),
            ]
        )
        outputs[[is_infinite(setup, each) for each in setup.outputs], 1] = np.inf
        return SolidEstimate(Budget(nodes, 0.0, report.error, 0.0, rounding), report, outputs)

    def _converge(self, by_walks: bool, steps: int, polished: bool) -> float:
        """Solve for corrections, from the true residual each time, until one is small. Returns its size.

        If the solution need not be `polished`, the rounds' own estimate is trusted.
        """
        pool, setup, last = self._pool, self._setup, math.inf
        tolerance = self._nodal_tolerance
        patience = PATIENCE[setup.walks_required] if by_walks else _DIRECT_PATIENCE
        loop = RoundLoop(pool, unit_for(setup.tolerance), patience, _MOST_DIRECTIONS)
        pool.run(SolidWorker.use_corrections, pool.reduce(all, SolidWorker.definite))
        for number in range(_MOST_SOLVES):
            products = pool.reduce(Products.of_all, SolidWorker.pose)
            for each in loop(products, tolerance, _LATER_GAIN if number else _FIRST_GAIN, _REDUCTION):
                self._record(tolerance, steps, each.error, each.variance)
                steps = 0
            before, (last, size) = last, pool.reduce(largest, SolidWorker.take).tolist()
            small = max(10 * tolerance, _ROUNDING * size)
            if (number and last <= small) or not last < before / 2 or (not polished and each.error <= tolerance):
                break
        return last

    def _outputs(self) -> Floats:
        """(outputs, 3), as `SolidWorker.output_sums` has them."""
        setup = self._setup
        if not setup.outputs:
            return np.empty((0, 3))
        sizes = [self._volume if each.mean else 1 for each in setup.outputs]
        return total(self._pool.reduce(merged_sums, SolidWorker.output_sums)) / np.array(sizes)[:, None]

    @property
    def _volume(self) -> float:
        return float(np.ptp(self._setup.partition.cells, axis=1).prod(axis=1).sum())

    def _centre(self) -> tuple[float, float]:
        """If any constant can be added to the solution, make its mean zero. Returns by how much the data fail to
        balance, and their size."""
        if not self._setup.layout.floats:
            return 0.0, 0.0
        integral, force, size = total(self._pool.reduce(merged_sums, SolidWorker.balance)).tolist()
        self._pool.run(SolidWorker.shift, -integral / self._volume)
        return force, size

    @staticmethod
    def _require_balance(force: float, size: float, check_force: float) -> None:
        """Refuse an imbalance that the change from the check does not explain."""
        if abs(force) > 30 * abs(force - check_force) + 1e-6 * size:
            raise InputError(
                "boundary",
                "gives only fluxes, and c is zero, so a solution needs the integral of f to equal that of the flux "
                f"out. They differ by {force:.4g}. Balance them, or give a Dirichlet or a Robin condition somewhere",
            )
