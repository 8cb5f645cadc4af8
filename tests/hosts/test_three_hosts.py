import os
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import pdd
from pdd.sampling.codecache import DiskStore, cache_folder
from tests.processes import bits, launcher

pytestmark = pytest.mark.slow

UNSHARE = ["unshare", "--net", "--mount", *["--map-root-user"] * bool(os.geteuid())]
PATH = {**os.environ, "PATH": f"{os.environ['PATH']}:/usr/sbin:/sbin"}
PATH.pop("PDD_CACHE_DIR", None)  # mpirun would hand it to every host, in place of their own
TILES = ["tiles", "--set", "parameters.K=32", "--set", "domain.subdomains=1024"]


@pytest.fixture
def on_hosts(tmp_path):
    trial = "mount -t tmpfs none /run && ip netns add h1 && ip link add hub type bridge && ip link add type veth"
    if not shutil.which("unshare") or subprocess.run([*UNSHARE, "sh", "-c", trial], env=PATH).returncode:
        pytest.skip("network namespaces are not allowed here, or iproute2 is missing")

    def run(*words, warm=(1, 2, 3)):
        """The `warm` hosts get a copy of the compile cache."""
        store = DiskStore(cache_folder())
        for host in warm:
            shutil.copytree(store.folder, tmp_path / f"cache-host{host}" / store.folder.name, dirs_exist_ok=True)
        line = [*UNSHARE, Path(__file__).with_name("three_hosts.sh"), launcher(3)[0], sys.executable, "-m", "pdd"]
        done = subprocess.run([*line, *words], cwd=tmp_path, env=PATH, capture_output=True, text=True, timeout=250)
        assert done.returncode == 0, done.stderr
        return done.stdout

    return run


def test_the_hosts_are_three(on_hosts):
    report = on_hosts("doctor")
    assert all(f"ranks     1 on host{number}" in report for number in (1, 2, 3))


@pytest.mark.parametrize(
    ("words", "least", "warm"),
    [(TILES, 10**6, (1, 2, 3)), (["european", "--set", "tolerance=2e-3"], 10**4, (1, 2))],
    ids=["elliptic", "multilevel"],
)
def test_three_hosts_give_the_bits_of_one_process(words, least, warm, on_hosts, command, tmp_path):
    assert command("run", *words, "-o", "alone").returncode == 0
    sent = int(on_hosts("run", *words, "-o", "private/out", warm=warm).rpartition(" ")[2])
    assert sent > least
    assert bits(tmp_path / "private" / "out") == bits(tmp_path / "alone")
    assert any((tmp_path / "cache-host3").glob("*/*"))
    if words is TILES:
        x = np.linspace(0, 32, 50)
        np.testing.assert_array_equal(*(pdd.load(tmp_path / each)(x, x[:, None]) for each in ("private/out", "alone")))
