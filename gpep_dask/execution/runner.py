"""Writes a job's stages to a store, block by block, skipping what is already there."""

import itertools
import uuid
from collections import defaultdict
from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from dask.highlevelgraph import HighLevelGraph
from dask.task_spec import DataNode, Task, TaskRef

from gpep_dask.execution.executors import Batch, Executor
from gpep_dask.execution.folding import folded
from gpep_dask.execution.job import Groups, Job, Stage, Window
from gpep_dask.execution.progress import Progress
from gpep_dask.outputs.store.blocks import Target, write_block
from gpep_dask.outputs.store.ledger import Blocks
from gpep_dask.outputs.store.writer import Writer

Block = tuple[Blocks, tuple[int, ...]]

BLOCKS_PER_TILE = 64  # in a window, so that what a tile prepares once is used often
FEWEST_FOLDED = 16
_LARGEST_WINDOW = 40_000
_MOST_JOINED = 20  # blocks in one task, which are all written again if it is cut short
_TASKS_PER_THREAD = 4  # at least, or the last would leave workers idle


def run_stages(job: Job, writer: Writer, executor: Executor, progress: Progress) -> None:
    """Finish every stage, in order."""
    for stage in job.stages:
        if not writer.finished(stage):
            _StageRun(stage, writer, executor).run(progress)
    writer.finish()


