"""One writer at a time. A live run keeps its claim fresh; a dead run's claim is taken over."""

import contextlib
import hashlib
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
from gpep_dask.outputs.store.folder import RECORDS, Folder

_NAME = "claim.json"
_HEARTBEAT_SECONDS = 15
STALE_SECONDS = 120


def holder(folder: Folder) -> dict[str, Any] | None:
    """The claim of a run that is still alive, if there is one."""
    return _if_alive(_content(folder, _NAME))


def _content(folder: Folder, name: str) -> bytes | None:
    try:
        return bytes(folder.system.cat_file(folder.record_path(name)))
    except (FileNotFoundError, NotADirectoryError):
        return None


def _if_alive(content: bytes | None) -> dict[str, Any] | None:
    try:
        claim: dict[str, Any] = json.loads(content or b"")
    except ValueError:  # there is none, or its writer died in the act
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
    stop, lost, renewing = threading.Event(), threading.Event(), threading.Lock()
    renewed = time.time()

    def is_mine() -> bool:
        # With no claim at all, a run that took this one's over has come and gone.
        return mine["id"].encode() in (_content(folder, _NAME) or b"")

    def renew() -> None:
        nonlocal renewed
        with renewing:
            if not lost.is_set() and is_mine():
                folder.write(_NAME, {**mine, "time": time.time()})
                renewed = time.time()
            else:
                lost.set()

    def beat() -> None:
        while not stop.wait(_HEARTBEAT_SECONDS):
            with contextlib.suppress(Exception):  # a passing storage fault must not end the heartbeat
                renew()

    def check() -> None:
        if time.time() - renewed > STALE_SECONDS / 2:  # after a stall, the heartbeat may wake up second
            renew()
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
        with contextlib.suppress(Exception):
            if is_mine():
                folder.system.rm_file(folder.record_path(_NAME))


def _take(folder: Folder, mine: dict[str, Any]) -> None:
    """Buckets can create an object only if it is absent, but fsspec cannot replace one on a condition.

    So a dead claim is replaced only by the run that creates the record named after it, its successor.
    Should that run die in between, its record has a successor in turn.
    """
    claim = {**mine, "time": time.time()}
    content = json.dumps(claim).encode()
    while (found := _created(folder, _NAME, content)) != content:
        dead, successors = found, list[str]()
        while found not in (None, content):
            _refuse_if_alive(folder, found)
            name = hashlib.sha256(repr((successors, found)).encode()).hexdigest()[:32]
            successors.append(f"claim-after-{name}.json")
            found = _created(folder, successors[-1], content)
        # An earlier successor may have finished, and removed its record, since the dead claim was read.
        succeeds = found == content and _content(folder, _NAME) == dead
        if succeeds:
            folder.write(_NAME, claim)
        for name in successors if found == content else ():
            with contextlib.suppress(FileNotFoundError):
                folder.system.rm_file(folder.record_path(name))
        if succeeds:
            return


def _created(folder: Folder, name: str, content: bytes) -> bytes | None:
    """Create a record unless it exists, and return what it then holds."""
    if (found := _content(folder, name)) is not None:  # some servers ignore the condition
        return found
    try:
        folder.system.pipe_file(folder.record_path(name), content, mode="create")
    except FileExistsError:
        return _content(folder, name)
    except OSError:  # S3 has another error for two creations at the same moment
        if (found := _content(folder, name)) is None:
            raise
        return found
    if (found := _content(folder, name)) is None:
        raise OSError(f"{RECORDS}/{name} is absent just after it was written")
    return found


def _refuse_if_alive(folder: Folder, content: bytes | None) -> None:
    if other := _if_alive(content):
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
