"""Computations that give their results back, as `validate` needs, on a run's executor and with progress."""

from dataclasses import dataclass
from typing import Any

from gpep_dask.execution.executors import Executor
from gpep_dask.execution.progress import Progress

_FEWEST_TASKS_SHOWN = 100


@dataclass(frozen=True)
class Scheduler:
    """A value for dask's `scheduler` setting."""

    executor: Executor
    progress: Progress
    name: str

    def __call__(self, expression: Any, keys: Any, **_: Any) -> Any:
        graph = expression.__dask_graph__() if hasattr(expression, "__dask_graph__") else expression
        shown, done = self.progress if len(graph) >= _FEWEST_TASKS_SHOWN else Progress(), 0
        with shown.stage(self.name, 0, len(graph), "tasks") as advance:

            def report(left: int) -> None:
                nonlocal done
                while done < len(graph) - left:
                    done += 1
                    advance()

            results = self.executor.compute(graph, keys, report)
            report(0)
            return results

    def __reduce__(self) -> tuple[Any, ...]:
        """Workers that start meanwhile inherit dask's settings, and must compute by themselves."""
        return str, ("synchronous",)
