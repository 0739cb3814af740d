"""Keeping large output out of the system's cache of files.

Output that no one reads soon would push out the fit, which is read again, and it counts against a batch job's
memory. Pages that are given back also serve the next file, which is quicker than taking new ones.
"""

import os
from collections import deque
from contextlib import suppress
from pathlib import Path

_KEPT_FILES = 16  # by then, the oldest has usually reached the disk
_recent: deque[Path] = deque()


def release(path: Path) -> None:
    """Have a finished file written out, and soon dropped from the cache. This is only advice."""
    _advise(path)
    _recent.append(path)
    if len(_recent) > _KEPT_FILES:
        _advise(_recent.popleft())


def _advise(path: Path) -> None:
    """The system drops what is on the disk already, and begins to write the rest."""
    if hasattr(os, "posix_fadvise"):
        with suppress(OSError), path.open("rb", buffering=0) as file:
            os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)
