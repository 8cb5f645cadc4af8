"""The README's table, from the tables that the other benchmarks have written."""

from benchmarks.report import table, written


def _row(problem: str, ours: str, rival: str, theirs: str) -> list[str]:
    """From the two times, in seconds."""
    cells = [f"{float(ours):.2g} s", f"{rival}: {float(theirs):.3g} s"]
    faster = int(float(theirs) < float(ours))
    return [problem, *(f"**{each}**" if k == faster else each for k, each in enumerate(cells))]


def _against(rows: list[dict[str, str]], key: str, start: str, rival: str, problem: str) -> list[str]:
    """In a table with a group of rows for each problem, of which pdd's is the first."""
    first = next(k for k, row in enumerate(rows) if row[key].startswith(start))
    theirs = next(row for row in rows[first:] if row["Solver"].startswith(rival))
    return _row(problem, rows[first]["Seconds"], ", ".join(theirs["Solver"].split(", ")[:2]), theirs["Seconds"])


def speed() -> str:
    plane, solid = written("scaling.against_global"), written("solids.against_global")
    darcy, rows = written("uncertainty.sample_time")[4], []
    if any(row["Solver"].startswith("NGSolve") for row in plane):
        rows += [
            _against(solid, "K", "20", "NGSolve", "Poisson in a cube, about 5 waves each way, tolerance 1e-5"),
            _against(
                plane, "Problem", "`tiles`, K = 64", "NGSolve", "Poisson in a square, about 20 waves each way, 1e-6"
            ),
            _against(
                plane, "Problem", "`variable`", "NGSolve", "A small plane problem with variable coefficients, 1e-6"
            ),
        ]
    for option in written("multilevel.against_qmcpy")[:1]:
        rows.append(_row("A European option by MLMC, 5e-3, one core", option["pdd, s"], "QMCPy", option["QMCPy, s"]))
    flow = f"Darcy flow on {int(darcy['Elements']):,} elements, for each 1,000 samples, one core"
    rows.append(_row(flow, darcy["pdd, ms"], "scikit-fem", darcy["scikit-fem, ms"]))
    return table(["Problem", "pdd", "Baseline"], rows)
