"""The largest system that is rolled out in Python, and searched for a backup."""

MOST = {"inputs": 1000, "state": 4000, "margins": 4000}
_REMEDIES = {
    "inputs": "Shield independent parts as the copies of a vector environment.",
    "state": "Shield independent parts apart, and apply a wrapper that makes images outside.",
    "margins": "Return the least of each group of them.",
}
_WORDS = {"state": "numbers in its state"}


class TooLarge(ValueError):
    """A system is beyond the limits."""


def require(**sizes: int) -> None:
    for name, size in sizes.items():
        if size > MOST[name]:
            raise TooLarge(
                f"This system has {size:,} {_WORDS.get(name, name)}, and the limit is "
                f"{MOST[name]:,}. {_REMEDIES[name]}"
            )
