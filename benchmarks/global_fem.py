"""One global finite element solve, as the baseline: `python -m benchmarks.global_fem TOOL PROBLEM ORDER CELLS`.

The time covers meshing, assembly and the solve, not imports or the check of the error.
"""

import json
import sys
import time
from collections.abc import Callable
from typing import Any

import numpy as np
import skfem
import sympy
from skfem.helpers import dot, grad

from tests.references.manufactured import VARIABLE, Manufactured, X, Y, tiles

_ELEMENTS = {2: skfem.ElementTriP2, 3: skfem.ElementTriP3, 4: skfem.ElementTriP4}
_CHECKS = np.array([(i, j) for i in range(9) for j in range(9 - i)]).T / 8


def named(name: str) -> Manufactured:
    return VARIABLE if name == "variable" else tiles(int(name))


def _data(known: Manufactured, make: Callable[[Any], Any]) -> list[Any]:
    """u, f, c and b, with None for a zero."""
    texts = [known.solution, known.source, known.coefficients.get("c", 0), *known.coefficients.get("b", [0, 0])]
    return [make(sympy.sympify(text)) if text else None for text in texts]


def with_scikit_fem(known: Manufactured, order: int, cells: int) -> tuple[float, float, int]:
    u, f, c, b1, b2 = _data(known, lambda each: sympy.lambdify([X, Y], each, cse=True))
    begun = time.perf_counter()
    mesh = skfem.MeshTri.init_tensor(*(np.linspace(low, high, cells + 1) for low, high in known.domain.bounds.T))
    basis = skfem.Basis(mesh, _ELEMENTS[order]())
    x = np.asarray(basis.global_coordinates())
    drift, decay = (np.array([b1(*x), b2(*x)]), c(*x)) if c else (None, None)

    @skfem.BilinearForm
    def form(trial: Any, test: Any, _: Any) -> Any:
        stiffness = dot(grad(trial), grad(test))
        return stiffness - (dot(drift, grad(trial)) + decay * trial) * test if c else stiffness

    source = f(*x)
    load = skfem.LinearForm(lambda test, _: -source * test).assemble(basis)
    fixed, values = basis.get_dofs().all(), basis.zeros()
    values[fixed] = u(*basis.doflocs[:, fixed])
    values = skfem.solve(*skfem.condense(form.assemble(basis), load, x=values, D=fixed))
    seconds = time.perf_counter() - begun
    shapes = np.array([basis.elem.lbasis(_CHECKS, k)[0] for k in range(basis.Nbfun)])
    return seconds, np.abs(values[basis.element_dofs].T @ shapes - u(*basis.mapping.F(_CHECKS))).max(), basis.N


def with_ngsolve(known: Manufactured, order: int, cells: int) -> tuple[float, float, int]:
    """On both cores, with static condensation, and its sparse Cholesky factorisation where the form is symmetric."""
    import ngsolve as ng
    from ngsolve.meshes import MakeStructured2DMesh

    names = {"sin": ng.sin, "cos": ng.cos}
    u, f, c, b1, b2 = _data(known, lambda each: sympy.lambdify([X, Y], each, names)(ng.x, ng.y).Compile())
    side = float(known.domain.bounds.max())
    ng.SetNumThreads(2)
    begun = time.perf_counter()
    with ng.TaskManager():
        mesh = MakeStructured2DMesh(quads=False, nx=cells, ny=cells, mapping=lambda x, y: (side * x, side * y))
        space = ng.H1(mesh, order=order, dirichlet=".*")
        trial, test = space.TnT()
        form = ng.grad(trial) * ng.grad(test)
        if c is not None:
            form -= (ng.CF((b1, b2)) * ng.grad(trial) + c * trial) * test
        matrix = ng.BilinearForm(
            form * ng.dx(bonus_intorder=2 * (c is not None)), condense=True, symmetric=c is None
        ).Assemble()
        load, solution = ng.LinearForm(-f * test * ng.dx).Assemble(), ng.GridFunction(space)
        solution.Set(u, ng.BND)
        load.vec.data += matrix.harmonic_extension_trans * load.vec
        inverse = matrix.mat.Inverse(space.FreeDofs(True), inverse="sparsecholesky" if c is None else "umfpack")
        solution.vec.data += inverse * (load.vec - matrix.mat * solution.vec)
        solution.vec.data += matrix.harmonic_extension * solution.vec
        solution.vec.data += matrix.inner_solve * load.vec
    seconds = time.perf_counter() - begun
    points = mesh.MapToAllElements(
        ng.IntegrationRule([tuple(each) for each in _CHECKS.T], [0] * _CHECKS.shape[1]), ng.VOL
    )
    return seconds, np.abs((solution - u)(points)).max(), space.ndof


if __name__ == "__main__":
    tool, name, order, cells = sys.argv[1:]
    solver = {"scikit-fem": with_scikit_fem, "NGSolve": with_ngsolve}[tool]
    seconds, error, unknowns = solver(named(name), int(order), int(cells))
    print(json.dumps({"seconds": seconds, "error": float(error), "unknowns": int(unknowns)}))
