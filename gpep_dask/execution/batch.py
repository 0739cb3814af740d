"""Workers as PBS or SLURM jobs, kept at strength as jobs expire."""

import contextlib
import math
import shlex
import shutil
import signal
import subprocess
import threading
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from dask.utils import parse_bytes
from distributed.core import Status

from gpep_dask.errors import ClusterError, InputError, warn
from gpep_dask.execution.settings import Cluster

WORKER_ENVIRONMENT = {
    "OMP_NUM_THREADS": "1",
    "OPENBLAS_NUM_THREADS": "1",
    "MKL_NUM_THREADS": "1",
    "NUMBA_NUM_THREADS": "1",
    "BLOSC_NTHREADS": "1",
    # dask has glibc return every freed array to the system, and the next block then faults it in again.
    "MALLOC_TRIM_THRESHOLD_": str(2**28),
    "MALLOC_MMAP_THRESHOLD_": str(2**25),
    "MALLOC_ARENA_MAX": "1",
}

_QUEUE_COMMANDS: dict[Any, list[str]] = {"pbs": ["qstat"], "slurm": ["squeue", "--jobs"]}
_POLL_SECONDS = 1.0
_RESUBMIT_SECONDS = 60


def _cluster_class(settings: Cluster) -> Any:
    # Importing dask-jobqueue makes Ctrl-C exit with status 0, as if the run had finished.
    handler = signal.getsignal(signal.SIGINT)
    from dask_jobqueue import PBSCluster, SLURMCluster

    if handler is not None and signal.getsignal(signal.SIGINT) is not handler:
        signal.signal(signal.SIGINT, handler)
    return PBSCluster if settings.system == "pbs" else SLURMCluster


def _tolerant(job_class: Any) -> Any:
    """A job that keeps its refusal. If starting raised, the cluster could neither grow nor close."""

    class Job(job_class):
        refusal = ""

        async def start(self) -> None:
            try:
                await super().start()
            except RuntimeError as error:
                self.refusal, self.status = str(error), Status.running

    return Job


def walltime_seconds(walltime: str) -> int:
    """Of ``[days-]hours:minutes:seconds``."""
    days, _, clock = walltime.rpartition("-")
    hours, minutes, seconds = map(int, clock.split(":"))
    return ((int(days or 0) * 24 + hours) * 60 + minutes) * 60 + seconds


def _log_directory(settings: Cluster) -> Path:
    return Path(settings.log_directory or "gpep-dask-logs").absolute()


