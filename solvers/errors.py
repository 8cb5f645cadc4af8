"""The errors that are the user's to mend."""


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
