"""A problem for the toy discretisation of `interval.py`, and its solve by the core."""

import numpy as np

import pdd
from pdd.decomposition.core.adapt import AdaptiveSolver
from pdd.decomposition.subdomains.distributed import DistributedField
from pdd.decomposition.subdomains.request import FieldRequest
from pdd.decomposition.subdomains.worker import SOLUTION
from pdd.progress import Progress
from pdd.sampling.codecache import compile_kernels
from pdd.sampling.launch import launch
from pdd.sampling.pool import joined
from solvers.kernels import products
from tests.references import interval

# u = x + sin(pi x), whose mean is 1/2 + 2/pi. The flux out at the right is k u' = 2 (1 - pi).
BAR = pdd.Elliptic(
    pdd.Box((0,), (1,)),
    k="1 + x",
    b=[3],
    c=-2,
    f="4*(1 + pi*cos(pi*x)) - (1 + x)*pi^2*sin(pi*x) - 2*(x + sin(pi*x))",
    boundary=[pdd.Dirichlet(0, "x == 0", name="left"), pdd.Dirichlet(1, name="right")],
    outputs=[pdd.Output("mean", average="u"), pdd.Output("out", flux="right", tolerance=2e-4)],
)


def _vertices_and_values(worker):
    solutions = [worker.iterates[SOLUTION][number] for number in worker.halo.own]
    return [np.array([solution.space.x, solution.values]) for solution in solutions]


def solve_bar(journal=None, comm=None):
    """Return the outcome on five subdomains, the vertices of the last mesh, and the solution there."""
    compile_kernels(products.KERNELS)
    setup = interval.Setup(FieldRequest(BAR, 1e-3, subdomains=5))

    def drive(pool):
        outcome = AdaptiveSolver(interval.Interval(DistributedField(setup, pool)), Progress()).run()
        return outcome, *np.hstack(pool.reduce(joined, _vertices_and_values))

    return launch(lambda mailbox: interval.Worker(setup, mailbox), drive, comm, journal)
