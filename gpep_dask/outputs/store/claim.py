"""One writer at a time. A live run keeps its claim fresh; a dead run's claim is taken over."""

import contextlib
import json
import os
import socket
import threading
import time
import uuid
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import psutil

from gpep_dask.errors import GpepDaskError, StoreError
from gpep_dask.outputs.store.folder import Folder

_NAME = "claim.json"
_HEARTBEAT_SECONDS = 15
STALE_SECONDS = 120


def holder(folder: Folder) -> dict[str, Any] | None:
    """The claim of a run that is still alive, if there is one."""
    try:
        claim: dict[str, Any] | None = folder.read(_NAME)
    except StoreError:  # its writer died in the act
        return None
    if claim is None:
        return None
    if claim["host"] != socket.gethostname():
        return claim if time.time() - claim["time"] < STALE_SECONDS else None
    try:
        process = psutil.Process(claim["pid"])
        return (
            claim
            if abs(process.create_time() - claim["started"]) < 2 and process.status() != "zombie"
            else None
        )
    except psutil.Error:
        return None


@contextlib.contextmanager
def claimed(folder: Folder) -> Iterator[Callable[[], None]]:
    """Hold the store. Yields a check that raises if another run has taken it over meanwhile."""
    mine = {
        "host": socket.gethostname(),
        "pid": os.getpid(),
        "started": psutil.Process().create_time(),
        "id": uuid.uuid4().hex,
    }
    with _file_lock(folder):
        _take(folder, mine)
    stop, lost = threading.Event(), threading.Event()

    def beat() -> None:
        while not stop.wait(_HEARTBEAT_SECONDS):
            with contextlib.suppress(Exception):  # a passing storage fault must not end the heartbeat
                if (folder.read(_NAME) or mine)["id"] != mine["id"]:
                    return lost.set()
                folder.write(_NAME, {**mine, "time": time.time()})

    def check() -> None:
        if lost.is_set():
            raise GpepDaskError(
                f"Another run took over {folder.label} while this one was stalled, so this one stops."
            )

    heart = threading.Thread(target=beat, daemon=True)
    heart.start()
    try:
        yield check
    finally:
        stop.set()
        heart.join()
        if not lost.is_set():
            with contextlib.suppress(Exception):
                folder.system.rm_file(folder.record_path(_NAME))


def _take(folder: Folder, mine: dict[str, Any]) -> None:
    path = folder.record_path(_NAME)
    existed = folder.system.exists(path)
    other = holder(folder) if existed else None
    if other is None:
        if existed:
            folder.system.rm_file(path)
        with contextlib.suppress(FileExistsError):
            folder.system.pipe_file(path, json.dumps({**mine, "time": time.time()}).encode(), mode="create")
        other = folder.read(_NAME)
    if other["id"] != mine["id"]:
        raise StoreError(
            f"{folder.label} is being written by process {other['pid']} on {other['host']}. "
            "Wait for it or choose "
            f"another output. If that run has died, its claim lapses within {STALE_SECONDS} s."
        )


@contextlib.contextmanager
def _file_lock(folder: Folder) -> Iterator[None]:
    """Keeps two runs from both replacing one stale claim, where the file system has locks."""
    if folder.options is not None:
        yield
        return
    path = Path(folder.record_path("claim.lock"))
    path.parent.mkdir(parents=True, exist_ok=True)
    with path.open("w") as file:
        with contextlib.suppress(ImportError, OSError):
            import fcntl

            fcntl.flock(file, fcntl.LOCK_EX)
        yield
