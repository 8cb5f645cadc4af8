"""The error of a solution on boxes: from its check, which is the problem at lower orders, and a finer quadrature.

- A *box* is one subdomain of a solid: a cell of a grid. Its mesh is the product of three *lines* of 1D elements.
- A *round* is one iteration of the solve for the unknowns on the interfaces between the subdomains.
- An *iterate* is a function that is being solved for, which the ranks hold under a name.
- A solution *floats* if any constant can be added to it. It is then held at one node, the *anchor*.
- A *nodal* tolerance is on the unknowns at the interfaces.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from pdd.decomposition.core.budget import ADVICE, OFFSET_ROUNDING, POSITION_ROUNDING, Budget, Estimate
from pdd.decomposition.core.correction import InterfaceSolver
from pdd.decomposition.core.outputs import estimate_outputs
from pdd.decomposition.core.steady import centre, polish, solve_linear, unbalanced
from pdd.decomposition.rounds.gcr import Accuracy
from pdd.decomposition.solid.setup import SolidSetup
from pdd.decomposition.solid.worker import ROUNDING, SolidWorker
from pdd.decomposition.subdomains.distributed import DistributedField
from pdd.decomposition.subdomains.worker import CHECK, SOLUTION, Iterate
from pdd.sampling.ownership import PartialSums
from pdd.sampling.pool import largest
from solvers.arrays import Floats
from solvers.fem.hexahedra.marking import SolidReport, compared

_DEFECT = "defect"  # the name of one more iterate: what a finer quadrature would add to the solution


@dataclass(frozen=True)
class AccuracyPolicy:
    """How accurately each solve on boxes is done. All of these were chosen by trial."""

    # The rounds go to this share of the error that is aimed at, and to the second share of that if there are outputs.
    # A round costs as much as the factors here, so they stop far sooner than in the plane.
    nodal_share: float = 1e-2
    output_share: float = 0.1
    # Iterative refinement ends with a correction of so many times the rounds' tolerance.
    polish_goal: float = 10.0
    # The problem is called ill-conditioned if that correction outweighs the elements, and is this many times rounding.
    ill_conditioned: float = 100.0
    # Where only fluxes are given, the data are refused if their imbalance is this many times its change from the
    # check's, and this share of the size of the loads besides.
    imbalance_over_change: float = 30.0
    imbalance_share: float = 1e-6


ACCURACY = AccuracyPolicy()


class Imbalance(NamedTuple):
    """The `force` with which the anchor holds a solution that floats, and the sum of the sizes of the `loads`."""

    force: float = 0.0
    loads: float = 0.0


def solve_check(solver: InterfaceSolver, tolerance: float) -> Imbalance:
    """Solve for the workers' iterate `CHECK` to this nodal `tolerance`, and have them keep it. Return its imbalance."""
    if solve_linear(solver, CHECK, tolerance) > tolerance:  # one solve gains only so many digits
        polish(solver, CHECK, ACCURACY.polish_goal * tolerance, ROUNDING, reported=True)
    imbalance = _centre_if_floating(solver.field, CHECK)
    solver.field.pool.run(SolidWorker.accept_check)
    return imbalance


def estimate_error(setup: SolidSetup, solver: InterfaceSolver, tolerance: float, of_check: Imbalance) -> Estimate:
    """Finish the workers' solution to this nodal `tolerance`, and estimate its error. `of_check` is from `solve_check`.

    The rounds' own estimate is not trusted here, as the corrections are only those of a model. So the solve is always
    repeated on its true residual, and the last correction stands for the error at the nodes.
    """
    field = solver.field
    polish_goal = ACCURACY.polish_goal * tolerance
    nodes = polish(solver, SOLUTION, polish_goal, ROUNDING, reported=True)
    imbalance = _centre_if_floating(field, SOLUTION)
    change = abs(imbalance.force - of_check.force)
    if abs(imbalance.force) > ACCURACY.imbalance_over_change * change + ACCURACY.imbalance_share * imbalance.loads:
        raise unbalanced(setup.form, imbalance.force)
    quadrature = _quadrature_error(solver)
    report = field.pool.reduce(SolidReport.of_all, _report)

    grid = setup.partition
    resolution = np.spacing(np.abs(grid.bounds).max()) / grid.size
    rounding = (ROUNDING + POSITION_ROUNDING * resolution) * report.largest_value
    rounding += OFFSET_ROUNDING * np.spacing(abs(setup.offset))
    budget = Budget(nodes=nodes, elements=report.error, quadrature=quadrature, rounding=float(rounding))
    obstacle = None
    if math.isfinite(budget.total) and nodes > max(budget.elements, ACCURACY.ill_conditioned * budget.rounding):
        obstacle = (
            f"the problem is too ill-conditioned for an error under {budget.total:.0e}: the boundary hardly absorbs, a "
            f"drift leads away from it, k has a vast contrast, or c is near an eigenvalue; {ADVICE}"
        )
    return Estimate(
        budget=budget,
        largest_value=report.largest_value,
        worst=grid.describe(report.worst),
        stuck=nodes if nodes > polish_goal else 0.0,
        outputs=estimate_outputs(field, budget, change_factor=0.0),
        obstacle=obstacle,
        report=report,
    )


