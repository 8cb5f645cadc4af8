"""The bundled cases. The first line of each is a comment that describes it."""

from pathlib import Path

from solvers.errors import InputError, suggest

_FOLDER = Path(__file__).parent
_COMPANION_SUFFIXES = (".py", ".csv", ".obj")  # of the files that the cases refer to


def names() -> list[str]:
    return sorted(case.stem for case in _FOLDER.glob("*.toml"))


def path(name: str) -> Path:
    """Return the file of the case with this name, or a file that a case refers to, such as "rod.py"."""
    companions = [file.name for file in _FOLDER.iterdir() if file.suffix in _COMPANION_SUFFIXES]
    if name in companions:
        return _FOLDER / name
    if name not in names():
        hint = suggest(name, names(), f"there are: {', '.join(names())}")
        raise InputError(name, f"no such example; {hint}")
    return _FOLDER / f"{name}.toml"


def title(name: str) -> str:
    """Return the description in a case's first line."""
    first_line = path(name).read_text(encoding="utf-8").splitlines()[0]
    return first_line.lstrip("# ")
