"""The figures of each kind of result. No pyplot: they need no display, and leave the user's settings alone."""

import importlib

from matplotlib.figure import Figure

from pdd.results.findings import Findings

_MODULES = {"elliptic": ["elliptic"], "forecast": ["forecast"], "dispersion": ["multilevel", "dispersion"]}


def figures(findings: Findings) -> dict[str, Figure]:
    modules = (
        importlib.import_module(f"{__name__}.{name}") for name in _MODULES.get(findings.summary.kind, ["multilevel"])
    )
    return {name: figure for module in modules for name, figure in module.figures(findings).items()}
