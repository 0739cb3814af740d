"""Where an input is, and what its files do not say for themselves."""

import os
from pathlib import Path
from typing import Annotated, Any, Literal

from pydantic import BeforeValidator, Field, ValidationInfo

from gpep_dask.errors import examples
from gpep_dask.locations import redacted
from gpep_dask.settings import Settings


def _resolve(value: Any, info: ValidationInfo) -> Any:
    if not isinstance(value, str | os.PathLike) or "://" in str(value):
        return value
    folder = (info.context or {}).get("folder", ".")
    return os.path.normpath(Path(folder, Path(str(value).replace("\\", "/")).expanduser()).absolute())


Location = Annotated[str, BeforeValidator(_resolve)]
"""A URL, or a path that validation makes absolute against ``context["folder"]``."""


class Source(Settings):
    """A file, a store, a pattern or a list of them."""

    path: Location | list[Location]
    """Path or URL, relative to the case file."""
    names: dict[str, str] = Field(default_factory=dict)
    """The file's own name for `lat`, `lon`, `elev`, `station`, `time`, `member`, `mask`, `x` or `y`."""
    units: str | dict[str, str] | None = None
    """Units of the values, or of each named variable, where the file has none or wrong ones."""
    crs: str | None = None
    """The projection of `x` and `y`, as a PROJ string or an EPSG code."""
    encoding: str | None = None
    """Of a text table; default: detected."""
    decimal: Literal[".", ","] | None = None
    """The decimal mark of a table, where its numbers do not show it."""
    date_format: str | None = None
    """Of a table's dates, such as `%d/%m/%Y`, where they do not show it."""
    missing: list[float] = Field(default_factory=list)
    """Further numbers that stand for a missing value."""
    accumulated: bool | None = None
    """Whether precipitation is a running total, as in a forecast. Default: only if it resets each day at
    00 UTC, as in ERA5-Land."""
    flags: bool | list[str] | None = None
    """Quality flags. In NetCDF, `true` drops values whose CF flag means bad, suspect or missing, and a list
    keeps only those meanings or flag values. `false` ignores a provider's flags, which count by default."""
    storage_options: dict[str, Any] = Field(default_factory=dict)
    """fsspec options. Never stored or logged."""

    @property
    def label(self) -> str:
        """The path, for messages."""
        paths = self.path if isinstance(self.path, list) else [self.path]
        return examples(redacted(str(path)) for path in paths)


class StationSource(Source):
    """Station records: a long or wide table, NetCDF, Zarr, or a list plus a folder of files."""

    folder: Location | None = None
    """Folder with one file per station listed in `path`."""
    keep_crossed: bool = False
    """Keep reports whose minimum temperature is above their maximum, instead of dropping both."""