def _centre_if_floating(field: DistributedField, name: str) -> Imbalance:
    """If any constant can be added to the iterate with this `name`, make its mean zero. Return its imbalance."""
    if not field.setup.floats:
        return Imbalance()
    imbalance = Imbalance(*field.sum(_imbalance, name).tolist())
    centre(field, name)
    return imbalance


def _quadrature_error(solver: InterfaceSolver) -> float:
    """Return how far the solution would move if data that vary were integrated by a finer rule.

    Only the size of that change is wanted, so one round is enough for it. Constant data are integrated exactly.
    """
    pool = solver.field.pool
    if not pool.reduce(any, _find_defects):
        return 0.0
    solver.correct(_DEFECT, Accuracy(tolerance=math.inf, share=1.0), _defect_load)
    return float(pool.reduce(largest, _largest_defect))


# The rest runs on every rank.


def _imbalance(worker: SolidWorker, name: str) -> PartialSums:
    """Return this rank's part in the sums of the two fields of `Imbalance`, for the iterate with this `name`."""
    system = worker.system
    rows = []
    for number, box in system.boxes.items():
        form = box.weak_form
        anchored = box.exposed[~system.free[system.exposed[number]]]
        force = 0.0
        if len(anchored):
            force = (form.apply(worker.iterates[name][number].values) - form.load).flat[anchored].sum()
        rows.append(Imbalance(force, loads=np.abs(form.load).sum()))
    return worker.sums(rows)


def _find_defects(worker: SolidWorker) -> bool:
    """Find each own box's residual by the present rule less that by a finer one. Return whether any box has one."""
    worker.defects = {}
    for number, box in worker.system.boxes.items():
        solution = worker.iterates[SOLUTION][number]
        worker.iterates[_DEFECT][number] = Iterate(solution.space, box, np.zeros(solution.values.shape))
        defect = box.weak_form.quadrature_defect(solution.values)
        if defect is not None:
            worker.defects[number] = defect
    return bool(worker.defects)


def _defect_load(worker: SolidWorker, number: int) -> Floats:
    """Return, and then forget, the residual that `_find_defects` found in an own box. It is zero if there is none."""
    return worker.defects.pop(number, worker.iterates[_DEFECT][number].values)  # which is zero as yet


def _largest_defect(worker: SolidWorker) -> float:
    """Return the largest change that the finer rule makes in any own box, outside the places that are left out."""
    sizes = [0.0]
    for number, iterate in worker.iterates.pop(_DEFECT, {}).items():
        counted = worker.setup.exclusions.counted([line.nodes for line in worker.lines(number)])
        sizes.append(np.abs(np.where(counted, iterate.values, 0)).max())
    return float(np.max(sizes))


def _report(worker: SolidWorker) -> SolidReport:
    """Compare the solution with its check in each own box."""
    setup = worker.setup
    worker.accept_solution()
    reports = [SolidReport.empty(worker.mesh)]
    for number, solution in worker.solutions.items():
        place = setup.partition.places[number]
        reports.append(compared(solution, worker.checks[number], setup.exclusions, worker.mesh, place, setup.caution))
    return SolidReport.of_all(reports)
