"""A field in three dimensions from end to end, on every rank."""

from typing import Any

import numpy as np

from pdd.decomposition.budget import Outcome
from pdd.decomposition.distributed import DistributedSolution
from pdd.decomposition.solid.driver import SolidSolver
from pdd.decomposition.solid.notes import solid_caveats
from pdd.decomposition.solid.settings import SolidSetup
from pdd.decomposition.solid.worker import SolidWorker
from pdd.decomposition.solve import EllipticJob, common_details, summary_of
from pdd.jobs import Stopwatch
from pdd.progress import Progress
from pdd.results.data import ResultData
from pdd.results.solution import Solution
from pdd.results.tilings.boxes import BoxTiling
from pdd.sampling.codecache import compile_kernels
from pdd.sampling.pool import added, joined
from pdd.sampling.ranks.mail import Mailbox
from solvers.arrays import Floats
from solvers.kernels import products
from solvers.walks.box_walker import walk_boxes

_SLICE_POINTS = 160  # along an axis, besides some in each thin box


def _compile(worker: SolidWorker) -> None:
    walking = [walk_boxes] * (worker.setup.method.control != "direct")
    compile_kernels([*walking, *products.KERNELS], turn=worker.mailbox.rank)


class SolidJob(EllipticJob):
    _set_up_kernels = ()

    def _make_worker(self, mailbox: Mailbox) -> SolidWorker:
        return SolidWorker(
            SolidSetup(self.problem, self.tolerance, self.seed, self.probes, self.subdomains, self.method), mailbox
        )

    def _driver(self, solution: DistributedSolution, progress: Progress, watch: Stopwatch) -> Any:
        with watch.compiling():
            solution.pool.run(_compile)
        return SolidSolver(solution, progress)

    def _data(self, solution: DistributedSolution, outcome: Outcome, seconds: dict[str, float]) -> ResultData:
        setup, pool = solution.setup, solution.pool
        solution.finish()
        sizes, found = solution.sizes(), solution.evaluate(setup.probes, SolidWorker.evaluate).reshape(-1, 5)
        details = common_details(solution, outcome, sizes) | solid_caveats(setup)
        details |= {
            "nodes": pool.reduce(added, SolidWorker.report_nodes),
            "gradients": found[:, 1:4].tolist(),
            "gradient_errors": found[:, 4].tolist(),
        }
        if setup.equation.exact is not None:
            details["true_error"] = pool.reduce(max, SolidWorker.true_error)
        field = Solution(BoxTiling(setup.partition), setup.offset, solution, solution.is_large(sizes["unknowns"]))
        return ResultData(
            summary_of(solution, outcome, found[:, 0] + setup.offset, seconds, details), field, _slices(solution)
        )


def _slices(solution: DistributedSolution) -> dict[str, Floats]:
    """For the picture: u on three planes through the first probe, or else near the middle, with NaN in the holes."""
    setup, grid = solution.setup, solution.setup.partition
    middles = np.clip(grid.bounds.mean(axis=0), grid.cells[:, 0], grid.cells[:, 1])
    point = (
        setup.probes[0]
        if len(setup.probes)
        else middles[np.linalg.norm(middles - grid.bounds.mean(axis=0), axis=1).argmin()]
    )
    point, lines = np.clip(point, *grid.cells[grid.locate(point[None])[0]]), []
    for planes in grid.lines:
        counts = np.maximum(
            np.ceil(_SLICE_POINTS * np.diff(planes) / np.ptp(planes)), 2 + 4 * (len(planes) < 40)
        ).astype(int)
        lines.append(
            np.unique(
                np.concatenate([np.linspace(*ends) for ends in zip(planes, planes[1:], counts + 1, strict=False)])
            )
        )
    grids = [[point[[k]] if k == axis else lines[k] for k in range(3)] for axis in range(3)]
    found = [np.full(list(map(len, each)), np.nan) for each in grids]
    for number, indices, values in solution.pool.reduce(joined, SolidWorker.slices, grids):
        found[number][np.ix_(*indices)] = values + setup.offset
    arrays = {f"slice_{name}": each.squeeze(axis) for axis, (name, each) in enumerate(zip("xyz", found, strict=True))}
    return arrays | dict(zip("xyz", lines, strict=True)) | {"slice_point": point}
