"""A case's `[basins]` and `[statistics]`, checked against its product."""

from collections.abc import Mapping
from dataclasses import replace

from gpep_dask.case.reductions.product import Product
from gpep_dask.case.reductions.statistics_stages import StatisticsStages, in_basins, on_target
from gpep_dask.case.schema import Case
from gpep_dask.errors import InputError
from gpep_dask.execution.job import Axis, Job, Stage


class Reductions:
    """Making it reads the basins."""

    def __init__(self, case: Case, product: Product, axes: Mapping[str, Axis]) -> None:
        _check(case, product)
        self._case, self._product = case, product
        self.basins = None
        if case.basins is not None:
            from gpep_dask.case.reductions.basin_stages import BasinStages  # slow to import

            self.basins = BasinStages(case.basins, product)
        self._statistics = None
        if case.statistics is not None:
            self._statistics = StatisticsStages(case.statistics, product, axes, case.chunks)

    @property
    def summary(self) -> list[str]:
        """What was understood, for `check`."""
        return [one.summary for one in (self.basins, self._statistics) if one is not None]

    @property
    def need_every_cell(self) -> bool:
        """Whether there are statistics on the target."""
        return self._case.statistics is not None and self._case.statistics.grid

    def stages(self, axes: Mapping[str, Axis], tiles: int, task_bytes: int) -> list[Stage]:
        """Given the product's blocks and tiles, and the memory that one of its blocks takes."""
        stages, places = [], [on_target(self._product)] if self.need_every_cell else []
        if self.basins is not None:
            stages = self.basins.stages(axes, tiles, task_bytes)
            places.append(in_basins(self.basins.count, self.basins.settings))
        if self._statistics is not None:
            stages += [stage for place in places for stage in self._statistics.stages(place)]
        return stages


def with_reductions(case: Case, job: Job, product: Product) -> Job:
    """A method's job, followed by the stages that reduce its stored product."""
    axes = {dim: axis for stage in job.stages for dim, axis in stage.axes.items()}
    reductions = Reductions(case, product, axes)
    largest = max(job.stages[-2:], key=lambda stage: stage.task_bytes)
    stages = reductions.stages(axes, largest.tiles, largest.task_bytes)
    return replace(job, stages=[*job.stages, *stages], summary=[*job.summary, *reductions.summary])


def _check(case: Case, product: Product) -> None:
    names = [*product.fields, *product.ensembles]
    if taken := [name for name in names if name in ("basins", "statistics", "outlines", "target", "basin")]:
        raise InputError(f"A variable is named {taken[0]!r}, as a part of the store is. Rename it.")
    if case.basins is not None and not names:
        raise InputError("[basins] has nothing to average: the case has no variable, or draws no member.")
    if case.statistics is not None and not product.ensembles:
        raise InputError(
            f"[statistics] are taken over members, and this {case.method} case has none. "
            "Draw some (ensemble.members, or fusion.draws), or leave the table out."
        )
    if case.statistics is not None and not case.statistics.grid and case.basins is None:
        raise InputError(
            "statistics.grid = false leaves only those of the basins. Add [basins], or remove it."
        )
