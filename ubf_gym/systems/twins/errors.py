"""The refusal of a twin."""

import textwrap

NO_COPY = "copy nothing: backup=learn_backup(make_env, safe), twin=False."


class BadTwin(ValueError):
    """No faithful twin can be made. The message gives the cause and the remedy."""


class Unfaithful(BadTwin):
    """This way of copying the environment fails, though another may work."""

    def __init__(self, cause: str) -> None:
        super().__init__(cause)
        self.cause = brief(cause, 200)

    def __str__(self) -> str:
        return (
            f"Cannot make a twin of the environment: {self.cause}. Pass snapshot=(save, restore), "
            "where save(sim) returns all of the simulator's state and restore(sim, state) puts it "
            f"back. Or give model= or a fitted model, or {NO_COPY}"
        )


def brief(text: object, most: int = 100) -> str:
    """One line of a user's text, so that a refusal stays short enough to be read."""
    line = " ".join(str(text).split())
    return line if len(line) <= most else textwrap.wrap(line, most - 1)[0] + "…"
