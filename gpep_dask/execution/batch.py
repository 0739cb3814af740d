"""Workers as PBS or SLURM jobs, kept at strength as jobs expire or fail."""

import contextlib
import re
import shlex
import shutil
import tempfile
import threading
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from distributed import Security
from distributed.core import Status

from gpep_dask.errors import ClusterError, InputError, warn
from gpep_dask.execution import queues, scripts
from gpep_dask.execution.scripts import cluster_class, job_count, job_script, log_directory
from gpep_dask.execution.settings import Cluster

_POLL_SECONDS = 1.0
_QUEUE_SECONDS = 5.0, 60.0  # between questions to the queue: at first, and at most
_RESUBMIT_SECONDS = 60
_UNKNOWN_SECONDS = 60  # some sites answer qstat from a cache, which a new job takes a while to enter
_ATTEMPTS = 3


def require_batch_system(settings: Cluster) -> None:
    """Refuse a machine that cannot submit the jobs."""
    submit = cluster_class(settings).job_cls.submit_command
    if shutil.which(submit) is None:
        raise InputError(
            f"The cluster profile needs {submit}, which is not on this machine. "
            "Run where it is, or use --cluster local."
        )


@contextlib.contextmanager
def batch_cluster(settings: Cluster) -> Iterator["Keeper"]:
    """A scheduler here and workers in the queue. Leaving cancels the jobs."""
    kind, logs = cluster_class(settings), log_directory(settings)
    scheduler = {"dashboard_address": settings.dashboard} | ({"host": settings.host} if settings.host else {})
    with contextlib.ExitStack() as stack:
        try:
            logs.mkdir(parents=True, exist_ok=True)
            keys = Path(
                stack.enter_context(tempfile.TemporaryDirectory(prefix=scripts.KEYS_PREFIX, dir=logs))
            )
        except OSError as error:
            raise InputError(
                f"Cannot write the jobs' logs to {logs}: {error.strerror}. Set cluster.log_directory."
            ) from None
        try:
            cluster = kind(
                job_cls=_resubmittable(kind.job_cls),
                security=_temporary_security(keys) if settings.tls else None,
                scheduler_options=scheduler,
                **scripts.job_options(settings, keys),
            )
        except (ValueError, OSError, RuntimeError) as error:
            raise ClusterError(
                f"Cannot start the scheduler: {error.__cause__ or error}. "
                "Check cluster.interface and cluster.host."
            ) from None
        stack.callback(cluster.close)
        _submit(cluster, settings)
        keeper, stop = Keeper(cluster, settings), threading.Event()
        thread = threading.Thread(target=keeper.watch, args=(stop,), daemon=True)
        thread.start()
        stack.callback(thread.join)
        stack.callback(stop.set)
        yield keeper


def _temporary_security(folder: Path) -> Security:
    """New keys, as files in a folder that only its owner can enter."""
    made, certificate, key = Security.temporary(), folder / scripts.CERTIFICATE, folder / scripts.KEY
    certificate.write_text(made.tls_ca_file)
    key.touch(0o600)
    key.write_text(made.tls_worker_key)
    files = {
        f"tls_{role}_{part}": str(path)
        for role in ("client", "scheduler", "worker")
        for part, path in (("cert", certificate), ("key", key))
    }
    return Security(require_encryption=True, tls_ca_file=str(certificate), **files)


def _resubmittable(job_class: Any) -> Any:
    class Job(job_class):
        """A place in the cluster, for which one job after another may be submitted."""

        ticket: queues.Ticket | None = None
        """None while no job holds the place."""
        refusal = ""
        failures = 0
        """Its jobs that have ended before a worker connected."""
        changed = 0.0
        """When it was last submitted, or found to have failed."""
        is_withdrawn = False

        def __init__(self, *arguments: Any, security: Any = None, **options: Any) -> None:
            super().__init__(*arguments, **options)  # the options name the keys already, and quote them

        def _job_id_from_submit_output(self, out: str) -> str:
            self.ticket = queues.Ticket.from_answer(out)
            self.cancel_command = shlex.join([job_class.cancel_command, *self.ticket.options])
            return self.ticket.id

        async def start(self) -> None:
            """Keep a refusal. If starting raised, the cluster could neither grow nor close."""
            self.refusal, self.changed = "", time.monotonic()
            try:
                await super().start()
            except RuntimeError as error:
                self.refusal, self.status = str(error), Status.running
            if self.is_withdrawn:  # by an adaptive cluster, while it was being submitted
                await self.close()

        async def close(self) -> None:
            self.is_withdrawn = True
            await super().close()
            self.status = Status.closed  # which a closing cluster asserts of every job still in memory

        async def fail(self) -> None:
            await super().close()  # in case the queue was wrong, and it is still there
            self.ticket, self.job_id, self.changed = None, None, time.monotonic()
            self.failures += 1

    return Job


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


