"""The bundled cases. The first line of each is a comment that describes it."""

from pathlib import Path

from solvers.errors import InputError, suggest

_FOLDER = Path(__file__).parent


def names() -> list[str]:
    return sorted(each.stem for each in _FOLDER.glob("*.toml"))


def path(name: str) -> Path:
    if name in (
        each.name for each in _FOLDER.iterdir() if each.suffix in (".py", ".csv", ".obj")
    ):  # that a case refers to
        return _FOLDER / name
    if name not in names():
        hint = suggest(name, names(), f"there are: {', '.join(names())}")
        raise InputError(name, f"no such example; {hint}")
    return _FOLDER / f"{name}.toml"


def title(name: str) -> str:
    return path(name).read_text(encoding="utf-8").splitlines()[0].lstrip("# ")
