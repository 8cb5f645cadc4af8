import pytest

from pdd.sampling.codecache import DiskStore
from solvers.kernels.jit import Kernel


def double(x):
    return 2 * x


def triple(x):
    return 3 * x


def compiled(function, store):
    kernel = Kernel(function, "f8(f8)")
    kernel.compile(store)
    return kernel


def was_loaded(kernel):
    return bool(kernel._compiled.stats.cache_hits)


def test_each_kernel_gets_its_own_code_back(tmp_path):
    store = DiskStore(tmp_path)
    assert not any(was_loaded(compiled(each, store)) for each in (double, triple))
    kernels = [compiled(each, store) for each in (triple, double)]
    assert all(map(was_loaded, kernels))
    assert [kernel(1.0) for kernel in kernels] == [3, 2]


def test_a_damaged_entry_is_compiled_again(tmp_path):
    store = DiskStore(tmp_path)
    compiled(double, store)
    for path in store.folder.iterdir():
        path.write_bytes(path.read_bytes()[:-100])
    assert not was_loaded(compiled(double, store))
    assert was_loaded(compiled(double, store))


def test_a_folder_that_cannot_be_made_is_no_obstacle(tmp_path):
    (tmp_path / "file").touch()
    assert compiled(double, DiskStore(tmp_path / "file"))(2.0) == 4


def test_a_numba_whose_private_names_have_moved_still_compiles(tmp_path, monkeypatch):
    compiled(double, DiskStore(tmp_path))
    monkeypatch.delattr("numba.core.compiler.CompileResult._rebuild")
    with pytest.warns(UserWarning, match="cannot store compiled code"):
        assert compiled(double, DiskStore(tmp_path))(2.0) == 4
