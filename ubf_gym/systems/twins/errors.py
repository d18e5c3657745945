"""The refusal of a twin."""

REMEDY = (
    "Pass snapshot=(save, restore), where save(sim) returns all of the simulator's state and "
    "restore(sim, state) puts it back. If that cannot be written, fit a model to transitions and "
    "filter with the fitted model."
)


class BadTwin(ValueError):
    """No faithful twin can be made. The message gives the cause and the remedy."""


class Unfaithful(BadTwin):
    """This way of copying the environment fails, though another may work."""

    def __init__(self, cause: str) -> None:
        super().__init__(cause)
        self.cause = cause

    def __str__(self) -> str:
        return f"Cannot make a twin of the environment: {self.cause}. {REMEDY}"
