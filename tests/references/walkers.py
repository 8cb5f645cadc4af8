"""A patch of subdomains, set up for the walkers."""

from typing import Any

import numpy as np

from solvers.arrays import Floats
from solvers.geometry.partition import Partition, Patch
from solvers.interfaces.skeleton import Skeleton
from solvers.problems.form import Form
from solvers.problems.plane.equation import PlaneEquation
from solvers.walks.patches import WALK_NODES, PatchWalker, node_gaps
from tests.references.manufactured import Manufactured


def patch_task(known: Manufactured, walks: int) -> tuple[Any, ...]:
    """The arguments of `walk_patch`, but for the tallies, for the nodes on the second interface of four strips."""
    equation = PlaneEquation(Form(known.problem))
    partition = Partition(equation.domain, (4, 1))
    skeleton = Skeleton.whole(partition, WALK_NODES)
    tables, nodes = (
        PatchWalker(equation, partition, 0, 0).tables(Patch((1, 0), (3, 1)), skeleton),
        skeleton.panel_nodes[1, 1:-1],
    )
    return *tables.arguments, skeleton.points[nodes], node_gaps(skeleton)[nodes], 1, walks, 10**12


def tallies_for(task: tuple[Any, ...]) -> Floats:
    return np.zeros((len(task[4]), *task[3][1].shape))
