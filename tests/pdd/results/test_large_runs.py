"""A run with many subdomains stays spread out: over its ranks, and over the parts of its files."""

import pickle
import shutil
import signal
from xml.etree import ElementTree

import meshio
import numpy as np
import pytest

import pdd
from tests.processes import bits, start, wait_for_progress

pytestmark = pytest.mark.slow

TILES = ["tiles", "--set", "parameters.K=32", "--set", "domain.subdomains=1024"]
GRADED = ["l-shape", "--set", "domain.subdomains=[38, 38]", "--set", "tolerance=1e-5"]
X = np.linspace(0, 32, 45)


def exact(x, y):
    return np.sin(2 * x + 1) * np.cos(1.5 * y) + np.cos(0.3 * x - 0.2 * y)


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    process = start(TILES, found := tmp_path_factory.mktemp("parts"), 3)
    assert (process.communicate()[1], process.returncode) == ("", 0)
    return found


def test_the_parts_make_one_field(folder):
    index = ElementTree.parse(folder / "solution.pvtu")
    meshes = [meshio.read(folder / each.get("Source")) for each in index.iter("Piece")]
    assert (len(meshes), (folder / "solution.vtu").exists()) == (3, False)
    assert [each.get("Name") for each in index.find("*/PPointData")] == list(meshes[0].point_data)
    assert np.unique(np.concatenate([each.cell_data["subdomain"][0] for each in meshes])).tolist() == [*range(1024)]
    for mesh in meshes:
        np.testing.assert_allclose(mesh.point_data["u"], exact(*mesh.points.T[:2]), atol=1e-6)
    assert sum(each.stat().st_size for each in folder.glob("*/*.vtu")) < 60 * sum(len(each.points) for each in meshes)


def test_a_loaded_result_outlives_its_files_and_can_be_saved_and_pickled(folder, tmp_path):
    result = pdd.load(shutil.copytree(folder, tmp_path / "copy"))
    result.save(tmp_path / "copy")
    assert len(list(tmp_path.glob("copy/solution-parts-*"))) == 1
    again = pdd.load(tmp_path / "copy")
    shutil.rmtree(tmp_path / "copy")
    for each in (result, again, pickle.loads(pickle.dumps(result))):
        np.testing.assert_allclose(each(X, X[:, None]), exact(X, X[:, None]), atol=1e-6)
        np.testing.assert_allclose(each.arrays["nodal_values"], exact(*each.arrays["nodes"].T), atol=1e-6)
        assert len(each.arrays["nodes"]) == each.summary["nodes"]


def test_parts_are_read_only_as_needed_and_a_lost_one_is_named(folder, tmp_path):
    (last,) = shutil.copytree(folder, tmp_path / "copy").glob("*/2.h5")
    last.write_bytes(b"lost")
    result = pdd.load(tmp_path / "copy")
    assert (result(1, 1), set(result.plot())) == (pytest.approx(exact(1, 1), abs=1e-6), {"solution", "convergence"})
    with pytest.raises(pdd.InputError, match=r"2\.h5: is damaged"):
        result(31, 31)
    last.unlink()
    with pytest.raises(pdd.InputError, match=r"2\.h5: is missing"):
        pdd.load(tmp_path / "copy")


@pytest.mark.parametrize("ending", ["", "MPI.Finalize()", "del result"])
def test_any_rank_reads_the_solution_on_its_own_while_the_others_leave(ending, folder, command, tmp_path):
    program = f"""
import time, numpy as np, pdd
from mpi4py import MPI
result, x = pdd.solve("tiles", subdomains=1024, overrides={{"parameters.K": 32}}), np.linspace(0, 32, 45)
assert type(result._data.solution.pieces).__name__ == "Lent"
if MPI.COMM_WORLD.rank == 1:
    time.sleep(0.5)
    np.save("values", result(x, x[:, None]))
if not "{ending}":
    result.save("saved")
{ending}
"""
    done = command(program=("-c", program), ranks=2)
    assert (done.returncode, done.stderr) == (0, "")
    np.testing.assert_array_equal(np.load(tmp_path / "values.npy"), pdd.load(folder)(X, X[:, None]))
    assert ending or bits(tmp_path / "saved") == bits(folder)


def test_checkpoints_in_parts_resume_on_other_ranks_while_the_work_moves(tmp_path):
    assert start(GRADED, tmp_path / "whole", 1).communicate()[1] == ""
    process = start(GRADED, broken := tmp_path / "broken", 3)
    while len(list(broken.glob("checkpoint-parts-*/*.npz"))) < 6 and process.poll() is None:
        wait_for_progress(process, broken)
    process.send_signal(signal.SIGUSR1)
    assert "stopped" in process.communicate()[1]
    max(broken.glob("checkpoint-parts-*/0.npz"), key=lambda each: each.stat().st_mtime_ns).write_bytes(b"")
    assert "resuming from the checkpoint before" in start(GRADED, broken, 2).communicate()[1]
    assert bits(broken) == bits(tmp_path / "whole")
    assert not list(broken.glob("*checkpoint*"))
