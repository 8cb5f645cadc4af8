"""The critical path on many ranks that share a few cores, and a model beyond those."""

import json
import math
import sys
from functools import cache, partial
from typing import Any

import numpy as np

import pdd
from benchmarks.report import best_times, measure, table
from pdd.decomposition.plane.setup import PlaneSetup
from pdd.decomposition.subdomains.request import EllipticMethod, FieldRequest
from pdd.multilevel.batches import batch_cost
from solvers.fem.dissection import Front, FrontalFactors
from solvers.models.sde.sampler import SDESampler
from tests.processes import launcher

_SPIKE = "equation.exact=sin(2*x + 1)*cos(1.5*y) + exp(-((x - 5.3)^2 + (y - 4.6)^2)/0.02)"
_MESSAGE = 50e-6  # seconds, from the start of a send to the end of its receipt
_OTHER_ORDERS, _OTHER_EXCHANGES, _ESTIMATE_ROUNDS = 22, 14, 15  # beside those of the problem's own rounds


def _tiles(subdomains: int) -> tuple[str, ...]:
    """As nearly square as a power of two allows."""
    rows = 2 ** (int(math.log2(subdomains)) // 2)
    box, grid = [[0, 0], [subdomains // rows, rows]], [subdomains // rows, rows]
    return "tiles", f"domain.box={box}", f"domain.subdomains={grid}", "probes=[[1, 1]]"


def _run(ranks: int, *words: str) -> dict[str, Any]:
    text, _ = measure([*launcher(ranks), sys.executable, "-m", "benchmarks.on_ranks", *words])
    return json.loads(text.splitlines()[-1])


_once = cache(_run)


def _path(summary: dict[str, Any]) -> float:
    return summary["seconds"]["critical_path"]


@cache
def _median(ranks: int, subdomains: int) -> dict[str, Any]:
    return sorted((_run(ranks, *_tiles(subdomains)) for _ in range(3)), key=_path)[1]


def serial() -> str:
    rows = []
    for count, summary in ((1024, _median(1, 1024)), (16384, _once(1, *_tiles(16384)))):
        alone = summary["seconds"]["serial"]
        rows.append([f"{count:,}", f"{_path(summary):.1f}", f"{alone:.3f}", f"{alone / _path(summary):.2%}"])
    return table(["Subdomains", "Whole, s", "Does not shrink, s", "Share"], rows)


def strong() -> str:
    jobs = {
        "Walks": (_tiles(4096), (16, 32, 48)),
        "`direct`": ((*_tiles(4096), "method.control=direct"), (16, 32)),
        "Graded": ((*_tiles(4096), _SPIKE), (16, 32)),
        "`european` at 4e-4": (("european", "tolerance=4e-4"), (16, 32)),
    }
    rows = []
    for name, (words, sizes) in jobs.items():
        alone, runs = _once(1, *words), [_once(ranks, *words) for ranks in sizes]
        same = all((each["estimate"], each["error"]) == (alone["estimate"], alone["error"]) for each in runs)
        cells = [f"{_path(each):.2f} ({_path(alone) / _path(each):.1f})" for each in runs]
        rows.append([name, f"{_path(alone):.1f}", *cells, *[""] * (3 - len(cells)), "yes" if same else "NO"])
    return table(["Job", "1 rank, s", "16 (times shorter)", "32", "48", "Same bits"], rows)


def weak() -> str:
    runs, rows = {2: _median(2, 256), 8: _once(8, *_tiles(1024)), 32: _once(32, *_tiles(4096))}, []
    for ranks, each in runs.items():
        memory, growth = (
            (f"{each['megabytes'][0]:.0f}", f"{max(each['megabytes']):.0f}"),
            _path(each) / _path(runs[2]) - 1,
        )
        messages = each["traffic"]["rank_0"][0], each["traffic"]["all"][0] // ranks
        rows.append([ranks, len(each["rounds"]), f"{_path(each):.2f}", f"{growth:+.0%}", *memory, *messages])
    header = [
        "Ranks",
        "Rounds",
        "Critical path, s",
        "Growth",
        "Rank 0, MB",
        "Largest",
        "Rank 0's messages",
        "A rank's mean",
    ]
    return table(header, rows)


def feeding() -> str:
    text, _ = measure([*launcher(3), sys.executable, "-m", "benchmarks.feeding"])
    run, rows = json.loads(text.splitlines()[-1]), []
    each, pace = run["seconds"]["serial"] / run["batches"], 2 * run["seconds"]["solve"] / run["steps"]
    for hours in (0.1, 1, 10):
        seconds = pace * batch_cost(SDESampler, hours * 3600 / pace)
        rows.append([hours, f"{seconds:.2f}", f"{1e3 * each:.2f}", f"{seconds / each:,.0f}"])
    return table(["Core-hours of a request", "A batch, s", "Rank 0's ms for it", "Ranks that it can feed"], rows)


@cache
def _front(side: int, sides: int) -> tuple[float, float]:
    """The seconds to factor, and to solve with, the front that joins four blocks into one of this many subdomains
    across, with so many inner `sides`. A cut is two unknowns thick."""
    eliminated, size = 4 * side, (4 + 2 * sides) * side
    front = Front([0], [np.arange(size)], np.arange(eliminated), np.arange(eliminated, size))
    matrix, load = np.random.default_rng(0).random((size, size)) + size * np.eye(size), np.ones(size)
    factors = FrontalFactors([front], [matrix])

    def solve() -> None:
        factors.forward(load)
        factors.backward(load)

    return tuple(best_times([lambda: FrontalFactors([front], [matrix]), solve], 3))


def _set_up(side: int) -> object:
    problem = pdd.Elliptic(pdd.Box((0, 0), (side, side)), exact="sin(2*x + 1)*cos(1.5*y) + cos(0.3*x - 0.2*y)")
    return PlaneSetup(FieldRequest(problem, 1e-6, 0, [], [side, side], EllipticMethod())).partition.tree


def model() -> str:
    from threadpoolctl import threadpool_limits

    large, count, rows = _once(1, *_tiles(16384)), 65536, []
    smaller, larger = best_times([partial(_set_up, 128), partial(_set_up, 256)], 5)
    alone, whole = large["seconds"]["serial"] + larger - smaller, _path(large) * count / 16384
    rounds = len(large["rounds"]) + 1 + _ESTIMATE_ROUNDS
    for ranks in (64, 256, 1024, 4096):
        pair = _median(2, 2 * count // ranks) if ranks > 64 else large
        own = (_path(pair) - pair["seconds"]["serial"]) * (1 if ranks > 64 else count / ranks / 16384)
        levels = [side for side in (16, 32, 64, 128, 256) if side**2 > count / ranks]
        with threadpool_limits(1):
            fronts = sum(np.dot(_front(side, {256: 0, 128: 2}.get(side, 4)), [1, rounds]) for side in levels)
        hops = (rounds + _OTHER_ORDERS) * (math.log2(ranks) + 2 * math.log(ranks, 8)) + rounds * 4 * len(levels)
        talk = _MESSAGE * (hops + 7 * (3 * rounds + _OTHER_EXCHANGES))
        parts = {"set-up and driver": alone, "top fronts": fronts, "messages": talk}
        figures = (f"{each:.3f}" for each in (own, *parts.values()))
        rows.append(
            [f"{ranks:,}", *figures, f"{whole / (own + sum(parts.values())):.0f}", max(parts, key=parts.__getitem__)]
        )
    header = ["Ranks", "Own subdomains, s", "Set-up and driver", "Top fronts", "Messages", "Speed-up", "Next limit"]
    return table(header, rows)