@dataclass
class _StageRun:
    stage: Stage
    writer: Writer
    executor: Executor

    def run(self, progress: Progress) -> None:
        stage, writer = self.stage, self.writer
        first = None
        if stage.name not in writer.ledger or writer.ledger[stage.name].lost:
            first = stage.build(
                writer.folder, next(self._windows({dim: axis.block for dim, axis in stage.axes.items()}))
            )
            (writer.restore if stage.name in writer.ledger else writer.lay_out)(stage, first)
        with progress.stage(stage.name, *writer.ledger[stage.name].counts) as advance:

            def record(finished: list[Block] | None) -> None:
                for blocks, index in finished or ():
                    blocks.done[index] = True
                    advance()
                writer.save(unless_recent=True)

            try:
                self.executor.run(self._batches(first), record)
            finally:
                writer.save()

    def _windows(self, blocks: dict[str, int]) -> Iterator[Window]:
        """Pieces of a batch or more each, as long as may be along the first axis."""
        tiles, pieces = self.stage.tiles, []
        room = max(self.executor.batch_size // tiles, min(BLOCKS_PER_TILE, _LARGEST_WINDOW // tiles), 1)
        for dim, axis in self.stage.axes.items():
            size = axis.labels.size
            count = min(room, -(-size // blocks[dim]))
            room, length = max(room // count, 1), count * blocks[dim]
            pieces.append([slice(start, min(start + length, size)) for start in range(0, size, length)])
        for piece in itertools.product(*pieces[::-1]):
            yield dict(zip(self.stage.axes, piece[::-1], strict=True))

    def _batches(self, first: Groups | None) -> Iterator[Batch]:
        record = self.writer.ledger[self.stage.name]
        for window in self._windows(record.axes):
            waiting = [(blocks, _unfinished(blocks, window)) for blocks in record.blocks]
            if any(indices for _, indices in waiting):
                groups = first or self.stage.build(self.writer.folder, window)
                yield from self._split(groups, window, [pair for pair in waiting if pair[1]])
            first = None

    def _split(
        self, groups: Groups, window: Window, waiting: list[tuple[Blocks, list[tuple[int, ...]]]]
    ) -> Iterator[Batch]:
        name = f"compute and write {self.stage.name}".replace(" ", "_") + f"-{uuid.uuid4().hex}"
        tasks: dict[Any, Task] = {}
        meanings, sources, places = {}, [], {}
        keep_bits = dict.fromkeys(groups.get("", ()), self.writer.storage.keep_bits)
        for number, (blocks, indices) in enumerate(waiting):
            arrays = [_in_blocks(groups, path, blocks) for path in blocks.paths]
            sources += arrays
            targets = [Target.at(self.writer.root, path, keep_bits.get(path)) for path in blocks.paths]
            origin = [
                window[dim].start // n if dim in window else 0
                for dim, n in zip(blocks.dims, blocks.block, strict=True)
            ]
            for index in indices:
                key, local = (
                    (name, number, *index),
                    [i - start for i, start in zip(index, origin, strict=True)],
                )
                inputs = [TaskRef((array.name, *local)) for array in arrays]
                tasks[key] = Task(
                    key, write_block, DataNode(None, targets), DataNode(None, blocks.region(index)), *inputs
                )
                meanings[key], places[key] = (blocks, index), index[::-1]
        # Last dimension first: the blocks of one tile, which share most inputs, go in one batch.
        keys = sorted(tasks, key=places.__getitem__)
        outputs = {}
        together = self._together(keys, meanings)
        for group in together or self._joined(keys, meanings):
            key = group[0]
            if len(group) > 1:
                key = (name, "joined", *key[1:])
                tasks[key] = Task(key, _all_written, *map(TaskRef, group))
            outputs[key] = [meanings[one] for one in group]
        graph = HighLevelGraph.from_collections(name, tasks, sources)
        for chosen in self._few_tiles(outputs) if self.stage.apart_along else self._even_parts(outputs):
            needed = graph.cull(set(chosen))
            # With few blocks, the work inside each is what keeps the workers busy.
            if self.stage.axes and len(keys) >= FEWEST_FOLDED:
                needed = folded(needed, chosen)
            elif together and (joined := [key for key in chosen if len(outputs[key]) > 1]):
                needed = folded(needed, joined)
            yield Batch(needed, {key: outputs[key] for key in chosen}, bool(self.stage.apart_along))

    def _even_parts(self, outputs: Mapping[Any, list[Block]]) -> Iterator[list[Any]]:
        """The tasks of each batch, which has `batch_size` blocks or more."""
        ends, count = list(outputs), sum(map(len, outputs.values()))
        for part in np.array_split(
            np.arange(len(ends)), np.clip(count // self.executor.batch_size, 1, len(ends))
        ):
            yield [ends[i] for i in part]

    def _few_tiles(self, outputs: Mapping[Any, list[Block]]) -> Iterator[list[Any]]:
        """The tasks of each batch, which has a whole tile for each thread that there is by then."""
        by_tile = defaultdict(list)
        for key, (block, *_) in outputs.items():
            by_tile[_place(block, self.stage.apart_along)].append(key)
        tiles = iter(by_tile.values())
        while few := list(itertools.islice(tiles, self.executor.threads)):
            yield list(itertools.chain(*few))

    def _together(self, keys: list[Any], meanings: Mapping[Any, Block]) -> list[list[Any]]:
        """The blocks of each task, if the stage has them `together_along` some dimensions."""
        by_place = defaultdict(list)
        for key in keys if self.stage.together_along else ():
            place = _place(meanings[key], self.stage.together_along)
            by_place[key if None in place else place].append(key)
        return list(by_place.values())

    def _joined(self, keys: list[Any], meanings: Mapping[Any, Block]) -> list[list[Any]]:
        """The blocks of each task."""

        def inputs(key: Any) -> Any:
            blocks, index = meanings[key]
            return (id(blocks), index[1:]) if blocks.dims[:1] == [self.stage.shared_along] else key

        runs = [list(run) for _, run in itertools.groupby(keys, inputs)]
        in_flight = min(len(keys), self.executor.batch_size)
        most = int(np.clip(in_flight // (_TASKS_PER_THREAD * self.executor.threads), 1, _MOST_JOINED))
        return [run[first : first + most] for run in runs for first in range(0, len(run), most)]


def _place(block: Block, dims: Collection[str]) -> tuple[int | None, ...]:
    """A block's number along each of `dims`; None along one that it lacks."""
    blocks, index = block
    return tuple(map(dict(zip(blocks.dims, index, strict=True)).get, dims))


def _all_written(*_: None) -> None:
    """Stands for some blocks."""


def _unfinished(blocks: Blocks, window: Window) -> list[tuple[int, ...]]:
    """The blocks that `window` must write. What lacks one of its axes belongs to the first window."""
    if any(part.start and dim not in blocks.dims for dim, part in window.items()):
        return []
    parts = [
        slice(window[dim].start // n, -(-window[dim].stop // n)) if dim in window else slice(0, None)
        for dim, n in zip(blocks.dims, blocks.block, strict=True)
    ]
    found = np.argwhere(~blocks.done[tuple(parts)]) + np.array([part.start for part in parts], int)
    return [tuple(index) for index in found.tolist()]


def _in_blocks(groups: Groups, path: str, blocks: Blocks) -> Any:
    """A variable in the store's blocks, which win over the case's if those have changed."""
    group, _, name = path.rpartition("/")
    variable = groups[group].variables[name].to_base_variable().transpose(*blocks.dims)
    return variable.chunk(dict(zip(blocks.dims, blocks.block, strict=True))).data
