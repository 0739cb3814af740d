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


def is_web(location: str) -> bool:
    """Whether it is on a web server, which need not list its folders."""
    return location.startswith(("http://", "https://"))


def fresh_options(location: str, options: Mapping[str, Any] | None) -> dict[str, Any]:
    """Options that stop fsspec from keeping a bucket's listings for the life of the process."""
    import fsspec

    protocol = location.partition("://")[0]
    # Other clients, such as SFTP's, refuse the option.
    is_bucket = "::" not in protocol and fsspec.get_filesystem_class(protocol).async_impl
    return {**(options or {}), **({"use_listings_cache": False} if is_bucket else {})}


def filesystem(location: str, options: Mapping[str, Any] | None = None) -> tuple[Any, str]:
    """The fsspec file system of a location, as it is now, and the path within it."""
    import fsspec

    try:
        system, path = fsspec.url_to_fs(
            location, **(fresh_options(location, options) if is_url(location) else {})
        )
    except (ImportError, ValueError) as error:
        raise InputError(
            f"Cannot reach {redacted(location)}: {error}. For s3:// install the extra 's3', for gs:// 'gcs'."
        ) from None
    system.invalidate_cache()
    return system, path
