"""NGSolve on the cube of waves, as the baseline: `python -m benchmarks.global_solid SIDE SHAPE ORDER CELLS SOLVER`.

It has both cores and static condensation. The time covers meshing, assembly and the solve, not the check of the error.
"""

import json
import sys
import time
from itertools import product

import numpy as np


def with_ngsolve(side: float, shape: str, order: int, cells: int, solver: str) -> dict[str, float]:
    import ngsolve as ng
    from ngsolve.meshes import MakeStructured3DMesh

    waves = ng.cos(1.7 * ng.x - 0.4) * ng.sin(1.9 * ng.y + 0.3) * ng.cos(1.3 * ng.z)
    swell = ng.sin(0.2 * ng.x + 0.35 * ng.y)
    u, source = waves + swell, ((1.7**2 + 1.9**2 + 1.3**2) * waves + (0.2**2 + 0.35**2) * swell).Compile()
    ng.SetNumThreads(2)
    ng.SetHeapSize(4 * 10**8)
    begun = time.perf_counter()
    with ng.TaskManager():
        mesh = MakeStructured3DMesh(shape == "hexahedra", cells, mapping=lambda x, y, z: (side * x, side * y, side * z))
        space = ng.H1(mesh, order=order, dirichlet=".*")
        trial, test = space.TnT()
        matrix = ng.BilinearForm(ng.grad(trial) * ng.grad(test) * ng.dx, condense=True, symmetric=True)
        bddc = ng.Preconditioner(matrix, "bddc", inverse="sparsecholesky") if solver == "BDDC" else None
        matrix.Assemble()
        load, solution = ng.LinearForm(source * test * ng.dx).Assemble(), ng.GridFunction(space)
        solution.Set(u, ng.BND)
        load.vec.data += matrix.harmonic_extension_trans * load.vec
        if bddc is None:
            inverse = matrix.mat.Inverse(space.FreeDofs(True), inverse="sparsecholesky")
        else:
            inverse = ng.CGSolver(matrix.mat, bddc.mat, precision=1e-8, maxsteps=1000, printrates=False)
        solution.vec.data += inverse * (load.vec - matrix.mat * solution.vec).Evaluate()
        solution.vec.data += matrix.harmonic_extension * solution.vec
        solution.vec.data += matrix.inner_solve * load.vec
        seconds = time.perf_counter() - begun
        checks = [each for each in product(np.linspace(0, 1, 8), repeat=3) if shape == "hexahedra" or sum(each) < 1.01]
        points = mesh.MapToAllElements(ng.IntegrationRule(checks, [0] * len(checks)), ng.VOL)
        return {"seconds": seconds, "error": float(np.abs((solution - u)(points)).max()), "unknowns": space.ndof}


if __name__ == "__main__":
    side, shape, order, cells, solver = sys.argv[1:]
    print(json.dumps(with_ngsolve(float(side), shape, int(order), int(cells), solver)))
