"""`pdd doctor`: a report on what this installation will run on.

A *rank* is one MPI process, and a *launcher* is a program such as mpirun that starts them. *Lanes* are the slots of
the processor's vector registers. The *cache* holds the *kernels*, which are the compiled functions.
"""

import os
import platform
import shutil
import sys
import tempfile
from collections import defaultdict
from collections.abc import Iterator
from importlib import metadata
from typing import NamedTuple

import llvmlite.binding
import scipy.linalg  # noqa: F401  (loads its BLAS, so that it is listed)
from threadpoolctl import threadpool_info

from pdd.progress import counted
from pdd.sampling.codecache import DiskStore, cache_folder
from pdd.sampling.launch import launch
from pdd.sampling.pool import WorkerPool
from pdd.sampling.ranks.world import launched_size, library

_SINGLE_PRECISION_BITS = 32


class _VectorSet(NamedTuple):
    llvm_feature: str
    name: str
    bits: int


_VECTOR_SETS = (  # the widest first
    _VectorSet("avx512f", "AVX-512", bits=512),
    _VectorSet("avx2", "AVX2", bits=256),
    _VectorSet("avx", "AVX", bits=256),
    _VectorSet("neon", "NEON", bits=128),
    _VectorSet("sse2", "SSE2", bits=128),
)


class Processor(NamedTuple):
    """LLVM's `name` for a processor, the name of its widest `vectors`, and their single-precision `lanes`."""

    name: str
    vectors: str
    lanes: int


class _Place(NamedTuple):
    """Where a rank runs: its host, and the cores that it may use there."""

    host: str
    cores: frozenset[int]


def report() -> list[str]:
    """Return the lines of the report. Call this on every rank."""
    return launch(lambda mailbox: None, lambda pool: list(_lines(pool)))


def processor() -> Processor:
    name = llvmlite.binding.get_host_cpu_name()
    features = llvmlite.binding.get_host_cpu_features()
    for vectors in _VECTOR_SETS:
        if features.get(vectors.llvm_feature):
            return Processor(name, vectors.name, lanes=vectors.bits // _SINGLE_PRECISION_BITS)
    return Processor(name, "none known", lanes=1)


def _lines(pool: WorkerPool[None]) -> Iterator[str]:
    yield f"pdd       {metadata.version('iterpdd')}, on Python {platform.python_version()} at {sys.executable}"
    yield f"MPI       {library()}"
    yield f"launcher  {_describe_launcher()}"
    for description in _describe_hosts(pool.each(_place)):
        yield f"ranks     {description}"
    cpu = processor()
    yield f"vectors   {cpu.vectors}, {cpu.lanes} single-precision lanes, on {cpu.name}"
    thread_pools = sorted({f"{info['internal_api']} {info['num_threads']}" for info in threadpool_info()})
    yield f"threads   for each rank during a run: {', '.join(thread_pools) or '1'}"
    yield f"cache     {_describe_cache()}"


def _describe_launcher() -> str:
    variable = launched_size()
    if variable is not None:
        return f"started by one, which set {variable.name}={variable.value}"
    mpirun = shutil.which("mpirun", path=os.path.dirname(sys.executable)) or shutil.which("mpirun") or "none"
    return f"not started by one; mpirun is {mpirun}"


def _place(_worker: None) -> _Place:
    cores = os.sched_getaffinity(0) if hasattr(os, "sched_getaffinity") else range(os.cpu_count() or 1)
    return _Place(platform.node(), frozenset(cores))


def _describe_hosts(places: list[_Place]) -> Iterator[str]:
    """Yield a line for each host, with its ranks and their cores, from the place of every rank."""
    core_sets_by_host = defaultdict(list)
    for place in places:
        core_sets_by_host[place.host].append(place.cores)
    for host, core_sets in core_sets_by_host.items():
        ranks = len(core_sets)
        cores = len(frozenset().union(*core_sets))
        description = f"{ranks} on {host}, with {counted(cores, 'core')}"
        if ranks > cores:
            description += ": more ranks than cores will slow each other"
        yield description


def _describe_cache() -> str:
    store = DiskStore(cache_folder())
    try:
        store.make_folder()
        tempfile.TemporaryFile(dir=store.folder).close()
    except OSError as error:
        return f"{store.folder}: not writable ({error.strerror}), so every run compiles; set PDD_CACHE_DIR"
    return f"{store.folder}: {counted(store.count(), 'kernel')}"
