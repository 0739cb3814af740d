"""A process that imports the libraries while the driver does, and from which local workers are forked.

Otherwise each worker imports them for itself, and only after the driver has. Nothing here may be slow to
import.
"""

import atexit
import os
import sys
from collections.abc import Sequence
from contextlib import suppress
from multiprocessing import forkserver, resource_tracker

import psutil

from gpep_dask.execution.worker_environment import WORKER_ENVIRONMENT

# Elsewhere, the system's libraries do not survive a fork. Python 3.11.0 lets any user reach the server.
IS_SAFE = sys.platform == "linux" and sys.version_info >= (3, 11, 1)
_servers: list[psutil.Process] = []


def start_server(modules: Sequence[str]) -> None:
    """Begin to import `modules`. A process has one such server, so only a command may start it."""
    if _servers or not IS_SAFE:
        return
    forkserver.set_forkserver_preload(["gpep_dask.execution.worker_setup", "distributed", *modules])
    resource_tracker.ensure_running()  # which would otherwise start with it
    own, others = dict(os.environ), set(psutil.Process().children())
    # The driver's own modules, and not files of the same names in the working folder.
    os.environ.update(WORKER_ENVIRONMENT, PYTHONPATH=os.pathsep.join(sys.path), PYTHONSAFEPATH="1")
    try:
        with suppress(OSError):  # such as a TMPDIR that is too long for a socket's name
            forkserver.ensure_running()
            _servers.extend(set(psutil.Process().children()) - others)
            atexit.register(stop_server)
    finally:
        os.environ.clear()
        os.environ.update(own)


def dask_config() -> dict[str, str]:
    """What makes dask use the server, if there is one."""
    return {"distributed.worker.multiprocessing-method": "forkserver"} if _servers else {}


def stop_server() -> None:
    """Waiting for it also adds the workers' CPU time to the command's."""
    for server in _servers:
        with suppress(psutil.Error):
            server.kill()
            server.wait()
    _servers.clear()
