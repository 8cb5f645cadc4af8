"""The figures of each kind of result. No pyplot: they need no display, and leave the user's settings alone."""

import importlib

from matplotlib.figure import Figure

from pdd.results.data import ResultData

_MODULES = {
    "elliptic": ["elliptic"],
    "forecast": ["forecast"],
    "dispersion": ["multilevel", "uncertainty", "dispersion"],
}


def figures(data: ResultData) -> dict[str, Figure]:
    modules = (
        importlib.import_module(f"{__name__}.{name}")
        for name in _MODULES.get(data.summary.kind, ["multilevel", "uncertainty"])
    )
    return {name: figure for module in modules for name, figure in module.figures(data).items()}
