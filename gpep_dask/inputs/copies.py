"""Sharing a short piece of work with copies of this process, which have the libraries loaded already.

Nothing here may be slow to import.
"""

import os
import pickle
import signal
import sys
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from typing import IO, TypeVar

Item = TypeVar("Item")
Result = TypeVar("Result")

_is_allowed = False


def allow() -> None:
    """Only a command may. A user's program could hold files and locks that do not survive a fork."""
    global _is_allowed
    _is_allowed = sys.platform == "linux"


def are_safe() -> bool:
    """Whether this process may be copied now."""
    return _is_allowed and threading.active_count() == 1


def shared_map(function: Callable[[Item], Result], items: Sequence[Item], processes: int) -> Iterator[Result]:
    """As `map`. What a copy fails to deliver is done here, and so raises its error in its turn."""
    length = -(-len(items) // processes)
    own, *shares = (items[start : start + length] for start in range(0, len(items), length))
    with ExitStack() as stack:
        pipes = []
        with suppress(OSError):  # no more processes or files are allowed
            for share in shares:
                pipes.append(stack.enter_context(_copy_at_work(function, share)))
        yield from map(function, own)
        for share in shares:
            delivered = _received(pipes.pop(0)) if pipes else None
            yield from map(function, share) if delivered is None else delivered


@contextmanager
def _copy_at_work(function: Callable[[Item], Result], items: Sequence[Item]) -> Iterator[IO[bytes]]:
    """The pipe through which the results come."""
    reading, writing = os.pipe()
    with os.fdopen(reading, "rb") as receiving:
        with os.fdopen(writing, "wb") as sending:
            if not (copy := os.fork()):
                try:
                    receiving.close()  # so that sending fails if the original has died
                    pickle.dump(list(map(function, items)), sending)
                    sending.flush()
                finally:
                    os._exit(0)  # without the original's handlers, which would remove its files
        try:
            yield receiving
        finally:
            _end(copy)


def _end(copy: int) -> None:
    with suppress(ChildProcessError, ProcessLookupError):  # where SIGCHLD is ignored, it leaves no trace
        if not os.waitpid(copy, os.WNOHANG)[0]:
            os.kill(copy, signal.SIGKILL)
            os.waitpid(copy, 0)


def _received(pipe: IO[bytes]) -> list | None:
    try:
        return pickle.load(pipe)
    except (EOFError, pickle.UnpicklingError):
        return None
