"""The gallery: every example, solved, drawn, and set beside its reference."""

import math

import pdd
from benchmarks.report import DOCS, table
from pdd import examples
from tests.references.examples import REFERENCES

# Each example under its heading, with the plot that shows it best.
_SECTIONS = {
    "Heat, flow and diffusion in the plane": dict.fromkeys(
        ("roof", "bracket", "plate", "plume", "torsion", "l-shape", "variable", "disc", "tiles"), "solution"
    ),
    "Three dimensions": {"iron-bar": "solution", "handle": "solution", "cubes": "solution", "exit-time": "estimates"},
    "Uncertain inputs": {"aquifer": "fields", "darcy": "fields", "random-poisson": "fields", "rod": "histogram"},
    "Stochastic differential equations": {
        "value-at-risk": "distribution",
        "european": "levels",
        "digital": "levels",
        "barrier": "paths",
        "basket": "paths",
        "heston": "paths",
    },
    "Dispersion and forecasts": {"dispersion": "trajectories", "profile": "profile", "forecast": "fan"},
}
_WIDTH = 720  # pixels


def _entry(name: str, plot: str) -> str:
    result, reference = pdd.solve(name), REFERENCES[name]
    figure = result.plot()[plot]
    figure.savefig(DOCS / "figures" / "gallery" / f"{name}.png", dpi=_WIDTH / figure.get_figwidth())
    rows = []
    for quantity, found, exact, tolerance in reference.rows(result):
        places = max(1 - math.floor(math.log10(tolerance or 0.01)), 0)
        rows.append(
            [
                f"`{quantity}`",
                f"{found:.{places}f}",
                f"{round(exact, places):.12g}",
                f"{tolerance:.2g}" * bool(tolerance),
            ]
        )
    case = examples.path(name).read_text().partition("\n")[2]
    return (
        f"### {name}\n\n{examples.title(name)}\n\n![The example {name}](figures/gallery/{name}.png)\n\n"
        f"{table(['Quantity', 'pdd', 'Reference', 'Tolerance, or error'], rows)}\n"
        f"The reference is from {reference.source}.\n\n```toml\n{case}```\n"
    )


def examples_by_subject() -> str:
    return "\n".join(
        f"## {heading}\n\n" + "\n".join(_entry(*each) for each in plots.items()) for heading, plots in _SECTIONS.items()
    )
