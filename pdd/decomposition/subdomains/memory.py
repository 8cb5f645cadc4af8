"""The memory that a job's ranks have between them, so that a mesh which cannot fit is refused before it is made."""

import math
import os
import resource
import socket
from collections import defaultdict
from pathlib import Path
from typing import Any, NamedTuple

from pdd.sampling.pool import WorkerPool

_GIGABYTE = 2**30
# Where Linux states the limit of a container, with control groups of version 2 and of version 1.
_CONTAINER_LIMITS = (Path("/sys/fs/cgroup/memory.max"), Path("/sys/fs/cgroup/memory/memory.limit_in_bytes"))


class _Host(NamedTuple):
    """The bytes that one host has, and the sum of those that its ranks are each allowed by `ulimit -v`."""

    installed: float
    allowed: float


def available_memory(pool: WorkerPool[Any]) -> float:
    """Return the bytes that all the ranks can use together."""
    hosts = pool.reduce(_merged, _own_host)
    return sum(min(host) for host in hosts.values())


def shortfall(needed: float, available: float) -> str | None:
    """Return a phrase that compares the bytes `needed` with the fewer `available`, or None if there are enough."""
    if needed <= available:
        return None
    return f"at least {_gigabytes(needed)} GB of memory, and these ranks have {_gigabytes(available)} GB"


def _gigabytes(size: float) -> str:
    return f"{float(f'{size / _GIGABYTE:.2g}'):,.12g}"


def _own_host(_: object) -> dict[str, _Host]:
    """Return this rank's host under its name. `allowed` is this rank's alone, and is infinite if it has no limit."""
    installed = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    for path in _CONTAINER_LIMITS:
        try:
            installed = min(installed, int(path.read_text()))
        except (OSError, ValueError):  # there is no such file, or it says "max"
            continue
    limit = resource.getrlimit(resource.RLIMIT_AS)[0]
    return {socket.gethostname(): _Host(installed, math.inf if limit == resource.RLIM_INFINITY else limit)}


def _merged(parts: list[dict[str, _Host]]) -> dict[str, _Host]:
    """Combine the hosts that several ranks report, adding up the allowances of the ranks on each host."""
    by_name = defaultdict[str, list[_Host]](list)
    for part in parts:
        for name, host in part.items():
            by_name[name].append(host)
    return {name: _Host(hosts[0].installed, sum(host.allowed for host in hosts)) for name, hosts in by_name.items()}
