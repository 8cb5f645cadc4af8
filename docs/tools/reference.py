"""Writes docs/reference.md from the docstrings of the public names, so that it reads as a plain file too."""

import dataclasses
import inspect
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import griffe

import pdd

PAGE = Path(__file__).parent.parent / "reference.md"
GROUPS = {
    "Functions": "solve plan diagnose verify",
    "Results": "Result load",
    "Partial differential equations": "Elliptic Points Dirichlet Neumann Robin Material Source Output",
    "Domains": "Box Ball Polygon Surface read_mesh read_surface",
    "Random problems": "RandomElliptic SDE Model RemoteModel Dispersion RandomPoisson Forecast",
    "Random inputs": "Normal LogNormal Uniform GaussianField",
    "Errors": "InputError SampleError",
}
_LONGEST_TYPE = 60  # beyond which the description says it better


def sections(thing: Any) -> list[griffe.DocstringSection]:
    return griffe.Docstring(inspect.getdoc(thing) or "").parse("google", warnings=False, returns_named_value=False)


def _parameters(thing: Any) -> dict[str, inspect.Parameter]:
    found = dict(inspect.signature(thing).parameters)
    for each in dataclasses.fields(thing) if dataclasses.is_dataclass(thing) else ():
        if each.default_factory is not dataclasses.MISSING:
            found[each.name] = found[each.name].replace(default=each.default_factory())
    return {name: each for name, each in found.items() if name != "self"}


def _signature(name: str, thing: Any) -> str:
    parameters = list(_parameters(thing).values())
    leading = [each.name for each in parameters if each.kind is not each.KEYWORD_ONLY]
    return f"{name}({', '.join(leading + ['...'] * (len(leading) < len(parameters)))})"


def _cell(text: str) -> str:
    return " ".join(text.split()).replace("|", r"\|")


def _type(parameter: inspect.Parameter) -> str:
    text = re.sub(r"\b(\w+\.)+(?=\w)", "", inspect.formatannotation(parameter.annotation))
    text = re.sub(r"^Optional\[(.*)\]$", r"\1", text).removesuffix(" | None").replace(" | ", " or ")
    return f"`{text}`" if len(text) <= _LONGEST_TYPE and text != "Any" else ""


def _body(thing: Any) -> Iterator[str]:
    for section in sections(thing):
        if isinstance(section, griffe.DocstringSectionParameters):
            parameters, rows = (
                _parameters(thing),
                ["| Argument | Type | Default | Meaning |", "| --- | --- | --- | --- |"],
            )
            for each in section.value:
                own = parameters[each.name]
                default = "" if own.default is own.empty else f"`{own.default!r}`"
                rows.append(f"| `{each.name}` | {_type(own)} | {default} | {_cell(each.description)} |")
            yield "\n".join(rows)
        elif isinstance(section, griffe.DocstringSectionReturns):
            yield "Returns: " + " ".join(each.description for each in section.value)
        elif isinstance(section, griffe.DocstringSectionAdmonition):
            yield f"```python\n{section.value.description}\n```"
        else:
            yield section.value


def _members(kind: type) -> Iterator[str]:
    for name, member in vars(kind).items():
        if isinstance(member, property) and not name.startswith("_"):
            yield f"**`result.{name}`**: {inspect.getdoc(member)}"
        elif inspect.isfunction(member) and (name == "__call__" or not name.startswith("_")):
            label = _signature("result" if name == "__call__" else f"result.{name}", member)
            yield f"**`{label}`**: " + "\n\n".join(_body(member))


def page() -> str:
    parts = [
        "# API reference",
        "The public names of `pdd`. `make docs` writes this page from their docstrings, which `help()` shows too.\n"
        "The arguments that a signature does not name are keywords.",
        "```python\nimport pdd\n```",
    ]
    for heading, names in GROUPS.items():
        parts.append(f"## {heading}")
        for name in names.split():
            thing = getattr(pdd, name)
            made_by_users = thing is not pdd.Result and heading != "Errors"
            parts += [
                f"### {name}",
                *([f"`{_signature(f'pdd.{name}', thing)}`"] if made_by_users else []),
                *_body(thing),
            ]
            parts += _members(thing) if thing is pdd.Result else ()
    return "\n\n".join(parts) + "\n"


if __name__ == "__main__":
    PAGE.write_text(page())
