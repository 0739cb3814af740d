"""What the translators of GPEP's and GMET's files share."""

import math
import os
import re
from collections.abc import Collection
from pathlib import Path
from typing import Any

from pydantic import TypeAdapter, ValidationError

from gpep_dask.errors import InputError, suggestion, warn
from gpep_dask.inputs.files import read_text


class Keys:
    """Another tool's keys, which remember having been read."""

    def __init__(self, values: dict[str, Any], file: Path, folder: Path | None = None) -> None:
        self._values, self.file, self.folder = values, file, folder or file.parent
        self._asked: set[str] = set()

    def get(self, key: str, default: Any = None) -> Any:
        """A value, if there is one."""
        self._asked.add(key)
        return self._values.get(key, default)

    def check(self, form: Any, wording: str, *keys: str) -> None:
        """Refuse any of `keys` whose value is not of the type `form`."""
        for key in (key for key in keys if key in self._values):
            try:
                TypeAdapter(form).validate_python(self._values[key], strict=True)
            except ValidationError:
                raise InputError(
                    f"{self.file}: {key} = {self._values[key]!r} is not {wording}. Correct it."
                ) from None

    def require(self, key: str) -> Any:
        """A value that must be there."""
        if self.get(key) in (None, "", []):
            raise InputError(f"{self.file}: {key} is missing. Add it.")
        return self.get(key)

    def number(self, key: str, default: float) -> Any:
        """A number, which may be given as text."""
        value = self.get(key, default)
        try:
            number = float(str(value).lower().replace("d", "e"))
        except ValueError:
            number = math.nan
        if not math.isfinite(number):
            raise InputError(f"{self.file}: {key} = {value!r} is not a number. Correct it.")
        return int(number) if number.is_integer() else number

    def listed(self, key: str, *, required: bool = False) -> list[Any]:
        """A list, for which a lone value may stand."""
        value = self.require(key) if required else self.get(key, [])
        return value if isinstance(value, list) else [value]

    def per_variable(self, key: str, count: int, default: Any, values: list[Any] | None = None) -> list[Any]:
        """One value for each of `count` things. One stands for all, and spare ones are ignored."""
        values = self.listed(key) if values is None else values
        if 1 < len(values) < count:
            raise InputError(
                f"{self.file}: {key} has {len(values)} entries for {count} variables. "
                "Give one each, or one for all."
            )
        return values[:count] if len(values) > 1 else (values or [default]) * count

    def path(self, key: str) -> str:
        """A path relative to `folder`, by default the file's."""
        text = str(self.require(key)).replace("\\", "/")
        return text if "://" in text else os.path.normpath(self.folder / Path(text).expanduser())

    def optional_path(self, key: str) -> str | None:
        """As `path`; None for nothing or "NA"."""
        return None if str(self.get(key, "")).strip().upper() in ("", "NA", "NONE") else self.path(key)

    def renamed(self, **keys: str) -> dict[str, Any]:
        """The values that exist, under new names."""
        return {new: self.get(old) for new, old in keys.items() if self.get(old)}

    def warn_of_unused(self, harmless: Collection[str]) -> None:
        """Report keys that nothing read: most are misspelt."""
        for key in self._values.keys() - self._asked - set(harmless):
            close = suggestion(key, self._asked)
            warn(
                f"{self.file}: {key} is not a known key and is ignored. "
                f"{close if close.startswith('Did') else ''}".strip()
            )


def compact_date(value: Any, key: str, file: Path) -> tuple[str, str]:
    """A date as ISO text, and its day as eight digits."""
    found = re.fullmatch(r"(\d{4})[-/]?(\d\d?)[-/]?(\d\d?)([ T].+)?", str(value).strip())
    if found is None:
        raise InputError(f"{file}: {key} = {value!r} is not a date. Write it as 1970-01-31 or 19700131.")
    parts = [found[1], found[2].zfill(2), found[3].zfill(2)]
    return "-".join(parts) + (found[4] or ""), "".join(parts)


def listed_files(listing: str, case_folder: Path) -> list[str]:
    """The paths in a text file: relative to it or, failing that, to the case."""
    lines = [line.strip().strip("\"'") for line in read_text(listing).splitlines()]
    paths = []
    for line in (line for line in lines if line and not line.startswith("#")):
        options = [
            os.path.normpath(folder / line.replace("\\", "/"))
            for folder in (Path(listing).parent, case_folder)
        ]
        paths.append(
            line if "://" in line else next((one for one in options if Path(one).exists()), options[0])
        )
    if not paths:
        raise InputError(f"{listing} lists no file. Put one NetCDF path on each line.")
    return paths
