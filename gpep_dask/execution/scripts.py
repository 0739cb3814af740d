"""The shell script of a worker's job. dask-jobqueue joins its parts without quoting any."""

import math
import os
import re
import shlex
import signal
import sys
from pathlib import Path
from typing import Any

import dask
from dask.utils import parse_bytes

from gpep_dask.execution.settings import Cluster
from gpep_dask.execution.worker_environment import WORKER_ENVIRONMENT

KEYS_PREFIX = "keys-"
CERTIFICATE, KEY = "certificate.pem", "key.pem"

_JOB_ID = {"pbs": "PBS_JOBID", "slurm": "SLURM_JOB_ID"}
_SHARED_FILE_SYSTEMS = "nfs* | lustre | gpfs | panfs | fhgfs | beegfs | ceph | wekafs | cifs | smb*"


def cluster_class(settings: Cluster) -> Any:
    """dask-jobqueue's class for the batch system."""
    # Importing dask-jobqueue makes Ctrl-C exit with status 0, as if the run had finished.
    handler = signal.getsignal(signal.SIGINT)
    from dask_jobqueue import PBSCluster, SLURMCluster

    if handler is not None and signal.getsignal(signal.SIGINT) is not handler:
        signal.signal(signal.SIGINT, handler)
    return PBSCluster if settings.system == "pbs" else SLURMCluster


def job_count(settings: Cluster) -> int:
    """The jobs that hold the workers."""
    return -(-(settings.workers or settings.cores) // settings.cores)


def log_directory(settings: Cluster) -> Path:
    """Where the jobs' logs and the temporary keys go."""
    return Path(settings.log_directory or "gpep-dask-logs").absolute()


def job_script(settings: Cluster) -> str:
    """What would be submitted, with capitals for the names that only a run knows."""
    job = cluster_class(settings).job_cls(
        scheduler="SCHEDULER_ADDRESS",
        name="WORKER_NAME",
        protocol="tls://" if settings.tls else None,
        **job_options(settings, log_directory(settings) / f"{KEYS_PREFIX}OF_THIS_RUN"),
    )
    return str(job.job_script())


def job_options(settings: Cluster, keys: Path) -> dict[str, Any]:
    """The arguments of a job whose workers find the run's TLS keys in the folder `keys`."""
    seconds = _walltime_seconds(settings.walltime)
    mebibytes = math.ceil(parse_bytes(settings.memory) * settings.cores / 2**20)
    options = {
        "job_name": "gpep-dask",
        "account": settings.account or _drivers_account(settings),
        "queue": settings.queue,
        "walltime": f"{seconds // 3600:02}:{seconds // 60 % 60:02}:{seconds % 60:02}",
        "cores": settings.cores,
        "processes": settings.cores,
        "memory": f"{mebibytes}MiB",
        "interface": None if settings.host else settings.interface,
        "python": dask.config.get(f"jobqueue.{settings.system}.python", None) or shlex.quote(sys.executable),
        "local_directory": '"$scratch"',
        "job_extra_directives": list(settings.directives),
        "job_script_prologue": [
            *settings.prologue,
            "export " + " ".join(f"{name}={value}" for name, value in WORKER_ENVIRONMENT.items()),
            *_scratch_lines(settings),
        ],
        "worker_extra_args": list(map(shlex.quote, _worker_arguments(settings, seconds, keys))),
    }
    if settings.system == "pbs":
        options["resource_spec"] = f"select=1:ncpus={settings.cores}:mem={mebibytes}MB"
    else:
        options["job_mem"] = f"{mebibytes}M"
    return _with_logs(options, settings)


def _walltime_seconds(walltime: str) -> int:
    """Of ``[days-]hours:minutes:seconds``."""
    days, _, clock = walltime.rpartition("-")
    hours, minutes, seconds = map(int, clock.split(":"))
    return ((int(days or 0) * 24 + hours) * 60 + minutes) * 60 + seconds


def _drivers_account(settings: Cluster) -> str | None:
    """A driver that is a job itself bills its workers alike. For PBS, dask-jobqueue sees to that."""
    if settings.system != "slurm" or dask.config.get("jobqueue.slurm.account", None):
        return None
    return os.environ.get("SLURM_JOB_ACCOUNT") or None


def _worker_arguments(settings: Cluster, seconds: int, keys: Path) -> list[str]:
    # The lifetime starts with the worker, not the job, and the stagger goes either way.
    stagger, margin = min(240, seconds // 20), min(300, max(seconds // 10, min(seconds // 3, 60)))
    lifetime = seconds - stagger - margin
    arguments = ["--lifetime", f"{lifetime}s", "--lifetime-stagger", f"{stagger}s", "--no-dashboard"]
    if settings.host:
        arguments += ["--host", settings.host, "--dashboard-address", f"{settings.host}:0"]
    if settings.tls:
        for flag, name in (("--tls-ca-file", CERTIFICATE), ("--tls-cert", CERTIFICATE), ("--tls-key", KEY)):
            arguments += [flag, str(keys / name)]
    return arguments


def _scratch_lines(settings: Cluster) -> list[str]:
    """Keep compiled kernels on the node, and remove what no later job can use."""
    # Double quotes, since variables are to expand on the node.
    scratch = re.sub(r"^~(?=/|$)", "$HOME", settings.local_directory).replace('"', r"\"")
    removals = ['rm -rf "$in_memory"']
    if re.search(r"\$\{?(PBS_JOBID|SLURM_JOB_?ID)\b", scratch):
        removals = ['rm -rf "$NUMBA_CACHE_DIR" "$scratch/dask-scratch-space"', 'rmdir "$scratch" 2>/dev/null']
    return [
        f'scratch="{scratch}" in_memory=""',
        'mkdir -p "$scratch"',
        "# numba does not lock its cache, which is therefore unsafe on a shared file system.",
        f'case "$(stat -f -c %T "$scratch")" in {_SHARED_FILE_SYSTEMS})',
        '    in_memory="$(mktemp -d /dev/shm/gpep-dask-numba-XXXXXX)"',
        "esac",
        'export NUMBA_CACHE_DIR="${in_memory:-$scratch/gpep-dask-numba-$(id -u)}"',
        f"trap '{'; '.join(removals)}' EXIT",
    ]


def _with_logs(options: dict[str, Any], settings: Cluster) -> dict[str, Any]:
    logs = str(log_directory(settings))
    if re.fullmatch(r"[\w./+-]+", logs, re.ASCII):
        return options | {"log_directory": logs}
    # Each batch system gives spaces, colons and percent signs in a header its own meaning. The shell has one.
    redirection = f'exec >> {shlex.quote(logs)}/"gpep-dask-${_JOB_ID[str(settings.system)]}.log" 2>&1'
    return options | {
        "job_extra_directives": ["-e /dev/null", "-o /dev/null", *options["job_extra_directives"]],
        "job_script_prologue": [redirection, *options["job_script_prologue"]],
    }
