"""Starting and ending sooner, in a process that is the command's alone."""

import atexit
import ctypes
import gc
import os
import platform
from typing import Any

from gpep_dask.inputs import copies

_LIBRARY_OBJECTS = 400_000  # about as many as a run's imports make
_WORKERS_NEED = ("gpep_dask.api", "gpep_dask.numerics.compiled")
_M_ARENA_MAX = -8  # as in malloc.h
_is_ours = False


def prepare_process() -> None:
    """Call it before importing any library."""
    global _is_ours
    _is_ours = True
    copies.allow()
    # Tasks use one thread each. NumPy and SciPy would start one for each core, which spin as they load.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    # As in the workers: each thread's own heap would begin with pages that are slow to touch first.
    if platform.libc_ver()[0] == "glibc":
        ctypes.CDLL(None).mallopt(_M_ARENA_MAX, 1)
    # Searching the libraries' objects for cycles, as they load and at exit, costs a second.
    gc.set_threshold(_LIBRARY_OBJECTS)
    gc.callbacks.append(_spare_libraries)
    atexit.register(gc.freeze)


def prepare_workers(workers: int | None, cluster: str | None) -> None:
    """If the flags ask for local workers, let them get ready while the case is loaded."""
    if _is_ours and workers and cluster in (None, "local"):
        from gpep_dask.execution.forking import start_server

        start_server(_WORKERS_NEED)


def _spare_libraries(*_: Any) -> None:
    """At the first collection, set aside all that there is."""
    gc.callbacks.remove(_spare_libraries)
    gc.freeze()
    gc.set_threshold(50_000, 50)
