"""Point values: what spheres and the control variate gain, the cost of a fine surface, and everyday problems."""

import itertools
import math
import time
from functools import partial
from typing import Any
from unittest import mock

import numpy as np

import pdd
from benchmarks.report import best_times, table
from solvers.models.points.sampler import PointsSampler
from solvers.models.points.walks.euler import Euler
from tests.references.closed_surfaces import prism, sphere, together
from tests.references.points import BALL, BRACKET, PROBE, slab

SMOOTH, JUMP = "exp(x)*cos(y) + z", "z > 0"


def _laplace(domain: Any, data: str, seed: int = 0) -> pdd.Result:
    return pdd.solve(pdd.Points(domain, f=0, boundary=pdd.Dirichlet(data)), 1e-3, probes=[PROBE], seed=seed)


def ball() -> str:
    def solve(data: str, euler: bool, controlled: bool) -> None:
        walk = (lambda _: Euler) if euler else PointsSampler.kind_of_walk
        choose = PointsSampler.choose_control if controlled else lambda _, none, __: none
        with mock.patch.multiple(PointsSampler, kind_of_walk=walk, choose_control=choose):
            assert _laplace(BALL, data).converged

    rows, ways = [], [(True, False), (True, True), (False, False), (False, True)]
    for data in (SMOOTH, JUMP):
        best_times([partial(solve, SMOOTH, euler, True) for euler in (True, False)], 1)  # compiles
        times = [best_times([partial(solve, data, *way)], 1 if way[0] else 3)[0] for way in ways]
        rows.append([f"`{data}`", *(f"{each:.2f}" for each in times), f"{times[0] / times[-1]:.0f}"])
    header = ["Seconds for u =", "Euler walks", "with the control", "Spheres", "with the control", "First over last"]
    return table(header, rows)


def surfaces() -> str:
    spheres, rows, seeds = [sphere(1000), sphere(100_000)], [], 16
    _laplace(spheres[0], SMOOTH)  # compiles
    for data, exact in (
        (SMOOTH, math.exp(PROBE[0]) * math.cos(PROBE[1]) + PROBE[2]),
        (JUMP, _upper_half(np.array(PROBE))),
    ):
        times, errors = np.zeros(2), np.zeros((2, seeds))
        for seed, k in itertools.product(range(seeds), range(2)):
            start = time.perf_counter()
            errors[k, seed] = _laplace(spheres[k], data, seed).estimate[0] - exact
            times[k] += (time.perf_counter() - start) / seeds
        error = np.sqrt(np.mean(errors[1] ** 2))
        rows.append([f"`{data}`", *(f"{each:.2f}" for each in times), f"{times[1] / times[0]:.1f}", f"{error:.1e}"])
    return table(["Seconds for u =", "1,000 triangles", "100,000", "Ratio", "RMS error on 100,000"], rows)


def _upper_half(x: np.ndarray) -> float:
    """Poisson's integral over the upper half of the unit sphere."""
    z, weights = np.polynomial.legendre.leggauss(40)
    z, angles = (z[:, None] + 1) / 2, np.arange(80) * math.tau / 80
    squares = 1 + x @ x - 2 * (np.sqrt(1 - z**2) * (x[0] * np.cos(angles) + x[1] * np.sin(angles)) + x[2] * z)
    return float(weights @ ((1 - x @ x) / squares**1.5).mean(axis=1) / 4)


def everyday() -> str:
    walls = [pdd.Dirichlet(0, "y > 1 - 1e-9"), pdd.Robin(2, 1, "x > 1 - 1e-9"), pdd.Neumann(0)]
    plane = pdd.solve(pdd.Elliptic(pdd.Polygon(BRACKET), f=-1, boundary=walls), 1e-4, probes=[(0.25, 0.25)])
    cube, shell = pdd.Box([-0.05] * 3, [0.05] * 3), together(sphere(20_000), sphere(20_000, 0.9))
    problems = {
        "An L-shaped block, mostly insulated": (
            pdd.Points(prism(BRACKET, 0.4), f=-1, boundary=walls),
            (0.25, 0.25, 0.1),
            1e-2,
            plane.estimate[0],
        ),
        "A thin shell, heated within and cooled without": (
            pdd.Points(shell, boundary=[pdd.Neumann(1, "x^2 + y^2 + z^2 < 0.9"), pdd.Robin(2, 0)]),
            (0.95, 0, 0),
            5e-3,
            0.81 * (1 / 0.95 - 0.5),
        ),
        "A steel cube, quenched for 50 s": (
            pdd.Points(cube, a=1e-5, end=50, initial=800, boundary=pdd.Robin(4e-4, 4e-4 * 20)),
            (0, 0, 0),
            1,
            20 + 780 * slab(2, 0, 0.2) ** 3,
        ),
        "A source that fills 1e-12 of a ball": (
            pdd.Points(BALL, f="-1e12*(x^2 + y^2 + z^2 < 1e-8)", boundary=pdd.Dirichlet(0)),
            (0.6, 0, 0),
            3e-3,
            (1 / 0.6 - 1) / 3,
        ),
        "A hot patch on 1e-4 of a sphere": (
            pdd.Points(BALL, boundary=[pdd.Dirichlet(1e4, "z > 0.9998"), pdd.Dirichlet(0)]),
            (0, 0, 0),
            0.1,
            1,
        ),
    }
    rows = []
    for name, (problem, probe, tolerance, exact) in problems.items():
        errors, times = [], []
        for seed in range(5):
            start = time.perf_counter()
            errors.append(pdd.solve(problem, tolerance, probes=[probe], seed=seed).estimate[0] - exact)
            times.append(time.perf_counter() - start)
        ratio = np.sqrt(np.mean(np.square(errors))) / tolerance
        rows.append([name, f"{exact:.4g}", f"{tolerance:g}", f"{ratio:.2f}", f"{np.median(times):.1f}"])
    return table(["Problem", "u", "Tolerance", "RMS error over it", "Seconds"], rows)
