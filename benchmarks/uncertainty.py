"""Random inputs and statistics: true errors, the cost of Darcy flow, and the time of one sample."""

import importlib.util
from typing import Any

import numpy as np
import skfem
from skfem.helpers import dot, grad
from threadpoolctl import threadpool_limits

import pdd
from benchmarks.report import best_times, run_case, table
from solvers.models.random_elliptic.sampler import RandomEllipticSampler
from solvers.models.sampler import Noise
from tests.references.uncertain import KNOWN, darcy

_TOLERANCES, _COMPARED = 16e-3 * 0.5 ** np.arange(5), 2e-3


def errors() -> str:
    rows = [
        [
            name,
            f"{known.exact:.6g}",
            f"{known.tolerance:g}",
            *(f"{known.rms(30, estimator=e):.2f}" for e in ("mlmc", "mlqmc")),
        ]
        for name, known in KNOWN.items()
    ]
    return table(["Problem", "Exact", "Tolerance", "mlmc", "mlqmc"], rows)


def rates() -> str:
    summary = pdd.diagnose(darcy(), levels=5, samples=1000).summary
    rows = [
        [
            row["level"],
            summary["coarsest_elements"] * 4 ** row["level"],
            f"{row['mean']:.2e} ± {row['error']:.0e}",
            f"{row['variance']:.1e}",
            f"{row['cost']:.0f}",
        ]
        for row in summary["levels"]
    ]
    fitted = ", ".join(f"{name} = {rate:.2f}" for name, rate in summary["rates"].items() if rate is not None)
    return table(["Level", "Elements", "Mean", "Variance", "Steps"], rows) + f"\nThe fitted rates are {fitted}.\n"


def costs() -> str:
    def cost(estimator: str, tolerance: float, seeds: int) -> Any:
        runs = [pdd.solve(darcy(), tolerance, estimator=estimator, seed=seed).summary for seed in range(seeds)]
        return np.mean([(each["steps"], each["seconds"]["solve"]) for each in runs], axis=0)

    rows = []
    for estimator in ("mlmc", "mlqmc"):
        found = np.array([cost(estimator, each, 3) for each in _TOLERANCES])
        slopes = np.polyfit(np.log(_TOLERANCES), np.log(found), 1)[0]
        rows.append([estimator, *(f"{n:.1e}, {s:.1f} s" for n, s in found), f"{slopes[0]:.2f}, {slopes[1]:.2f}"])
    plain = "{:.1e}, {:.0f} s".format(*cost("mc", _COMPARED, 1))
    rows.append(["mc", *(plain * bool(each == _COMPARED) for each in _TOLERANCES), ""])
    return table(["Steps and time at tolerance", *(f"{each:g}" for each in _TOLERANCES), "Slopes"], rows)


@skfem.BilinearForm
def _stiffness(u: Any, v: Any, w: Any) -> Any:
    return np.exp(w.g) * dot(grad(u), grad(v))


def _sample_row(sampler: RandomEllipticSampler, number: int) -> list[object]:
    """The loop keeps its basis and its boundary, and is handed the field. pdd's time includes drawing that."""
    from scipy.spatial import KDTree

    level, count, order = sampler.level(number), max(1024 // 4**number, 8), sampler.inputs(number)
    space, mesh, noise = level.system.space, sampler.meshes[number], Noise(0, 0, 0, count)
    frame = space.equation.frame
    basis = skfem.Basis(
        skfem.MeshTri(frame.physical(mesh.vertices).T.copy(), mesh.triangles.T.copy()), skfem.ElementTriP2()
    )
    inlet, outlet = (np.flatnonzero(np.isclose(basis.doflocs[0], side)) for side in (0, 1))
    fields = np.hstack([draws.fields["g"] for draws, _ in level.draws(noise.normals(order.dimension), order)])
    fields, given = fields[KDTree(frame.physical(space.nodes)).query(basis.doflocs.T)[1]], basis.zeros()
    given[inlet] = 1

    def loop() -> list[float]:
        fluxes = []
        for g in fields.T[:count]:
            matrix = _stiffness.assemble(basis, g=basis.interpolate(g))
            u = skfem.solve(*skfem.condense(matrix, basis.zeros(), x=given, D=np.append(inlet, outlet)))
            fluxes.append((matrix @ u)[inlet].sum())
        return fluxes

    difference = np.abs(sampler.sample(number, noise, False)[0][0] - loop()).max()
    ours, theirs = np.array(best_times([lambda: sampler.sample(number, noise, False), loop], 3)) / count * 1e3
    return [len(mesh), f"{ours:.3g}", f"{theirs:.3g}", f"{theirs / ours:.1f}", f"{difference:.0e}"]


def sample_time() -> str:
    pdd.solve(darcy(), 0.1)
    sampler = RandomEllipticSampler(darcy(), (), 2)
    with threadpool_limits(1):
        rows = [_sample_row(sampler, number) for number in range(6)]
    return table(["Elements", "pdd, ms", "scikit-fem, ms", "Ratio", "Difference of the fluxes"], rows)


@threadpool_limits.wrap(limits=1)
def fields() -> str:
    if not importlib.util.find_spec("gstools"):
        return "GSTools is not installed: it is in the `rivals` extra.\n"
    import gstools

    sampler, rows = RandomEllipticSampler(darcy(), (), 2), []
    theirs = gstools.SRF(gstools.Matern(dim=2, len_scale=0.1 / 2**0.5, nu=1.5))
    for number in (0, 2, 4):
        level, order, seeds = sampler.level(number), sampler.inputs(number), iter(range(99))
        nodes = level.system.space.equation.frame.physical(level.system.space.nodes)
        times = best_times(
            [
                lambda level=level, order=order: list(level.draws(Noise(0, 0, 0, 64).normals(order.dimension), order)),
                lambda nodes=nodes, seeds=seeds: theirs(nodes.T, seed=next(seeds)),
            ],
            3,
        )
        rows.append([len(nodes), f"{times[0] / 64 * 1e3:.2g}", f"{times[1] * 1e3:.0f}"])
    return table(["Nodes", "pdd, ms", "GSTools, ms"], rows)


def aquifer() -> str:
    summary = run_case("aquifer")
    return (
        f"On one core `pdd run aquifer` takes {summary['seconds']['total']:.0f} s and {summary['megabytes']:.0f} MB.\n"
    )
