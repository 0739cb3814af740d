"""Warnings that are held back, so that thousands of files with one fault give one message."""

import re
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager

from gpep_dask.errors import InputWarning


@contextmanager
def collected_warnings() -> Iterator[list[warnings.WarningMessage]]:
    """Hold warnings back."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", InputWarning)
        yield caught


def condensed(caught: Iterable[warnings.WarningMessage]) -> list[str]:
    """One message for the many files, or parts of a file, that have one fault."""
    alike: dict[str, list[str]] = {}
    for message in (str(one.message) for one in caught if one.category is InputWarning):
        alike.setdefault(re.sub(r"^.*[/\\]\S+\.\S+|\(.*\)|\d+", "", message), []).append(message)
    return [
        first + (f" Likewise in {len(rest)} more file(s) or parts of a file." if rest else "")
        for first, *rest in (dict.fromkeys(group) for group in alike.values())
    ]
