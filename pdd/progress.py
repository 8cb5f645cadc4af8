"""How a solver tells the user where it is. Only rank 0 is ever told."""


class Progress:
    """Says nothing."""

    def line(self, text: str) -> None:
        """Something worth keeping in a log."""

    def advance(self, fraction: float, text: str) -> None:
        """Roughly what share of the job is done, and what is under way."""


class Lines(Progress):
    """Plain lines, as suits a log."""

    def line(self, text: str) -> None:
        print(text, flush=True)
