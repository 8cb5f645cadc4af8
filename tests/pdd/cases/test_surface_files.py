import meshio
import numpy as np
import pytest

import pdd
from solvers.geometry.surfaces.solid import Solid
from tests.references.closed_surfaces import prism

BLOCK = prism([(0, 0), (0.7, 0), (0.7, 0.3), (0, 0.3)], 0.1)
BOUNDS = [[0, 0, 0], [0.7, 0.3, 0.1]]


def area(solid, tag=None):
    a, b, c = solid.corners[[tag is None or tag in solid.tags[label] for label in solid.labels]].transpose(1, 0, 2)
    return np.linalg.norm(np.cross(b - a, c - a), axis=1).sum() / 2


def write(path, **options):
    points = BLOCK.points.astype(np.float32 if options.get("binary") else float)
    meshio.write(path, meshio.Mesh(points, [("triangle", BLOCK.triangles.astype(np.int32))]), **options)
    return path


@pytest.mark.parametrize(
    ("name", "options"),
    [(f"a.{kind}", {"binary": binary}) for kind in ("stl", "ply") for binary in (False, True)]
    + [("a.obj", {}), ("a.off", {}), ("a.vtu", {})],
)
def test_every_format_gives_the_numbers_that_were_typed(tmp_path, name, options):
    solid = Solid(pdd.read_surface(write(tmp_path / name, **options)))
    assert solid.bounds.tolist() == BOUNDS
    assert area(solid) == pytest.approx(0.62)


def test_stl_as_other_programs_write_it(tmp_path):
    text = write(tmp_path / "a.stl", binary=False).read_text().replace("solid", "solid hot face", 1)
    (tmp_path / "A.STL").write_text(text.upper(), encoding="utf-16", newline="\r\n")
    assert area(Solid(pdd.read_surface(tmp_path / "A.STL")), "HOT FACE") == pytest.approx(0.62)
    data = write(tmp_path / "b.stl", binary=True).read_bytes()
    (tmp_path / "b.stl").write_bytes(b"solid" + data[5:])
    assert len(pdd.read_surface(tmp_path / "b.stl").triangles) == 12
    (tmp_path / "b.stl").write_bytes(data[:-70])
    with pytest.raises(pdd.InputError, match="cut short"):
        pdd.read_surface(tmp_path / "b.stl")


def test_obj_groups_and_faces_that_are_not_convex(tmp_path):
    outline = [(2, 1), (1, 1), (1, 2), (0, 2), (0, 0), (2, 0)]
    lines = [f"v {x} {y} {z}" for z in (0, 1) for x, y in outline]
    lines += ["vt 0 0", "g caps", "f 1/1 2/1 3/1 4/1 5/1 6/1", "f -1 -2 -3 -4 -5 -6", "g"]
    lines += [f"f {k + 1} {(k + 1) % 6 + 1} {(k + 1) % 6 + 7} {k + 7}" for k in range(6)]
    (tmp_path / "l.obj").write_text("\n".join(lines))
    solid = Solid(pdd.read_surface(tmp_path / "l.obj"))
    assert (area(solid, "caps"), area(solid)) == pytest.approx((6, 14))


def test_the_boundary_of_a_volume_mesh_keeps_its_tags(tmp_path):
    points = [*BLOCK.points, (0.35, 0.15, 0.4), (0.35, -0.2, 0.2)]
    cells = [("hexahedron", [range(8)]), ("pyramid", [[4, 5, 6, 7, 8]]), ("tetra", [[4, 5, 8, 9]])]
    mesh = meshio.Mesh(points, [*cells, ("quad", [[3, 2, 1, 0]])], cell_data={"part": [[0], [0], [0], [7]]})
    meshio.write(tmp_path / "a.vtu", mesh)
    solid = Solid(pdd.read_surface(tmp_path / "a.vtu"))
    assert (len(solid.triangles), area(solid, "7")) == (16, pytest.approx(0.21))


def test_a_field_on_a_surface_is_pointed_to_points(tmp_path):
    write(tmp_path / "a.stl")
    (case := tmp_path / "a.toml").write_text('kind = "elliptic"\ntolerance = 0.1\n[domain]\nmesh = "a.stl"')
    with pytest.raises(pdd.InputError, match='kind = "points"'):
        pdd.solve(case)
    with pytest.raises(pdd.InputError, match='kind = "points"'):
        pdd.solve(pdd.Elliptic(BLOCK, boundary=pdd.Dirichlet(0)), 0.1)
