import json

import h5py
import meshio
import numpy as np
import pytest

import pdd
from tests.references.manufactured import DISC


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    result, folder = DISC.solve(1e-4, probes=[(1.2, 0.9)], seed=4), tmp_path_factory.mktemp("result")
    result.save(folder)
    return result, folder


def test_a_result_comes_back_whole(saved):
    result, folder = saved
    loaded, x = pdd.load(folder), np.linspace(-0.5, 2.5, 40)
    assert loaded.summary == result.summary == json.loads((folder / "summary.json").read_text())
    np.testing.assert_array_equal(loaded(x, x[:, None]), result(x, x[:, None]))
    assert np.isnan(loaded(0, 0))
    assert loaded(1.2, 0.9) == result.estimate[0]
    with h5py.File(folder / "result.h5") as file:
        assert (file.attrs["format"], file.attrs["seed"]) == (5, 4)
        assert "numpy" in json.loads(file.attrs["versions"])


def test_the_vtu_holds_the_solution_on_the_whole_disc(saved):
    mesh = meshio.read(saved[1] / "solution.vtu")
    assert np.abs(mesh.point_data["u"] - DISC.exact(mesh.points[:, 0], mesh.points[:, 1])).max() < 1e-4
    corners = mesh.points[np.concatenate([block.data for block in mesh.cells])]
    areas = np.cross(corners[:, 1] - corners[:, 0], corners[:, 2] - corners[:, 0])[:, 2] / 2
    assert areas.min() > 0
    assert areas.sum() == pytest.approx(np.pi, rel=1e-3)


def test_damaged_and_newer_files_are_refused(saved, tmp_path):
    data = (saved[1] / "result.h5").read_bytes()
    (tmp_path / "result.h5").write_bytes(data[: len(data) // 2])
    with pytest.raises(pdd.InputError, match="damaged"):
        pdd.load(tmp_path)
    (tmp_path / "result.h5").write_bytes(data)
    with h5py.File(tmp_path / "result.h5", "r+") as file:
        file.attrs["format"] = 99
    with pytest.raises(pdd.InputError, match="upgrade"):
        pdd.load(tmp_path)
