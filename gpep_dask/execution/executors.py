"""Running batches of write tasks, on a dask cluster or on dask's local schedulers."""

import queue
import time
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Protocol

import dask
from dask.core import flatten
from dask.highlevelgraph import HighLevelGraph
from dask.system import CPU_COUNT
from dask.utils import key_split
from threadpoolctl import threadpool_limits

from gpep_dask.errors import ClusterError

_SMALLEST_BATCH = 500
_BLOCKS_PER_THREAD = 40
_SHORTEST_PAUSE = 0.01
_RETRIES = 2  # rides out passing storage faults

Record = Callable[[Any], None]
"""Called with the meaning of a finished key, and now and then with None."""


@dataclass(frozen=True)
class Batch:
    """A graph, and the blocks that each of its output keys stands for."""

    graph: HighLevelGraph
    meanings: Mapping[Any, Sequence[Any]]
    is_heavy: bool = False
    """Whether its few blocks are a whole batch's work."""


class Executor(Protocol):
    """Computes batches and reports each finished block."""

    batch_size: int
    """In blocks."""

    @property
    def threads(self) -> int:
        """How many tasks can run at once, now or with the workers that are expected."""
        ...

    def run(self, batches: Iterator[Batch], record: Record) -> None:
        """Return when all are done; raise a task's error after recording what did finish."""
        ...

    def compute(self, graph: Mapping[Any, Any], keys: Any, report: Callable[[int], None]) -> Any:
        """The values of nested `keys`. `report` is told now and then how many tasks are left."""
        ...


class Jobs(Protocol):
    """The batch jobs or local processes behind a cluster."""

    def require_hope(self) -> None:
        """Raise if waiting for a worker is in vain."""
        ...

    def diagnosis(self) -> str:
        """What may explain why there is no worker."""
        ...


def batch_size_for(threads: int) -> int:
    """The blocks of a batch that keeps so many threads busy."""
    return max(_SMALLEST_BATCH, _BLOCKS_PER_THREAD * threads)


class LocalExecutor:
    """The scheduler in dask's configuration: threads by default."""

    batch_size = _SMALLEST_BATCH
    threads = CPU_COUNT

    def run(self, batches: Iterator[Batch], record: Record) -> None:
        """One batch after another."""
        get = dask.base.get_scheduler() or dask.threaded.get
        for batch in batches:

            def finished(key: Any, *_: Any, meanings: Mapping[Any, Any] = batch.meanings) -> None:
                record(meanings.get(key))

            with threadpool_limits(1):
                get(batch.graph, list(batch.meanings), callbacks=[(None, None, None, finished, None)])

    def compute(self, graph: Mapping[Any, Any], keys: Any, report: Callable[[int], None]) -> Any:
        """In threads."""

        def finished(_key: Any, _result: Any, _graph: Any, state: Mapping[str, Any], _worker: Any) -> None:
            report(sum(len(state[one]) for one in ("waiting", "ready", "running")))

        with threadpool_limits(1):
            return dask.threaded.get(graph, keys, callbacks=[(None, None, None, finished, None)])


class ClusterExecutor:
    """A distributed client. The next batch is queued before the last one drains."""

    def __init__(
        self, client: Any, expected_workers: int = 0, wait: float = 1800, jobs: Jobs | None = None
    ) -> None:
        self._client, self._wait, self._jobs = client, wait, jobs
        self._expected = expected_workers
        self.batch_size = batch_size_for(self.threads)

    @property
    def threads(self) -> int:
        """A cluster may grow during the run."""
        return max(sum(self._client.nthreads().values()), self._expected, 1)

    def run(self, batches: Iterator[Batch], record: Record) -> None:
        """At most two batches are on the scheduler at a time."""
        running: dict[Any, Any] = {}
        finished: queue.SimpleQueue = queue.SimpleQueue()
        waiting, enough, last_sign_of_life = 0, 1, time.monotonic()
        try:
            while True:
                if waiting < enough and (batch := next(batches, None)):
                    self._submit(batch, running, finished)
                    size = sum(map(len, batch.meanings.values()))
                    waiting, enough = waiting + size, (size if batch.is_heavy else self.batch_size) // 2 or 1
                    continue
                if not running:
                    return
                try:
                    future = finished.get(timeout=1)
                except queue.Empty:
                    record(None)
                    last_sign_of_life = self._check_workers(last_sign_of_life)
                    continue
                if future.status != "finished":
                    future.result()
                future.release()  # or the block would be written again if its worker left
                waiting -= len(running[future])
                record(running.pop(future))
                last_sign_of_life = time.monotonic()
        finally:
            for future, meaning in running.items():
                if future.status == "finished":
                    record(meaning)
                future.release()

    def compute(self, graph: Mapping[Any, Any], keys: Any, report: Callable[[int], None]) -> Any:
        """On a scheduler that others use too, their tasks count among those that are left."""
        futures, last_sign_of_life = self._send(graph, keys), time.monotonic()
        pause = _SHORTEST_PAUSE
        while not all(one.done() for one in flatten([futures])):
            time.sleep(pause := min(2 * pause, 1))
            last_sign_of_life = self._check_workers(last_sign_of_life)
            if left := self._client.run_on_scheduler(
                lambda dask_scheduler: sum(
                    group.states[state]
                    for group in dask_scheduler.task_groups.values()
                    for state in ("waiting", "queued", "processing", "no-worker")
                )
            ):
                report(left)
        return self._client.gather(futures)

    def _send(self, graph: Mapping[Any, Any], keys: Any) -> Any:
        with warnings.catch_warnings():
            # A table's rows have no path to be read from.
            warnings.filterwarnings("ignore", "Sending large graph")
            return self._client.get(graph, keys, sync=False, retries=_RETRIES)

    def _submit(self, batch: Batch, running: dict[Any, Any], finished: queue.SimpleQueue) -> None:
        key_split.cache_clear()  # or the scheduler keeps the names of the last 100,000 tasks, in 35 MB
        futures = self._send(batch.graph, list(batch.meanings))
        for future, meaning in zip(futures, batch.meanings.values(), strict=True):
            running[future] = meaning
            future.add_done_callback(finished.put)

    def _check_workers(self, last_sign_of_life: float) -> float:
        if self._client.nthreads():
            return time.monotonic()
        if self._jobs:
            self._jobs.require_hope()
        if time.monotonic() - last_sign_of_life > self._wait:
            raise ClusterError(
                f"No worker for {self._wait:g} s. Finished blocks are kept; "
                "raise cluster.wait if the queue is "
                f"just slow.\n{self._jobs.diagnosis() if self._jobs else ''}"
            )
        return last_sign_of_life
