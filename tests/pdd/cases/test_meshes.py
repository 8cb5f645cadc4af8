from pathlib import Path

import meshio
import numpy as np
import pytest

import pdd

MESHES = Path(__file__).parents[2] / "meshes"
L_SHAPE = [(0, 0), (2, 0), (2, 1), (1, 1), (1, 2), (0, 2)]
ENDS = [pdd.Dirichlet(0, "x < 1e-9"), pdd.Dirichlet(1, "x > 1 - 1e-9")]


def solve(name, tolerance=1e-6, probes=(), **keys):
    outline, holes = pdd.read_mesh(MESHES / f"{name}.msh")
    result = pdd.solve(pdd.Elliptic(outline, holes=holes, **keys), tolerance, probes=probes)
    assert result.converged
    return result


@pytest.mark.parametrize("form", ["2.2", "2.2-binary", "4.0", "4.1", "4.1-binary"])
def test_a_side_keeps_every_group_that_it_is_in_whatever_its_orientation(form):
    outputs = [pdd.Output(str(tag), flux=tag) for tag in (1, 2, "right")]
    keys = {"boundary": [pdd.Dirichlet(0, tag=2), pdd.Neumann(0)], "materials": [pdd.Material(tag="body", f=-1)]}
    result = solve(f"groups-{form}", probes=[(0.5, 0.5)], outputs=outputs, **keys)
    assert result.estimate[0] == pytest.approx(0.125, abs=1e-6)
    assert [each["value"] for each in result.outputs.values()] == pytest.approx([-0.5, -1, -0.5])


@pytest.mark.slow
@pytest.mark.parametrize("name", ["cable-2", "cable-2-quads", "cable-3"])
def test_curved_sides_and_groups_of_cells(name):
    """Straight sides would be 3e-3 off."""
    materials = [pdd.Material(tag="core", k=10, f=-1), pdd.Material(tag=2, k=0.5)]
    result = solve(name, 1e-5, [(0, 0)], materials=materials, boundary=pdd.Dirichlet(0))
    assert result.estimate[0] == pytest.approx(0.25 / 40 + 0.25 * np.log(2), abs=1e-4)


def test_a_crack_is_a_slit_with_its_own_tag():
    cracked = solve("crack", probes=[(0.25, 0.5)], boundary=[*ENDS, pdd.Neumann(0)])
    slit = pdd.Polygon([(0.5, 0.2), (0.5, 0.8)])
    drawn = pdd.solve(pdd.Elliptic(pdd.Box((0, 0), (1, 1)), holes=[slit], boundary=[*ENDS, pdd.Neumann(0)]), 1e-6)
    assert cracked.estimate[0] == pytest.approx(drawn(0.25, 0.5), abs=2e-6) and cracked.estimate[0] < 0.17
    assert "crack" in cracked.summary["warnings"][0]
    electrode = solve("crack", probes=[(0.5, 0.4)], boundary=[pdd.Dirichlet(7, tag="cut"), *ENDS, pdd.Neumann(0)])
    assert electrode.estimate[0] == pytest.approx(7, abs=1e-6)


@pytest.mark.parametrize(("name", "note"), [("unfused", "joined"), ("x-z", "its z is taken for y")])
def test_what_is_read_in_a_way_that_the_user_should_know_of(name, note):
    walls = [pdd.Dirichlet(0, "y < 1e-9 or y > 1 - 1e-9"), pdd.Neumann(0)]
    result = solve(name, probes=[(1.7, 0.5)], f=-1, boundary=walls)
    assert result.estimate[0] == pytest.approx(0.125, abs=1e-6)
    assert note in result.summary["warnings"][0]


@pytest.mark.parametrize(
    ("name", "cause"),
    [
        ("embedded", "sides that are not on the boundary"),
        ("cut-through", "separate pieces"),
        ("overlap", "overlap"),
        ("mismatched", "meet without sharing their nodes|hanging node|pinches"),
        ("apart", "separate pieces"),
        ("tilted", "tilted"),
        ("parametric", "SaveParametric"),
        ("partitioned", "partitioned"),
    ],
)
def test_a_valid_file_is_refused_by_its_real_cause(name, cause):
    with pytest.raises(pdd.InputError, match=cause) as error:
        solve(name, boundary=[pdd.Dirichlet(0, tag="cut"), pdd.Neumann(0)])
    assert "broken" not in str(error.value)


def test_loose_triangles_are_joined_and_hanging_nodes_are_no_slit(tmp_path):
    points = np.array([(0, 0), (1, 0), (1, 1), (0, 1), (0.5, 0.5)], dtype=float)
    meshio.write(tmp_path / "soup.vtu", meshio.Mesh(points[[0, 1, 2, 0, 2, 3]], [("triangle", [[0, 1, 2], [3, 4, 5]])]))
    assert (len((outline := pdd.read_mesh(tmp_path / "soup.vtu")[0]).points), outline.notes) == (4, [])
    meshio.write(tmp_path / "hanging.vtu", meshio.Mesh(points, [("triangle", [[0, 1, 2], [0, 4, 3], [4, 2, 3]])]))
    with pytest.raises(pdd.InputError, match="hanging node"):
        pdd.read_mesh(tmp_path / "hanging.vtu")


