import pytest

from pdd.results.files.hdf5_access import StoredFile, created
from solvers.errors import InputError


@pytest.fixture
def path(tmp_path):
    with created(tmp_path / "small.h5") as file:
        file["answer"] = 42
    return tmp_path / "small.h5"


def test_a_file_can_be_copied_to_memory_after_a_reading_and_more_than_once(path):
    stored = StoredFile(path)
    for _ in range(3):
        with stored.opened() as file:
            assert file["answer"][()] == 42
        stored.copy_to_memory_if_small()


def test_a_file_that_has_gone_is_not_called_damaged(path):
    stored = StoredFile(path, held=False)
    path.unlink()
    with pytest.raises(InputError, match=r"small\.h5: cannot be read"), stored.opened():
        pass
