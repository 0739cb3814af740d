"""Finding and reading files, local, remote or in a zip archive, and telling their kind from their content."""

import glob
import gzip
import hashlib
import json
import re
import shutil
import uuid
import zipfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from functools import lru_cache, partial
from pathlib import PurePosixPath
from typing import IO, Any, Literal

from gpep_dask.errors import InputError, suggestion
from gpep_dask.inputs import cache
from gpep_dask.inputs.source import Source
from gpep_dask.inputs.text import decoded_blocks
from gpep_dask.locations import filesystem, is_url, is_web, redacted

Kind = Literal["netcdf", "zarr", "geotiff", "esri-ascii", "grib", "zip", "xlsx", "parquet", "text"]

TABLE_KINDS = ("text", "xlsx", "parquet")
INSIDE = "!/"
"""Stands between an archive and a file in it."""
BLOCK_BYTES = 6_000_000

_SIGNATURES: dict[bytes, Kind] = {
    rb"CDF[\x01\x02\x05]|\x89HDF": "netcdf",
    rb"II[*+]\0|MM\0\*": "geotiff",
    rb"(?s).{0,100}?GRIB...[\x01\x02]": "grib",
    rb"PK\x03\x04": "zip",
    rb"PAR1": "parquet",
    rb"(?i)(\xef\xbb\xbf)?\s*(ncols|nrows)\s+\d+\s": "esri-ascii",
}
_UNREADABLE = {
    rb"\xd0\xcf\x11\xe0": "an old Excel file. Save it as xlsx or CSV",
    rb"(?s).{257}ustar": "a tar archive. Unpack it first",
    rb"BZh\d1AY|\xfd7zXZ|7z\xbc\xaf|Rar!\x1a|\x28\xb5\x2f\xfd|\x1f\x9d": "compressed. Unpack it first",
    rb"%PDF-": "a PDF document. Download the data as CSV",
    rb"\x0e\x03\x13\x01": "an HDF4 file. Convert it to NetCDF",
    rb"BUFR": "a BUFR file. Convert it to CSV",
    rb"SQLite format": "an SQLite or GeoPackage file. Export it as CSV",
    rb"\0\0\x27\x0a": "a shapefile. Export its table as CSV",
    rb"(?i)\s*<(!doctype|html|\?xml)": "a web page or XML. Download the data again, as CSV",
    rb'\s*(\[\s*)?\{\s*"': "JSON. Convert it to CSV",
    rb"version https://git-lfs": "a Git LFS pointer. Fetch the file with git lfs pull",
}
_USUAL_SUFFIXES = {".nc", ".nc4", ".cdf", ".csv", ".tsv", ".txt", ".dat", ".xlsx", ".gz"}
_OTHER_SUFFIXES = {".zip", ".parquet", ".dly", ".op", ".asc", ".tif", ".grib", ".grb", ".grib2", ".grb2"}
_ZARR_MARKS = ("zarr.json", ".zgroup", ".zmetadata")
_DOCUMENTATION = re.compile(r"\.|readme|licen[cs]e|metadaten_|(elements|sources)\.txt$|.*_note\.txt$", re.I)


def find_files(source: Source) -> list[str]:
    """The files or stores that a source names, with patterns, plain folders and archives expanded."""
    found = []
    for location in source.path if isinstance(source.path, list) else [source.path]:
        system, path = filesystem(location, source.storage_options)
        try:
            if _is_zarr_on_the_web(location, source):
                matches = [location]
            elif not system.exists(path):
                matches = [_sibling(location, system, one) for one in _matches(system, path)]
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
    return [one for file in found for one in unpacked(file, source)]


