"""Starting, announcing and closing the cluster that a run asks for."""

import logging
import os
import socket
import warnings
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from typing import Any

import dask
import distributed
from dask.system import CPU_COUNT
from distributed.core import Status

from gpep_dask.errors import ClusterError
from gpep_dask.execution import batch, forking
from gpep_dask.execution.executors import ClusterExecutor, Jobs
from gpep_dask.execution.progress import Progress
from gpep_dask.execution.settings import Cluster
from gpep_dask.execution.worker_environment import WORKER_ENVIRONMENT

_CONFIG = {
    # A task is charged with every worker that expires under it.
    "distributed.scheduler.allowed-failures": 10,
    "distributed.worker.profile.enabled": False,
    # The scheduler would keep its last 1,000 messages to every worker, each with the graphs of its tasks.
    "distributed.admin.low-level-log-length": 10,
    "distributed.admin.tick.limit": "1h",  # compiling holds the GIL
    # By default, each local worker's timers take 4 % of a core.
    "distributed.admin.tick.interval": "500ms",
    "distributed.worker.memory.monitor-interval": "500ms",
    "distributed.scheduler.worker-ttl": "30 minutes",
    "distributed.nanny.pre-spawn-environ": {
        name: value for name, value in WORKER_ENVIRONMENT.items() if not name.startswith("NUMBA")
    },
}
_FOR_A_REPORT = {"distributed.worker.profile.enabled": True, "distributed.admin.low-level-log-length": 1000}


@contextmanager
def open_cluster(
    settings: Cluster, progress: Progress, preload: Sequence[str] = ()
) -> Iterator[ClusterExecutor]:
    """An executor on the resolved `settings`. Local workers start in the background, importing `preload`."""
    if settings.is_batch or "://" in settings.profile:
        forking.stop_server()  # it was started before the case was read
    with ExitStack() as stack:
        stack.enter_context(dask.config.set(_CONFIG | (_FOR_A_REPORT if settings.performance_report else {})))
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Port .* is already in use")
            keeper = stack.enter_context(batch.batch_cluster(settings)) if settings.is_batch else None
            cluster = keeper.cluster if keeper else _start(settings, stack, preload)
        try:
            client = stack.enter_context(distributed.Client(cluster, set_as_default=False))
        except OSError as error:
            raise ClusterError(
                f"Cannot reach the scheduler at {settings.profile}: {error}. Check that it is running."
            ) from None
        expected = settings.workers or settings.cores
        jobs: Jobs | None = keeper
        if isinstance(cluster, distributed.LocalCluster):
            # Only now: a client that connects waits for the workers that are starting.
            expected, jobs = _local_workers(settings), _LocalProcesses(cluster)
            cluster.scale(expected)
        for line in _dashboard_lines(client, settings):
            progress.say(line)
        if settings.performance_report:
            stack.enter_context(client.as_current())
            stack.enter_context(distributed.performance_report(settings.performance_report))
        yield ClusterExecutor(client, expected, settings.wait, jobs)


@dataclass(frozen=True)
class _LocalProcesses:
    """dask replaces a worker that dies, but says nothing of one that never started."""

    cluster: Any

    def require_hope(self) -> None:
        nannies = list(self.cluster.workers.values())
        if nannies and all(one.status == Status.failed for one in nannies):
            try:
                self.cluster.sync(nannies[0].start)  # which only repeats its error
            except Exception as error:
                raise ClusterError(
                    f"The workers failed as they started ({error.__cause__ or error!r}). {self.diagnosis()}"
                ) from None

    def diagnosis(self) -> str:
        return (
            "More may be printed above. Each worker imports the main script again, "
            'so a script must do its work under `if __name__ == "__main__":`.'
        )


def _local_workers(settings: Cluster) -> int:
    return settings.workers or CPU_COUNT


def _start(settings: Cluster, stack: ExitStack, preload: Sequence[str]) -> Any:
    if "://" in settings.profile:
        return settings.profile
    stack.enter_context(dask.config.set(forking.dask_config()))
    cluster = distributed.LocalCluster(
        n_workers=0,
        threads_per_worker=1,
        host="127.0.0.1",
        dashboard_address=settings.dashboard,
        worker_dashboard_address="127.0.0.1:0",
        memory_limit=distributed.system.MEMORY_LIMIT // _local_workers(settings),
        silence_logs=logging.CRITICAL,
        env=WORKER_ENVIRONMENT,
        preload=["gpep_dask.execution.worker_setup", *preload],
    )
    cluster.new_spec["options"]["dashboard"] = False  # the workers' own pages would cost each a second
    return stack.enter_context(cluster)


def _dashboard_lines(client: Any, settings: Cluster) -> list[str]:
    lines = [f"Dashboard: {client.dashboard_link}"]
    port = client.scheduler_info().get("services", {}).get("dashboard")
    if settings.is_batch and port:
        host = settings.dashboard.rpartition(":")[0] or socket.gethostname()
        lines = [
            f"Dashboard: http://{host}:{port}/status",
            f"  from your own machine: ssh -N -L {port}:127.0.0.1:{port} {socket.gethostname()}",
        ]
        if settings.jupyterhub and "JUPYTERHUB_SERVICE_PREFIX" in os.environ:
            lines.append(
                "  in JupyterHub: " + settings.jupyterhub.format_map({"USER": "", **os.environ, "port": port})
            )
    return lines
