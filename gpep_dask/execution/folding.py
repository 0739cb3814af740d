"""One dask task per block: fewer for the scheduler, and no block travels between workers."""

from collections.abc import Collection, Mapping
from typing import Any

from dask import core
from dask.highlevelgraph import HighLevelGraph
from dask.task_spec import DataNode, Task, TaskRef


def folded(graph: HighLevelGraph, outputs: Collection[Any]) -> HighLevelGraph:
    """The same computation, with every task that serves only one of `outputs` inside that output's task."""
    tasks = dict(graph)
    needs, users = core.get_deps(tasks)
    owner = {key: key for key in outputs}
    parts = {key: {key: tasks[key]} for key in outputs}
    for key in reversed(core.toposort(tasks, needs)):
        served = {owner.get(user) for user in users[key]}
        if len(served) == 1 and None not in served:
            owner[key] = served.pop()
            parts[owner[key]][key] = tasks[key]
    result = {key: task for key, task in tasks.items() if key not in owner}
    for key, part in parts.items():
        shared = list({need for inner in part for need in needs[inner]} - part.keys())
        result[key] = Task(key, _compute, DataNode(None, (part, key, shared)), *map(TaskRef, shared))
    return HighLevelGraph.from_collections(next(iter(outputs))[0], result)


def _compute(work: tuple[Mapping[Any, Any], Any, list[Any]], *values: Any) -> Any:
    part, output, shared = work
    known = {key: DataNode(key, value) for key, value in zip(shared, values, strict=True)}
    return core.get({**part, **known}, [output])[0]
