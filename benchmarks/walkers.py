"""Steps a second of the vector kernels, against scalar numba loops of the same schemes."""

from collections.abc import Sequence
from functools import partial

import numpy as np
from solvers.elliptic.fit import LeafFit
from solvers.elliptic.surrogate import Surrogate
from solvers.elliptic.tables import Tabulator
from solvers.elliptic.terrain import Terrain
from solvers.elliptic.walker import walk
from solvers.geometry.quadtree import Quadtree

import pdd
from benchmarks.problems import DISC, VARIABLE
from benchmarks.report import best_times, table
from benchmarks.scalar_euler import scalar_euler
from benchmarks.scalar_particles import scalar_particles
from benchmarks.scalar_walker import scalar_walk
from solvers.geometry.partition import Partition
from solvers.interfaces.skeleton import Skeleton
from solvers.kernels import random
from solvers.models.dispersion import DispersionSampler
from solvers.models.sampler import Noise
from solvers.problems.equation import Equation
from solvers.walks.euler import euler_walk
from solvers.walks.sde_coefficients import sde_coefficients


def plain_terrain(
    problem: pdd.Elliptic, grid: tuple[int, int], toward: Sequence[float] = ()
) -> tuple[Equation, Terrain]:
    """The whole domain with a zero surrogate, as in a first round. The leaves are graded `toward` a local point."""
    equation = Equation(problem)
    partition = Partition(equation.domain, grid)
    tree = Quadtree(partition)
    for _ in range(9 if toward else 0):
        tree.split(tree.containing(np.array([toward])))
    skeleton = Skeleton.coarse(partition, 4, equation.boundary.is_dirichlet)
    traces, tables = skeleton.select(skeleton.owners, np.zeros(len(skeleton.points))).traces(), []
    for number, sides in enumerate(partition.sides):
        surrogate = Surrogate(tree, number)
        surrogate.update([LeafFit(tree, source).zero() for source in surrogate.sources])
        tables.append(
            Tabulator(equation, tree, number)(surrogate, {side: traces[k] for side, k in enumerate(sides) if k >= 0})[0]
        )
    return equation, Terrain(tree, partition.whole, tables)


def speed_row(name: str, steps: int, vector: float, scalar: float) -> list[str]:
    return [name, f"{steps / vector / 1e6:.0f}", f"{steps / scalar / 1e6:.1f}", f"{scalar / vector:.1f}"]


SPEED_HEADER = ["Million steps a second: lanes", "Scalar loop", "Ratio"]


def residual() -> str:
    rows = []
    for name, known in (("`variable`", VARIABLE), ("`disc`", DISC)):
        equation, terrain = plain_terrain(known.problem, known.subdomains)
        task = (
            terrain,
            equation.frame.local(np.array([[1.2, 0.9]])),
            1,
            np.array([0]),
            np.array([0]),
            np.array([20_000]),
        )
        times = best_times([lambda task=task: walk(*task), lambda task=task: scalar_walk(*task)], 10)
        rows.append(speed_row(name, walk(*task).steps.sum(), *times))
    return table(["Problem", *SPEED_HEADER], rows)


def euler() -> str:
    equation, zero, count, step = Equation(DISC.problem), np.array([0]), 10_000, 2.5e-4
    law, start, rng = (
        sde_coefficients(equation, 0.01),
        equation.frame.local(np.array([1.2, 0.9])),
        np.random.default_rng(0),
    )
    steps = [0, 0]

    def in_lanes() -> None:
        states = random.states(1, zero, zero, np.array([count]))
        walks = euler_walk(law, equation.domain, equation.domain.bounds, start, step / equation.frame.scale**2, states)
        equation.boundary_values(walks.exits)
        steps[0] = walks.steps.sum()

    def in_a_loop() -> None:
        steps[1] = scalar_euler(1.2, 0.9, step, count, rng)[1]

    vector, scalar = best_times([in_lanes, in_a_loop], 6)
    return table(["Problem", *SPEED_HEADER], [speed_row("`disc`", steps[0], vector, scalar * steps[0] / steps[1])])


def particles() -> str:
    rows, count, level = [], 20_000, 2
    for scheme in ("symplectic-euler", "geometric-langevin"):
        sampler, rng = DispersionSampler(pdd.Dispersion(scheme=scheme)), np.random.default_rng(0)
        steps = int(sampler.cost(level, False))
        runs = [
            partial(sampler.sample, level, Noise(0, 0, 0, count), False),
            partial(scalar_particles, scheme == "symplectic-euler", steps, count, rng),
        ]
        rows.append(speed_row(scheme, steps * count, *best_times(runs, 8)))
    return table(["Scheme", *SPEED_HEADER], rows)