def write_gmsh(path, version, newline="\n"):
    """The L, clockwise, in the plane z = 3, with a point that nothing uses, and the side x = 0 named."""
    points = [(x, y, 3) for x, y in [*L_SHAPE, (0, 1), (9, 9)]]
    triangles, named = [(1, 4, 2), (2, 4, 3), (1, 7, 4), (7, 5, 4), (7, 6, 5)], [(1, 7), (7, 6)]
    lines = [
        "$MeshFormat",
        f"{version} 0 8",
        "$EndMeshFormat",
        "$PhysicalNames",
        "1",
        '1 5 "inlet"',
        "$EndPhysicalNames",
    ]
    if version == "2.2":
        lines += [
            "$Nodes",
            "8",
            *(f"{k} {x} {y} {z}" for k, (x, y, z) in enumerate(points, 1)),
            "$EndNodes",
            "$Elements",
            "7",
        ]
        lines += [f"{k} 1 2 5 1 {a} {b}" for k, (a, b) in enumerate(named, 1)]
        lines += [f"{k} 2 2 0 1 {a} {b} {c}" for k, (a, b, c) in enumerate(triangles, 3)]
    else:  # as SaveAll writes it: the surface is in no physical group
        lines += ["$Entities", "0 1 1 0", "1 0 0 3 0 2 3 1 5 0", "1 0 0 3 2 2 3 0 0", "$EndEntities"]
        lines += [
            "$Nodes",
            "1 8 1 8",
            "2 1 0 8",
            *map(str, range(1, 9)),
            *(f"{x} {y} {z}" for x, y, z in points),
            "$EndNodes",
        ]
        lines += ["$Elements", "2 7 1 7", "1 1 1 2", *(f"{k} {a} {b}" for k, (a, b) in enumerate(named, 1)), "2 1 2 5"]
        lines += [f"{k} {a} {b} {c}" for k, (a, b, c) in enumerate(triangles, 3)]
    path.write_text("\n".join([*lines, "$EndElements", ""]), newline=newline)


def from_mesh(path, **more):
    return pdd.solve("l-shape", 1e-2, overrides={"domain": {"mesh": str(path)}, **more})


@pytest.mark.parametrize(
    ("version", "newline", "tag"), [("2.2", "\r\n", "inlet"), ("4.1", "\n", 5), ("4.1", "\r\n", "inlet")]
)
def test_a_gmsh_file_gives_the_bits_of_its_polygon(version, newline, tag, tmp_path):
    write_gmsh(tmp_path / "l.msh", version, newline)
    rest = {"dirichlet": "x^2"}
    found = from_mesh(tmp_path / "l.msh", boundary=[{"tag": tag, "neumann": 1}, rest])
    keys = {"domain.polygon": [*L_SHAPE[::-1], L_SHAPE[-1]], "boundary": [{"where": "x < 1e-9", "neumann": 1}, rest]}
    assert found.estimate == pdd.solve("l-shape", 1e-2, overrides=keys).estimate
    found.save(tmp_path)
    assert pdd.load(tmp_path)(0.99, 0.99) == found.estimate[0]


def test_a_mesh_saved_by_an_editor_reads_the_same(tmp_path):
    write_gmsh(plain := tmp_path / "plain.msh", "4.1")
    (tmp_path / "edited.msh").write_text(plain.read_text().replace("\n", "  \n"), encoding="utf-16")
    assert pdd.read_mesh(tmp_path / "edited.msh") == pdd.read_mesh(plain)
    plain.write_text("")
    with pytest.raises(pdd.InputError, match="is empty"):
        pdd.read_mesh(plain)


def test_bad_meshes(tmp_path):
    write_gmsh(path := tmp_path / "l.msh", "2.2")
    with pytest.raises(pdd.InputError, match="known tags are 5, inlet"):
        from_mesh(path, boundary=[{"tag": "outlet", "dirichlet": 0}])
    with pytest.raises(pdd.InputError, match="no condition applies"):
        from_mesh(path, boundary=[{"tag": "inlet", "dirichlet": 0}])
    path.write_text(path.read_text()[:230])
    with pytest.raises(pdd.InputError, match="broken"):
        from_mesh(path)
    meshio.write(tmp_path / "solid.vtu", meshio.Mesh(np.eye(4, 3), [("tetra", [[0, 1, 2, 3]])]))
    with pytest.raises(pdd.InputError, match="3D"):
        from_mesh(tmp_path / "solid.vtu")
