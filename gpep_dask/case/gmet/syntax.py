"""The keys in GMET's two kinds of file: lines of KEY = value, and a Fortran namelist."""

import re
from pathlib import Path

from gpep_dask.case.foreign import Keys
from gpep_dask.errors import InputError, warn
from gpep_dask.inputs.files import read_text

_QUOTED = r""""[^"\n]*"|'[^'\n]*'"""
_COMMENT = re.compile(rf"({_QUOTED})|!.*")
# A slash ends the group, unless it is part of a path that lacks its quotes.
_ASSIGNMENT_OR_END = re.compile(
    rf"(\w+)\s*=\s*({_QUOTED}|[-+.\d]+(?:[de][-+]?\d+)?(?=/(?:\s|$))|[^,\s]*)|/|[&$]end\b", re.IGNORECASE
)


def read_configuration(path: Path) -> tuple[Keys, dict[str, str]]:
    """The keys in capitals, and the values as GMET sees them: with any comment, and by their exact keys."""
    values: dict[str, str] = {}
    literal = {}
    for number, line in enumerate(map(str.strip, read_text(str(path)).splitlines()), 1):
        key, equals, value = (part.strip() for part in line.partition("!")[0].partition("="))
        if line.startswith("#") or not (key or equals):
            continue
        if not equals:
            warn(f"{path}, line {number}: {line!r} is not KEY = value, and is ignored, as by GMET.")
            continue
        _assign(values, key.upper(), value.strip("\"'"), path)
        literal[key] = line.partition("=")[2].strip()
    # GMET takes paths from the folder that it is started in, which is usually the configuration's.
    listing = Keys(values, path).optional_path("SITE_LIST")
    is_elsewhere = listing and not Path(listing).exists() and Path(values["SITE_LIST"]).exists()
    return Keys(values, path, Path.cwd() if is_elsewhere else path.parent), literal


def read_namelist(path: Path, folder: Path, *, whole_file: bool = False) -> Keys:
    """The group &PARAMS, with paths relative to `folder`. Fortran reads nothing around it."""
    text = _COMMENT.sub(lambda found: found[1] or "", read_text(str(path)))
    start = re.search(r"[&$]params\b", text, re.IGNORECASE) or re.search("&", text)
    if start is None:
        raise InputError(
            f"{path} is not a Fortran namelist: it has no &PARAMS. Give GMET's ensemble namelist."
        )
    values: dict[str, str] = {}
    for key, value in _ASSIGNMENT_OR_END.findall(text if whole_file else text[start.end() :]):
        if key:
            _assign(values, key.upper(), value.strip("\"'"), path)
        elif not whole_file:
            break
    return Keys(values, path, folder)


def _assign(values: dict[str, str], key: str, value: str, path: Path) -> None:
    if values.get(key, value) != value:
        warn(f"{path}: {key} is both {values[key]!r} and {value!r}. The later one counts, as in GMET.")
    values[key] = value
