"""Paths and URLs, and keeping their credentials out of sight."""

import re
from collections.abc import Mapping
from typing import Any

from gpep_dask.errors import InputError

_SECRETS = re.compile(r"(?<=://)[^/@\s]+@|(?<=\S)\?[^\s'\"]*=[^\s'\"]*")


def is_url(location: str) -> bool:
    """Whether it names something other than a local path."""
    return "://" in location


def redacted(text: str) -> str:
    """`text` without the user, password and query of any URL in it."""
    return _SECRETS.sub("", text) if is_url(text) else text


def filesystem(location: str, options: Mapping[str, Any] | None = None) -> tuple[Any, str]:
    """The fsspec file system of a location, and the path within it."""
    import fsspec

    try:
        return fsspec.url_to_fs(location, **(options or {} if is_url(location) else {}))
    except (ImportError, ValueError) as error:
        raise InputError(
            f"Cannot reach {redacted(location)}: {error}. For s3:// install the extra 's3', for gs:// 'gcs'."
        ) from None
