"""The examples that have no closed form, solved with none of pdd's numerics. It needs the extra `rivals`.

`python -m tests.references.independent` prints the values in examples.py, each with its own error, in a few minutes.
"""

import numpy as np
import skfem
from scipy import sparse, stats
from scipy.integrate import quad
from scipy.interpolate import RectBivariateSpline
from scipy.sparse.linalg import spsolve
from scipy.spatial import Delaunay
from scipy.spatial.distance import cdist
from skfem.helpers import dot, grad

from pdd import examples
from tests.references.scalar_particles import scalar_particles


def _by_ngsolve(mesh, order, held, forms, probes):
    """`held` gives u on some named boundaries, and `forms(u, v)` the two sides of the weak form."""
    import ngsolve as ng

    space = ng.H1(mesh, order=order, dirichlet="|".join(held))
    left, right = forms(*space.TnT())
    matrix, u = ng.BilinearForm(left).Assemble().mat, ng.GridFunction(space)
    u.Set(mesh.BoundaryCF(held), ng.BND)
    u.vec.data += matrix.Inverse(space.FreeDofs()) * (ng.LinearForm(right).Assemble().vec - matrix * u.vec)
    return np.array([u(mesh(*each)) for each in probes])


def _with_change(solve, coarse, fine):
    return (values := solve(fine)), np.abs(values - solve(coarse))


def plume():
    import ngsolve as ng
    from netgen.occ import OCCGeometry, Rectangle, Y

    face = Rectangle(3, 1).Face()
    face.edges.name, face.edges.Min(Y).name = "cold", "warm"
    mesh, x, y = ng.Mesh(OCCGeometry(face, dim=2).GenerateMesh(maxh=0.04)), ng.x, ng.y
    k, source = (
        ng.CF((0.2 + 0.05 * x, 0.02, 0.02, 0.1), dims=(2, 2)),
        60 * ng.exp(-((x - 0.6) ** 2 + (y - 0.6) ** 2) / 0.08**2),
    )

    def forms(u, v):
        left = (k * ng.grad(u)) * ng.grad(v) + 30 * y * (1 - y) * ng.grad(u)[0] * v
        return left * ng.dx(bonus_intorder=3), source * v * ng.dx(bonus_intorder=6)

    held = {"warm": ng.sin(np.pi * x / 3) ** 2, "cold": 0}
    return _with_change(lambda order: _by_ngsolve(mesh, order, held, forms, [(1.5, 0.5), (2.5, 0.4)]), 4, 6)


def bracket():
    import ngsolve as ng
    from netgen.occ import Circle, MoveTo, OCCGeometry

    face = MoveTo(0, 0).LineTo(4, 0).LineTo(4, 1.2).LineTo(2.6, 2).LineTo(0, 2).Close().Face()
    holes = {
        "hot": Circle((0.8, 1), 0.35),
        "cooled": Circle((3.1, 0.7), 0.3),
        "slot": MoveTo(1.7, 0.6).Rectangle(0.4, 1),
    }
    for name, outline in holes.items():
        hole = outline.Face()
        hole.edges.name = name
        face = face - hole
    face.vertices.hpref = 1
    mesh = ng.Mesh(OCCGeometry(face, dim=2).GenerateMesh(maxh=0.08))
    mesh.RefineHP(5, 0.2)
    mesh.Curve(6)

    def forms(u, v):
        return ng.grad(u) * ng.grad(v) * ng.dx + 5 * u * v * ng.ds("cooled"), ng.CF(1e-300) * v * ng.dx

    return _with_change(lambda order: _by_ngsolve(mesh, order, {"hot": 1, "slot": 0.6}, forms, [(2, 0.3)]), 4, 6)


