"""The errors that are the user's to mend."""

import difflib
from collections.abc import Iterable


class InputError(ValueError):
    """Bad input. `key` names the entry at fault, as a case file spells it; `reason` gives the cause and the fix."""

    def __init__(self, key: str, reason: str) -> None:
        super().__init__(key, reason)
        self.key = key
        self.reason = reason

    def __str__(self) -> str:
        return f"{self.key}: {self.reason}"


class SampleError(RuntimeError):
    """A model failed to give a sample. The message names the level and the sample."""


class ServerError(SampleError):
    """The server of a model is out of reach, or does not keep to its word. The samples so far are still good."""


def suggest(word: str, known: Iterable[str], otherwise: str, form: str = "'{}'") -> str:
    """Return advice on a `word` that is none of the `known` names.

    If a known name is close to the word, the advice offers that name, written by the format string `form`. If none is,
    the advice is `otherwise`.
    """
    closest = difflib.get_close_matches(word.lower(), list(known), n=1)
    if not closest or closest[0] == word:
        return otherwise
    return f"did you mean {form.format(closest[0])}?"