def _job_options(settings: Cluster) -> dict[str, Any]:
    seconds = walltime_seconds(settings.walltime)
    # The lifetime starts with the worker, not the job, and the stagger goes either way.
    stagger, margin = min(240, seconds // 20), min(300, max(seconds // 10, min(seconds // 3, 60)))
    arguments = [
        "--lifetime",
        f"{seconds - stagger - margin}s",
        "--lifetime-stagger",
        f"{stagger}s",
        "--no-dashboard",
    ]
    if settings.host:
        arguments += ["--host", settings.host, "--dashboard-address", f"{settings.host}:0"]
    mebibytes = math.ceil(parse_bytes(settings.memory) * settings.cores / 2**20)
    options = {
        "job_name": "gpep-dask",
        "account": settings.account,
        "queue": settings.queue,
        "walltime": f"{seconds // 3600:02}:{seconds // 60 % 60:02}:{seconds % 60:02}",
        "cores": settings.cores,
        "processes": settings.cores,
        "memory": f"{mebibytes}MiB",
        "interface": None if settings.host else settings.interface,
        "local_directory": settings.local_directory,
        "job_extra_directives": list(settings.directives),
        "job_script_prologue": [
            *settings.prologue,
            "export " + " ".join(f"{name}={value}" for name, value in WORKER_ENVIRONMENT.items()),
            f'export NUMBA_CACHE_DIR="{settings.local_directory}/gpep-dask-numba-$(id -u)"',
        ],
        "worker_extra_args": arguments,
    }
    if settings.system == "pbs":
        return options | {"resource_spec": f"select=1:ncpus={settings.cores}:mem={mebibytes}MB"}
    return options | {"job_mem": f"{mebibytes}M"}


def job_script(settings: Cluster) -> str:
    """What would be submitted, but for the scheduler's address, the keys and the log folder."""
    job = _cluster_class(settings).job_cls(
        scheduler="SCHEDULER_ADDRESS", name="WORKER_NAME", **_job_options(settings)
    )
    return str(job.job_script())


def job_count(settings: Cluster) -> int:
    """The jobs that hold the workers."""
    return -(-(settings.workers or settings.cores) // settings.cores)


def require_batch_system(settings: Cluster) -> None:
    """Refuse a machine that cannot submit the jobs."""
    submit = _cluster_class(settings).job_cls.submit_command
    if shutil.which(submit) is None:
        raise InputError(
            f"The cluster profile needs {submit}, which is not on this machine. "
            "Run where it is, or use --cluster local."
        )


@contextlib.contextmanager
def batch_cluster(settings: Cluster) -> Iterator[Any]:
    """A scheduler here and workers in the queue. Leaving cancels the jobs."""
    kind = _cluster_class(settings)
    logs = _log_directory(settings)
    logs.mkdir(parents=True, exist_ok=True)
    scheduler = {"dashboard_address": settings.dashboard} | ({"host": settings.host} if settings.host else {})
    try:
        cluster = kind(
            job_cls=_tolerant(kind.job_cls),
            security=settings.tls or None,
            shared_temp_directory=str(logs),
            log_directory=str(logs),
            scheduler_options=scheduler,
            **_job_options(settings),
        )
    except (ValueError, OSError, RuntimeError) as error:
        raise ClusterError(
            f"Cannot start the scheduler: {error.__cause__ or error}. "
            "Check cluster.interface and cluster.host."
        ) from None
    stop = threading.Event()
    keeper = threading.Thread(target=_replace_expired, args=(cluster, settings, stop), daemon=True)
    try:
        _submit(cluster, settings)
        keeper.start()
        yield cluster
    finally:
        stop.set()
        if keeper.is_alive():
            keeper.join()
        cluster.close()


def _submit(cluster: Any, settings: Cluster) -> None:
    async def submitted() -> None:
        await cluster

    cluster.scale(jobs=1 if settings.adaptive else job_count(settings))
    cluster.sync(submitted)
    refusals = [job.refusal for job in cluster.workers.values() if job.refusal]
    if len(refusals) == len(cluster.workers):
        raise ClusterError(
            "The batch system refused the job. "
            f"Check account and queue.\n{refusals[0]}\n{job_script(settings)}"
        )
    if refusals:
        warn(f"The batch system refused {len(refusals)} job(s), which will be tried again.\n{refusals[0]}")
    if settings.adaptive:
        cluster.adapt(minimum_jobs=1, maximum_jobs=job_count(settings), wait_count=60)


def _replace_expired(cluster: Any, settings: Cluster, stop: threading.Event) -> None:
    """Redo jobs whose workers have all left: dask resubmits only adaptive jobs of one process."""
    seen: set[str] = set()
    retried = time.monotonic()
    while not stop.wait(_POLL_SECONDS):
        with contextlib.suppress(Exception):  # the scheduler's thread changes what is read here
            names = [str(worker.name) for worker in list(cluster.scheduler.workers.values())]
            alive = {
                job
                for job in list(cluster.worker_spec)
                if any(name == job or name.startswith(f"{job}-") for name in names)
            }
            if time.monotonic() - retried > _RESUBMIT_SECONDS:
                retried = time.monotonic()
                seen |= {name for name, job in cluster.workers.items() if job.refusal}
            if expired := (seen - alive) & set(cluster.worker_spec):
                cluster.sync(cluster.scale_down, expired)
            seen = alive
            if not settings.adaptive and len(cluster.worker_spec) < job_count(settings):
                cluster.scale(jobs=job_count(settings))


def diagnosis(cluster: Any, settings: Cluster) -> str:
    """The job script, the queue's view of the jobs, and the end of the newest worker log."""
    ids = [str(job.job_id) for job in cluster.workers.values() if job.job_id]
    command = _QUEUE_COMMANDS[settings.system] + (ids if settings.system == "pbs" else [",".join(ids)])
    try:
        answer = subprocess.run(command, capture_output=True, text=True, timeout=30, check=False)
        queue = answer.stdout + answer.stderr
    except (OSError, subprocess.TimeoutExpired) as error:
        queue = str(error)
    logs = [
        path
        for path in _log_directory(settings).iterdir()
        if any(one in path.name for one in ids) and path.stat().st_size
    ]
    newest = max(logs, key=lambda path: path.stat().st_mtime, default=None)
    log = (
        f"{newest}:\n{newest.read_text(errors='replace')[-3000:]}"
        if newest
        else f"none yet in {_log_directory(settings)}"
    )
    return f"Job script:\n{job_script(settings)}\n$ {shlex.join(command)}\n{queue}\nWorker log: {log}"
