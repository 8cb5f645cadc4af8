"""Materials, narrow features, outputs and fine outlines, against exact answers and an independent solve."""

import numpy as np

import pdd
from benchmarks.report import table
from tests.references import tensor_fem
from tests.references.parts import NARROW_KINDS, narrow, random_part

_KINDS = ("layered wall", "circular inclusion", "chequered plate", "coaxial capacitor", "well")


def roof() -> str:
    result, (points, values, flow) = pdd.solve("roof"), tensor_fem.roof(4, 8)
    theirs = [values[(each == points.T).all(axis=1)][0] for each in ((0, 0.0475), (0, 0))]
    output = result.outputs["heat flow"]
    rows = [
        ["pdd", *(f"{each:.4f}" for each in (*result.estimate[:2], output["value"]))],
        ["Its estimated error", *(f"{each:.0e}" for each in (result.error, result.error, output["error"]))],
        ["scikit-fem", *(f"{each:.4f}" for each in (*theirs, flow))],
    ]
    return table(["", "Outer corner, °C", "Inner corner, °C", "Heat flow, W/m"], rows)


def outputs() -> str:
    rows = []
    for number, kind in enumerate(_KINDS):
        ratios, fields, seconds = [], [], []
        for seed in range(number, 200, len(_KINDS)):
            part, tolerance = random_part(seed), 10.0 ** -(2 + seed // len(_KINDS) % 5)
            result = part.solve(tolerance)
            found = ((result.outputs[name], exact) for name, exact in part.outputs.items())
            ratios += [abs(each["value"] - exact) / each["error"] for each, exact in found]
            known = np.isfinite(part.exact(np.ones(1), np.ones(1))).all()
            fields.append(result.converged and (not known or part.error(result) <= tolerance * part.size))
            seconds.append(result.summary["seconds"]["solve"])
        within = f"{np.count_nonzero(np.array(ratios) <= 1)} of {len(ratios)}"
        figures = f"{np.median(ratios):.1g}", f"{max(ratios):.2g}", f"{np.median(seconds):.2f}"
        rows.append([kind, f"{sum(fields)} of {len(fields)}", within, *figures])
    header = [
        "Problem",
        "u within tolerance",
        "Outputs within their error",
        "True / stated, median",
        "Worst",
        "Seconds",
    ]
    return table(header, rows)


def narrow_features() -> str:
    rows = []
    for kind in NARROW_KINDS:
        parts = [narrow(kind, seed) for seed in range(20)]
        results = [each.solve(1e-4) for each in parts]
        shares = np.array([part.error(each) / (1e-4 * part.size) for part, each in zip(parts, results, strict=True)])
        converged, seconds = (
            np.array([each.converged for each in results]),
            [each.summary["seconds"]["solve"] for each in results],
        )
        counts = (np.count_nonzero(each) for each in (converged & (shares <= 1), ~converged, converged & (shares > 1)))
        rows.append([kind, *counts, f"{shares.max():.2g}", f"{np.median(seconds):.2f}", f"{max(seconds):.1f}"])
    header = ["Feature", "Within tolerance", "Status 3", "Wrong", "Worst error / tolerance", "Seconds", "Slowest"]
    return table(header, rows)


def outlines() -> str:
    rows = []
    for count in (100, 1000, 10_000, 100_000):
        angles, cells = 2 * np.pi * np.arange(count) / count, []
        rough = 1 + np.random.default_rng(0).uniform(-2, 2, count) / count
        for radii in (1 + 0.2 * np.cos(5 * angles), rough)[: 1 + (count <= 10_000)]:
            outline = pdd.Polygon(np.c_[radii * np.cos(angles), radii * np.sin(angles)])
            result = pdd.solve(pdd.Elliptic(outline, f=-1, boundary=pdd.Dirichlet(0)), 2.5e-4)
            assert result.converged
            cells += [f"{result.summary['elements']:,}", f"{result.summary['seconds']['solve']:.1f}"]
        rows.append([f"{count:,}", *cells, *["not run"] * (4 - len(cells))])
    return table(["Points", "Smooth: elements", "Seconds", "Rough: elements", "Seconds"], rows)
