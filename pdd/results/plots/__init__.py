"""The figures of each kind of result. No pyplot: they need no display, and leave the user's settings alone."""

from matplotlib.figure import Figure

from pdd.results.findings import Findings
from pdd.results.plots import elliptic, multilevel


def figures(findings: Findings) -> dict[str, Figure]:
    return (elliptic if findings.summary.kind == "elliptic" else multilevel).figures(findings)