class Keeper:
    """Replaces a cluster's jobs. dask resubmits only adaptive jobs of one process that have connected."""

    def __init__(self, cluster: Any, settings: Cluster) -> None:
        self.cluster, self._settings = cluster, settings
        self._connected: set[str] = set()
        self._failed: list[queues.Ticket] = []
        self._asked = time.monotonic()

    def watch(self, stop: threading.Event) -> None:
        """Keep the cluster at strength until `stop` is set."""
        while not stop.wait(_POLL_SECONDS):
            with contextlib.suppress(Exception):  # the scheduler's thread changes what is read here
                self._replace_expired()
                waiting = [job for name, job in self._jobs().items() if name not in self._connected]
                self._notice_failures([job for job in waiting if job.ticket])
                for job in waiting:
                    if job.ticket is None and time.monotonic() - job.changed >= _pause(job):
                        self.cluster.sync(job.start)

    def require_hope(self) -> None:
        """Raise if there is no worker, and every job keeps failing or being refused."""
        jobs = self._jobs().values()
        failing = [job.failures >= _ATTEMPTS for job in jobs if not job.refusal or job.failures >= _ATTEMPTS]
        if failing and all(failing) and not self._connected:
            raise ClusterError(
                f"{len(self._failed)} jobs have ended before their workers connected, and none is working. "
                f"Finished blocks are kept: mend what the log shows, and run again.\n{self.diagnosis()}"
            )

    def diagnosis(self) -> str:
        """The job script, the queue's view of the jobs, and the end of the newest worker log."""
        tickets = [job.ticket for job in self._jobs().values() if job.ticket]
        folder = log_directory(self._settings)
        logs = [path for path in self._logs(tickets + self._failed) if path.stat().st_size]
        # What went wrong is in a job's errors, if it keeps those apart from its output.
        newest = max(
            logs, key=lambda path: (path.suffix not in (".out", ".OU"), path.stat().st_mtime), default=None
        )
        log = (
            f"{newest}:\n{newest.read_text(errors='replace')[-3000:]}" if newest else f"none yet in {folder}"
        )
        queue = queues.listing(str(self._settings.system), tickets)
        return f"Job script:\n{job_script(self._settings)}\n{queue}\nWorker log: {log}"

    def _logs(self, tickets: list[queues.Ticket]) -> list[Path]:
        numbers = {one.number for one in tickets}
        files = log_directory(self._settings).iterdir()
        return [
            one for one in files if numbers.intersection(re.findall(r"\d+", one.name)[:1]) and one.is_file()
        ]

    def _jobs(self) -> dict[str, Any]:
        return dict(self.cluster.workers)

    def _replace_expired(self) -> None:
        cluster, wanted = self.cluster, job_count(self._settings)
        names = [str(worker.name) for worker in list(cluster.scheduler.workers.values())]
        connected = {
            job
            for job in list(cluster.worker_spec)
            if any(name == job or name.startswith(f"{job}-") for name in names)
        }
        if expired := (self._connected - connected) & set(cluster.worker_spec):
            cluster.sync(cluster.scale_down, expired)
        self._connected = connected
        if not self._settings.adaptive and len(cluster.worker_spec) < wanted:
            cluster.scale(jobs=wanted)

    def _notice_failures(self, waiting: list[Any]) -> None:
        """Most faults show in a job's first seconds, so the queue is asked less often as the wait goes on."""
        now, (soonest, latest) = time.monotonic(), _QUEUE_SECONDS
        if not waiting or now - self._asked < min(
            max((now - max(job.changed for job in waiting)) / 2, soonest), latest
        ):
            return
        self._asked = now
        fates = queues.fates(str(self._settings.system), [job.ticket for job in waiting])
        for job in waiting:
            fate = fates.get(job.ticket)
            # A qstat that cannot see a peer's jobs denies them all, so a job must also have left a log.
            is_overdue = fate == "unknown" and now - job.changed > _UNKNOWN_SECONDS
            if fate == "ended" or (is_overdue and self._logs([job.ticket])):
                self._failed.append(job.ticket)
                self.cluster.sync(job.fail)
                if len(self._failed) == 1:
                    warn(
                        f"Job {self._failed[0].id} ended before its workers connected, and is replaced. "
                        f"The logs are in {log_directory(self._settings)}."
                    )


def _pause(job: Any) -> float:
    """Before a place is filled again. One that keeps failing must not flood the queue."""
    if job.refusal:
        return _RESUBMIT_SECONDS
    return 0 if job.failures < _ATTEMPTS else _RESUBMIT_SECONDS * 2 ** min(job.failures - _ATTEMPTS, 4)
