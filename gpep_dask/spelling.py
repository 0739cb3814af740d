"""Names that differ only in case and punctuation."""

import re
from collections.abc import Iterable
from functools import lru_cache
from typing import Any


@lru_cache(maxsize=1 << 16)
def plain(name: Any) -> str:
    """A name without case, spaces or punctuation."""
    return re.sub(r"[\W_]+", "", str(name).casefold())


def match(wanted: str, names: Iterable[Any]) -> str | None:
    """The name that is `wanted`: exactly, or else the only one that differs in case and punctuation alone."""
    names = [str(name) for name in names]
    close = [name for name in names if plain(name) == plain(wanted)]
    return wanted if wanted in names else close[0] if len(close) == 1 else None