def handle():
    """The surface's triangles are joined to the centres of its rings, which fills it with tetrahedra."""
    rows = [line.split() for line in examples.path("handle.obj").read_text().splitlines()]
    points = np.array([row[1:] for row in rows if row[:1] == ["v"]], dtype=float)
    faces = [[int(each) - 1 for each in row[1:]] for row in rows if row[:1] == ["f"]]
    triangles = np.array([[face[0], *face[k : k + 2]] for face in faces for k in range(1, len(face) - 1)])
    rings, count = np.arange(len(points)).reshape(-1, 12), len(points)
    middles = (points[rings[1:]] + points[rings[:-1]]).mean(axis=1) / 2
    cells = [[*each, count + min(each.min() // 12, len(middles) - 1)] for each in triangles]
    for k, ring in enumerate(rings[1:-1], 1):
        cells += [[a, b, count + k - 1, count + k] for a, b in zip(ring, np.roll(ring, 1), strict=True)]
    mesh = skfem.MeshTet(np.vstack([points, middles]).T.copy(), np.array(cells).T.copy())
    probes = np.array([[0.0386, 0.0104, 0], [0.0346, 0.02, 0], [0.0235, 0.0324, 0], [0, 0.04, 0], [-0.0283, 0.0283, 0]])

    def solve(refinements):
        basis = skfem.Basis(fine := mesh.refined(refinements), skfem.ElementTetP2())
        feet = fine.facets_satisfying(lambda x: x[1] < 1e-9, boundaries_only=True)
        skin = basis.boundary(np.setdiff1d(fine.boundary_facets(), feet))
        matrix = skfem.BilinearForm(lambda u, v, _: 15 * dot(grad(u), grad(v))).assemble(basis)
        matrix += skfem.BilinearForm(lambda u, v, _: 25 * u * v).assemble(skin)
        u = skfem.solve(*skfem.condense(matrix, basis.zeros(), x=80 + basis.zeros(), D=basis.get_dofs(feet)))
        return 20 + basis.probes(probes.T) @ u

    return _with_change(solve, 0, 1)


def heston():
    """Lewis's integral of the characteristic function."""
    rate, reversion, variance, volatility, correlation = 0.05, 2, 0.04, 0.25, -0.5

    def characteristic(u):
        b = reversion - 1j * correlation * volatility * u
        d = np.sqrt(b**2 + volatility**2 * (1j * u + u**2))
        g, decay = (b - d) / (b + d), np.exp(-d)
        level = reversion * (b - d - 2 * np.log((1 - g * decay) / (1 - g))) + (b - d) * (1 - decay) / (1 - g * decay)
        return np.exp(variance * level / volatility**2)

    integral, error = quad(
        lambda u: (np.exp(1j * u * rate) * characteristic(u - 0.5j)).real / (u**2 + 0.25), 0, 500, limit=500
    )
    return 100 - 100 * np.exp(-rate / 2) * integral / np.pi, 100 * error


def profile(count=200_000):
    """The lowest three bins at the first time, from single particles on short steps."""
    heights = scalar_particles(False, 2000, count, np.random.default_rng(0), 0.5)
    shares = np.histogram(heights, 25, (0, 1))[0][:3] / count
    return shares, np.sqrt(shares / count)


def darcy(cells=64, modes=24):
    """Finite differences and Sobol' points. u is linear in the source, so the source's mean serves."""
    lines, n = np.linspace(0, np.pi, cells + 1), np.arange(1, modes + 1)
    squares, middles = np.add.outer(n**2, n**2), (lines[1:] + lines[:-1]) / 2
    sines, at_lines, at_middles = (
        np.sin(np.outer(lines[1:-1], n)),
        *(np.cos(np.outer(x, n)) for x in (lines[1:-1], middles)),
    )
    source, order = sines @ (5 * squares**-2.25) @ sines.T, np.argsort(np.argsort(squares.ravel()))
    step = sparse.diags([1.0, -1.0], [0, -1], (cells, cells - 1)) * cells / np.pi
    along_x, along_y = sparse.kron(step, sparse.eye(cells - 1)), sparse.kron(sparse.eye(cells - 1), step)

    def sample(normals):
        log_a = 1.5 * squares**-1.125 * normals[order].reshape(modes, modes)
        a = [np.exp(one @ log_a @ other.T).ravel() for one, other in ((at_middles, at_lines), (at_lines, at_middles))]
        matrix = along_x.T @ sparse.diags(a[0]) @ along_x + along_y.T @ sparse.diags(a[1]) @ along_y
        u = np.pad(spsolve(matrix.tocsc(), source.ravel()).reshape(source.shape), 1)
        return RectBivariateSpline(lines, lines, u)(1.3465, 1.7771).item()

    means = [
        np.mean([sample(each) for each in stats.norm.ppf(stats.qmc.Sobol(modes**2, seed=seed).random(512))])
        for seed in range(8)
    ]
    return np.mean(means), np.std(means, ddof=1) / 8**0.5


def aquifer(count=4000):
    """scikit-fem, with the field from the eigenvectors of its covariance matrix. u is linear in the recharge and the
    pumping, so their means serve. The largest modes, and 1/k at the well, are control variates."""
    well, turns = np.array([1200.0, 450]), np.exp(2j * np.pi * np.arange(8) / 8)
    rings = np.concatenate(
        [radius * turns * np.exp(1j * np.pi * k / 8) for k, radius in enumerate(0.03 * 1.7 ** np.arange(15))]
    )
    grid = np.stack(np.meshgrid(np.linspace(0, 2000, 33), np.linspace(0, 1, 17)), axis=-1).reshape(-1, 2)
    grid[:, 1] *= np.interp(grid[:, 0], [1500, 2000], [1000, 700])
    points = np.vstack([well, well + np.c_[rings.real, rings.imag], grid[np.hypot(*(grid - well).T) > 70]])
    triangles = Delaunay(points).simplices
    triangles = triangles[np.abs(np.linalg.det(points[triangles[:, 1:]] - points[triangles[:, :1]])) > 1e-6]
    basis = skfem.Basis(skfem.MeshTri(points.T.copy(), triangles.T.copy()), skfem.ElementTriP2())
    r = 3**0.5 * cdist(basis.doflocs.T, basis.doflocs.T) / 250
    variances, modes = np.linalg.eigh(0.5 * (1 + r) * np.exp(-r))
    hills, river = (np.flatnonzero(np.isclose(basis.doflocs[0], side)) for side in (0, 2000))
    load, given = skfem.LinearForm(lambda v, _: 4e-4 * v).assemble(basis), basis.zeros()
    load[0], given[hills], given[river] = load[0] - 600, 32, 28
    probes = basis.probes(np.array([[1200.15, 450], [900, 600]]).T)
    stiffness = skfem.BilinearForm(lambda u, v, w: 250 * np.exp(w.g) * dot(grad(u), grad(v)))
    normals, rows = np.random.default_rng(0).standard_normal((count, len(modes))), []
    for g in (fields := normals @ (modes * np.sqrt(variances.clip(0))).T):
        matrix = stiffness.assemble(basis, g=basis.interpolate(g))
        u = skfem.solve(*skfem.condense(matrix, load, x=given, D=np.append(hills, river)))
        rows.append([*(probes @ u), (matrix @ u - load)[river].sum()])
    controls = np.c_[np.ones(count), np.exp(-fields[:, 0]) - np.exp(0.25), normals[:, -60:]]
    fit, squares = np.linalg.lstsq(controls, np.array(rows))[:2]
    return fit[0], np.sqrt(squares) / count


if __name__ == "__main__":
    np.set_printoptions(precision=9)
    for solve in (plume, bracket, handle, heston, profile, darcy, aquifer):
        print(solve.__name__, *solve(), flush=True)
