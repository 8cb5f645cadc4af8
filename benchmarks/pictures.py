"""The pictures of solutions in the manual."""

import pdd
from benchmarks.report import DOCS


def plume() -> str:
    pdd.solve("plume").plot()["solution"].savefig(DOCS / "figures" / "plume.png", dpi=110)
    return "![The example plume, with its subdomains and probes](figures/plume.png)\n"
