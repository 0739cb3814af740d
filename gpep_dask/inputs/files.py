"""Finding and reading files, local or remote, and telling their kind from their content."""

import codecs
import gzip
from pathlib import PurePosixPath
from typing import Literal

from gpep_dask.errors import InputError, suggestion, warn
from gpep_dask.inputs.source import Source
from gpep_dask.locations import filesystem, is_url, redacted

Kind = Literal["netcdf", "zarr", "geotiff", "xlsx", "text"]

_SIGNATURES: dict[bytes, Kind] = {
    b"CDF\x01": "netcdf", b"CDF\x02": "netcdf", b"CDF\x05": "netcdf", b"\x89HDF": "netcdf",
    b"II*\0": "geotiff", b"MM\0*": "geotiff", b"II+\0": "geotiff", b"PK\x03\x04": "xlsx",
}  # fmt: skip
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32", codecs.BOM_UTF32_BE: "utf-32", codecs.BOM_UTF8: "utf-8-sig",
    codecs.BOM_UTF16_LE: "utf-16", codecs.BOM_UTF16_BE: "utf-16",
}  # fmt: skip
_DATA_SUFFIXES = {".nc", ".nc4", ".cdf", ".csv", ".tsv", ".txt", ".dat", ".xlsx", ".gz"}


def find_files(source: Source) -> list[str]:
    """The files or stores that a source names, with patterns and plain folders expanded."""
    found = []
    for location in source.path if isinstance(source.path, list) else [source.path]:
        system, path = filesystem(location, source.storage_options)
        try:
            if not system.exists(path):
                matches = [_sibling(location, system, one) for one in sorted(system.glob(path))]
            elif system.isdir(path) and not _is_zarr(location, source):
                matches = list_folder(location, source)
            else:
                matches = [location]
        except Exception as error:  # each storage client has errors of its own
            raise _unreadable(location, error) from None
        if not matches:
            raise InputError(f"There is no data at {redacted(location)}. {_hint(location)}")
        found += matches
    if not found:
        raise InputError("A path is an empty list. Name at least one file.")
    return found


def list_folder(folder: str, source: Source) -> list[str]:
    """The data files in a folder, by name."""
    system, path = filesystem(folder, source.storage_options)
    if not system.isdir(path):
        raise InputError(f"There is no folder {redacted(folder)}. {_hint(folder)}")
    names = (PurePosixPath(name) for name in sorted(system.ls(path, detail=False)))
    return [
        f"{folder.rstrip('/')}/{name.name}"
        for name in names
        if name.suffix.lower() in _DATA_SUFFIXES and name.name[0] != "."
    ]


def stem(location: str) -> str:
    """A file's name without its endings."""
    return PurePosixPath(location.removesuffix(".gz")).stem


def kind_of(location: str, source: Source) -> Kind:
    """What a file holds."""
    system, path = filesystem(location, source.storage_options)
    if system.isdir(path):
        return "zarr"
    start = read_bytes(location, source, 4)
    if start in (b"\xd0\xcf\x11\xe0", b"GRIB"):
        raise InputError(
            f"{redacted(location)} is an old Excel or a GRIB file. Save it as xlsx, CSV or NetCDF."
        )
    return _SIGNATURES.get(start, "text")


def read_bytes(location: str, source: Source | None = None, count: int = -1) -> bytes:
    """A file's content, or its start."""
    system, path = filesystem(location, source.storage_options if source else None)
    try:
        with system.open(path, "rb") as file:
            content: bytes = file.read(count)
        return gzip.decompress(content) if count < 0 and content[:2] == b"\x1f\x8b" else content
    except FileNotFoundError:
        raise InputError(f"There is no file {redacted(location)}. {_hint(location)}") from None
    except Exception as error:
        raise _unreadable(location, error) from None


def read_text(location: str, source: Source | None = None) -> str:
    """A text file in any common encoding, with plain line ends."""
    content = read_bytes(location, source)
    encoding = (source and source.encoding) or _encoding(content, redacted(location))
    try:
        text = content.decode(encoding)
    except (UnicodeDecodeError, LookupError) as error:
        raise InputError(
            f"Cannot read {redacted(location)} as {encoding}: {error}. Save it as UTF-8."
        ) from None
    return text.replace("\ufeff", "").replace("\r\n", "\n").replace("\r", "\n").rstrip("\x1a\0")


def _encoding(content: bytes, label: str) -> str:
    for mark, encoding in _MARKS.items():
        if content.startswith(mark):
            return encoding
    even, odd = content[:400:2].count(0), content[1:400:2].count(0)
    if abs(even - odd) > len(content[:400]) // 4:
        return "utf-16-be" if even > odd else "utf-16-le"
    if b"\0" in content.rstrip(b"\0")[:4000]:
        raise InputError(f"{label} is not a text file, which is needed here. Check the path or convert it.")
    try:
        content.decode()
        return "utf-8"
    except UnicodeDecodeError:
        from charset_normalizer import from_bytes

    # A few accented names fit many code pages: take the commonest, unless it gives nonsense.
    guess = from_bytes(content, cp_isolation=["cp1252"], threshold=0.3).best() or from_bytes(content).best()
    encoding = guess.encoding if guess else "latin-1"
    warn(f"{label} is not UTF-8 and was read as {encoding}. If names look wrong, set encoding.")
    return encoding


def _is_zarr(location: str, source: Source) -> bool:
    system, path = filesystem(location, source.storage_options)
    return any(system.exists(f"{path}/{name}") for name in ("zarr.json", ".zgroup", ".zmetadata"))


def _sibling(location: str, system: object, path: str) -> str:
    return system.unstrip_protocol(path) if is_url(location) else path  # type: ignore[attr-defined]


def _hint(location: str) -> str:
    remedy = "Correct the path; in a case file it is relative to that file."
    if is_url(location):
        return "Correct the URL or storage_options."
    system, path = filesystem(location)
    folder = PurePosixPath(path).parent
    beside = (
        [PurePosixPath(name).name for name in system.ls(str(folder))] if system.isdir(str(folder)) else []
    )
    close = suggestion(PurePosixPath(path).name, beside)
    return f"{close} {remedy}" if close.startswith("Did") else remedy


def _unreadable(location: str, error: Exception) -> InputError:
    return InputError(
        redacted(
            f"Cannot read {location} : {type(error).__name__}: {error}. Check the file and your access to it."
        )
    )
