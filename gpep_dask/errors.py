"""The errors and warnings a user is meant to read."""

import difflib
import warnings
from collections.abc import Iterable
from itertools import islice


class GpepDaskError(Exception):
    """A failure with a message for the user: the command prints it without a traceback."""


class InputError(GpepDaskError, ValueError):
    """A file, setting or argument cannot be used. The message names it, the cause and the remedy."""


class StoreError(InputError):
    """The output store is not ours, was made from something else, or is in use."""


class ClusterError(GpepDaskError, RuntimeError):
    """Workers could not be started or reached."""


class InputWarning(UserWarning):
    """Input was usable, but part of it was dropped, repaired or assumed."""


def warn(message: str) -> None:
    """Raise an `InputWarning`."""
    warnings.warn(message, InputWarning, stacklevel=3)


def examples(items: Iterable[object], most: int = 3) -> str:
    """The first few of `items`, for a message."""
    shown = [str(item) for item in islice(items, most + 1)]
    return ", ".join(shown[:most]) + (", ..." if len(shown) > most else "")


def suggestion(word: str, known: Iterable[object]) -> str:
    """A sentence with the closest of `known`, or with all of them."""
    names = {str(name).lower(): str(name) for name in known}
    close = difflib.get_close_matches(word.lower(), names, 1)
    return f"Did you mean {names[close[0]]!r}?" if close else f"Choose from: {examples(names.values(), 30)}."