def list_folder(folder: str, source: Source) -> list[str]:
    """The data files in a folder, by name. A few archives or rarer formats among many tables are left out."""
    system, path = filesystem(folder, source.storage_options)
    if not system.isdir(path):
        raise InputError(f"There is no folder {redacted(folder)}. {_hint(folder)}")
    names = [PurePosixPath(name) for name in sorted(system.ls(path, detail=False))]
    usual, others = (
        [name.name for name in names if name.suffix.lower() in suffixes and name.name[0] != "."]
        for suffixes in (_USUAL_SUFFIXES, _OTHER_SUFFIXES)
    )
    chosen = sorted(usual + others) if len(others) >= len(usual) else usual
    return [f"{folder.rstrip('/')}/{name}" for name in chosen]


def unpacked(location: str, source: Source) -> list[str]:
    """The data files in a zip archive, or else the file itself."""
    if kind_of(location, source) != "zip":
        return [location]
    names = sorted(name for name in _archive(location, source).namelist() if not name.endswith("/"))
    data = [
        f"{location}{INSIDE}{name}"
        for name, path in zip(names, map(PurePosixPath, names), strict=True)
        if path.suffix.lower() in _USUAL_SUFFIXES | _OTHER_SUFFIXES and not _DOCUMENTATION.match(path.name)
    ]
    if not data:
        raise InputError(
            f"The archive {redacted(location)} holds no table or grid. Unpack it, and name the file."
        )
    return [one for file in data for one in unpacked(file, source)]


def stem(location: str) -> str:
    """A file's name without its endings."""
    return PurePosixPath(location.removesuffix(".gz")).stem


def kind_of(location: str, source: Source) -> Kind:
    """What a file holds."""
    system, path = filesystem(location, source.storage_options)
    if _is_zarr_on_the_web(location, source) or system.isdir(path):
        return "zarr"
    start = read_bytes(location, source, 512)
    for signature, fault in _UNREADABLE.items():
        if re.match(signature, start):
            raise InputError(f"{redacted(location)} is {fault}.")
    kind: Kind = next((kind for signature, kind in _SIGNATURES.items() if re.match(signature, start)), "text")
    return "xlsx" if kind == "zip" and "xl/workbook.xml" in _archive(location, source).NameToInfo else kind


def state_of(location: str, source: Source) -> tuple[int, str]:
    """A file's size, and a text that changes when the file does."""
    if inside := _split(location, source):
        member = _archive(inside[0], source).getinfo(inside[1])
        return member.file_size, str(member.CRC)
    system, path = filesystem(location, source.storage_options)
    try:
        if is_web(location) and kind_of(location, source) == "zarr":
            return 0, uuid.uuid4().hex  # without a listing, nothing shows whether a chunk has changed
        # A store changes with its chunks.
        files = system.find(path, detail=True) if system.isdir(path) else {path: system.info(path)}
        versions = " ".join(_version(location, files[name]) for name in sorted(files))
        return sum(about["size"] or 0 for about in files.values()), versions
    except Exception as error:
        raise _unreadable(location, error) from None


@contextmanager
def opened(location: str, source: Source | None = None) -> Iterator[IO[bytes]]:
    """A file's content, with gzip undone."""
    system, path = filesystem(location, source.storage_options if source else None)
    try:
        with ExitStack() as stack:
            inside = _split(location, source)
            open_file = (
                partial(_archive(inside[0], source).open, inside[1]) if inside else partial(system.open, path)
            )
            file = stack.enter_context(open_file())
            is_gzipped = file.read(2) == b"\x1f\x8b"
            try:
                file.seek(0)
            except (OSError, ValueError):  # some web servers send only whole files
                file = stack.enter_context(open_file())
            yield stack.enter_context(gzip.open(file)) if is_gzipped else file  # type: ignore[arg-type]
    except InputError:
        raise
    except FileNotFoundError:
        raise InputError(f"There is no file {redacted(location)}. {_hint(location)}") from None
    except Exception as error:
        raise _unreadable(location, error) from None


def read_bytes(location: str, source: Source | None = None, count: int = -1) -> bytes:
    """A file's content, or its start."""
    with opened(location, source) as file:
        return file.read(count)


