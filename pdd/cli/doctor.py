"""`pdd doctor`: what this installation will run on."""

import os
import platform
import shutil
import sys
import tempfile
from collections import Counter
from collections.abc import Iterator
from importlib import metadata

import llvmlite.binding
import scipy.linalg  # noqa: F401  (loads its BLAS, so that it is listed)
from threadpoolctl import threadpool_info

from pdd.progress import counted
from pdd.sampling.codecache import DiskStore, cache_folder
from pdd.sampling.launch import launch
from pdd.sampling.pool import WorkerPool
from pdd.sampling.ranks.world import launched_size, library

# LLVM's feature, its usual name, and its single-precision lanes; the widest first.
_VECTORS = ("avx512f", "AVX-512", 16), ("avx2", "AVX2", 8), ("avx", "AVX", 8), ("neon", "NEON", 4), ("sse2", "SSE2", 4)


def processor() -> tuple[str, str, int]:
    """LLVM's name for it, its widest vector instructions, and their single-precision lanes."""
    features = llvmlite.binding.get_host_cpu_features()
    vectors, lanes = next(((name, lanes) for key, name, lanes in _VECTORS if features.get(key)), ("none known", 1))
    return llvmlite.binding.get_host_cpu_name(), vectors, lanes


def _host(_: None) -> tuple[str, frozenset[int]]:
    cores = os.sched_getaffinity(0) if hasattr(os, "sched_getaffinity") else range(os.cpu_count() or 1)
    return platform.node(), frozenset(cores)


def _lines(pool: WorkerPool[None]) -> Iterator[str]:
    yield f"pdd       {metadata.version('iterpdd')}, on Python {platform.python_version()} at {sys.executable}"
    yield f"MPI       {library()}"
    found = shutil.which("mpirun", path=os.path.dirname(sys.executable)) or shutil.which("mpirun") or "none"
    variable = launched_size()
    if variable:
        yield f"launcher  started by one, which set {variable[0]}={variable[1]}"
    else:
        yield f"launcher  not started by one; mpirun is {found}"
    places = pool.each(_host)
    for host, ranks in Counter(host for host, _ in places).items():
        cores = len(frozenset().union(*(own for name, own in places if name == host)))
        crowded = ": more ranks than cores will slow each other" * (ranks > cores)
        yield f"ranks     {ranks} on {host}, with {counted(cores, 'core')}{crowded}"
    name, vectors, lanes = processor()
    yield f"vectors   {vectors}, {lanes} single-precision lanes, on {name}"
    pools = sorted({f"{each['internal_api']} {each['num_threads']}" for each in threadpool_info()})
    yield f"threads   for each rank during a run: {', '.join(pools) or '1'}"
    store = DiskStore(cache_folder())
    try:
        store.folder.mkdir(parents=True, exist_ok=True, mode=0o700)
        with tempfile.TemporaryFile(dir=store.folder):
            state = counted(sum("." not in each.name for each in store.folder.iterdir()), "kernel")
    except OSError as error:
        state = f"not writable ({error.strerror}), so every run compiles; set PDD_CACHE_DIR"
    yield f"cache     {store.folder}: {state}"


def report() -> list[str]:
    return launch(lambda mailbox: None, lambda pool: list(_lines(pool)))
