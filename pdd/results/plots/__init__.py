"""The figures of each kind of result. They do without pyplot, so they need no display and change no user's settings."""

import importlib

from matplotlib.figure import Figure

from pdd.results.data import ResultData

# The modules whose `figures` draw each kind. They are imported only as needed, since that takes much of a short run.
_MULTILEVEL_MODULES = ["multilevel", "uncertainty"]
_MODULES_BY_KIND = {
    "elliptic": ["elliptic"],
    "forecast": ["forecast"],
    "dispersion": [*_MULTILEVEL_MODULES, "dispersion"],
}


def figures(data: ResultData) -> dict[str, Figure]:
    """Return all the figures of a result, by the names of their files."""
    drawn: dict[str, Figure] = {}
    for name in _MODULES_BY_KIND.get(data.summary.kind, _MULTILEVEL_MODULES):
        module = importlib.import_module(f"{__name__}.{name}")
        drawn.update(module.figures(data))
    return drawn
