"""Putting a method's demo in a folder without harming what is there."""

import shutil
import tempfile
from pathlib import Path

from gpep_dask.case.registry import find_method
from gpep_dask.errors import InputError

_MARKER = ".gpep-dask-demo"


def place_demo(method: str, folder: Path) -> Path:
    """Write the demo's files, unless an earlier demo's are there, and return its case file."""
    write_demo, marker = find_method(method).write_demo, folder / _MARKER
    repeated = marker.is_file() and marker.read_text() == method
    with tempfile.TemporaryDirectory() as draft:
        case = write_demo(Path(draft))
        files = list(Path(draft).iterdir())
        clashes = [file.name for file in files if (folder / file.name).exists()]
        if folder.is_file() or (clashes and not repeated):
            raise InputError(
                f"{folder} is in use ({', '.join(clashes) or 'it is a file'}). "
                "Choose another folder with --output."
            )
        folder.mkdir(parents=True, exist_ok=True)
        marker.write_text(method)
        for file in files:
            if file.name not in clashes:
                shutil.move(file, folder / file.name)
    return folder / case.name
