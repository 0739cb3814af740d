"""TOML, with errors that a user can act on."""

import re
import tomllib
from pathlib import Path
from typing import Any

from gpep_dask.errors import InputError

_WINDOWS_PATH = re.compile(r'"([^"\n]*\\[^"\n]*\.\w{2,5})"')


def parse_toml(text: str, path: Path) -> dict[str, Any]:
    """The keys of a file. Backslashes in a double-quoted file name are separators, not escapes."""
    text = _WINDOWS_PATH.sub(lambda found: '"' + re.sub(r"\\+", "/", found[1]) + '"', text)
    try:
        return tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        raise InputError(
            f"{path} is not valid TOML, nor a GMET or TIER file: {error}. "
            "Put text in straight quotes, and write paths with /."
        ) from None