def text_blocks(location: str, source: Source | None = None) -> Iterator[str]:
    """A text file in runs of whole lines."""

    def blocks() -> Iterator[bytes]:
        with opened(location, source) as file:
            while block := file.read(BLOCK_BYTES):
                yield block

    return decoded_blocks(blocks(), source.encoding if source else None, redacted(location))


def read_text(location: str, source: Source | None = None) -> str:
    """A text file in any common encoding, with plain line ends."""
    return "".join(text_blocks(location, source))


def is_plain_file(location: str, source: Source) -> bool:
    """Whether a library can open it by its name."""
    if is_url(location) or _split(location, source):
        return False
    with opened(location, source) as file:
        return not isinstance(file, gzip.GzipFile)


def as_plain_file(location: str, source: Source) -> str:
    """The file, or an unpacked copy of it in the cache."""
    if is_plain_file(location, source):
        return location
    entry, name = cache.entry_for(redacted(location), state_of(location, source)), "content"
    if not cache.is_ready(entry):
        with cache.scratch_folder() as scratch:
            (folder := scratch / "copy").mkdir()
            with (folder / name).open("wb") as copy, opened(location, source) as file:
                shutil.copyfileobj(file, copy)
            cache.publish(folder, entry)
    return str(entry / name)


def _split(location: str, source: Source | None) -> tuple[str, str] | None:
    archive, inside, member = location.rpartition(INSIDE)
    system, path = filesystem(archive, source.storage_options if source else None) if inside else (None, "")
    return (archive, member) if system and (INSIDE in archive or system.isfile(path)) else None


def _archive(location: str, source: Source | None) -> zipfile.ZipFile:
    system, path = filesystem(location, source.storage_options if source else None)
    try:
        if inside := _split(location, source):
            return zipfile.ZipFile(_archive(inside[0], source).open(inside[1]))
        return _open_archive(system, path, _version(location, system.info(path)))
    except zipfile.BadZipFile as error:
        raise InputError(
            f"{redacted(location)} is a damaged zip or xlsx file ({error}). Download or save it again."
        ) from None


@lru_cache(maxsize=2)
def _open_archive(system: Any, path: str, _state: str) -> zipfile.ZipFile:
    """Kept open, since listing thousands of members again for each of them would take hours."""
    return zipfile.ZipFile(path if "file" in system.protocol else system.open(path))


def _version(location: str, about: dict[str, Any]) -> str:
    """A text that changes with a file. fsspec's `ukey` of a file on the web never does."""
    if not is_web(location):
        return hashlib.sha256(str(about).encode()).hexdigest()
    marks = [about.get(header) for header in ("ETag", "Content-MD5", "Digest", "Last-Modified")]
    return str([about["size"], *marks]) if any(marks) else uuid.uuid4().hex


def _matches(system: Any, pattern: str) -> list[str]:
    """A folder that exists stands for itself, even if it is called `run[1]`."""
    folder = pattern.rpartition("/")[0]
    while glob.has_magic(folder) and not system.isdir(folder):
        folder = folder.rpartition("/")[0]
    return sorted(system.glob(glob.escape(folder) + pattern.removeprefix(folder)))


def _is_zarr_on_the_web(location: str, source: Source) -> bool:
    """Few servers list a folder, and some answer any address with a page, so the metadata is read."""
    if not is_web(location) or "?" in location:
        return False
    if PurePosixPath(location).suffix.lower() in _USUAL_SUFFIXES | _OTHER_SUFFIXES:
        return False
    system, path = filesystem(location, source.storage_options)
    for name in _ZARR_MARKS:
        with suppress(Exception):  # 403 and 404 both mean absent, and other faults show when it is read
            metadata = json.loads(system.cat_file(f"{path.rstrip('/')}/{name}"))
            if metadata.keys() & {"zarr_format", "zarr_consolidated_format"}:
                return True
    return False


def _is_zarr(location: str, source: Source) -> bool:
    system, path = filesystem(location, source.storage_options)
    return any(system.exists(f"{path}/{name}") for name in _ZARR_MARKS)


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
