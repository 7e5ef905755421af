"""The terminal. Nothing printed here is read as markup, so users' text stays text."""

import sys

from rich.console import Console

stdout = Console(markup=False, highlight=False, emoji=False)
stderr = Console(markup=False, highlight=False, emoji=False, stderr=True)


def say(message: str) -> None:
    """One line on standard error, with control characters escaped."""
    escaped = "".join(c if c.isprintable() else repr(c)[1:-1] for c in message)
    print(f"tailbite: {escaped}", file=sys.stderr, flush=True)
