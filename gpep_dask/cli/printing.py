"""Plans, scores and status as lines of text."""

import math
from typing import TYPE_CHECKING

import xarray as xr
from dask.utils import format_bytes, parse_bytes

from gpep_dask.case.schema import Case
from gpep_dask.errors import examples
from gpep_dask.execution.job import Job
from gpep_dask.locations import redacted
from gpep_dask.outputs.store.claim import holder
from gpep_dask.outputs.store.folder import Folder

if TYPE_CHECKING:  # it imports zarr, which `check` does without
    from gpep_dask.outputs.store.status import Status


def plan_lines(case: Case, job: Job) -> list[str]:
    """What was understood, what will be computed, and the job script if there is one."""
    lines = [
        f"method: {case.method}",
        *job.summary,
        "",
        f"{'stage':<16}{'blocks':>12}{'memory per task':>18}{'uncompressed':>15}",
    ]
    for stage in job.stages:
        blocks = stage.tiles * math.prod(-(-axis.labels.size // axis.block) for axis in stage.axes.values())
        lines.append(
            f"{stage.name:<16}{blocks:>12,}{format_bytes(stage.task_bytes):>18}{format_bytes(stage.stored_bytes):>15}"
        )
    lines.append(
        f"output: {redacted(case.output)}, {format_bytes(sum(stage.stored_bytes for stage in job.stages))} "
        "before compression"
    )
    cluster = case.cluster.resolved()
    if cluster.system:
        from gpep_dask.execution.scripts import job_count, job_script

        if max(stage.task_bytes for stage in job.stages) > 0.6 * parse_bytes(cluster.memory):
            lines.append(
                f"A task may not fit in {cluster.memory}: raise cluster.memory or set smaller chunks."
            )
        lines += ["", f"{job_count(cluster)} job(s) of:", job_script(cluster)]
    return lines


def score_lines(validation: xr.Dataset) -> list[str]:
    """The scores, and the medians over stations of the metrics, a column per variable and source."""
    tables = [validation["scores"]]
    if "station_scores" in validation:
        by_station = validation["station_scores"].to_series().dropna()
        medians = by_station.groupby(["variable", "source", "metric"], sort=False).median()
        tables.append(medians.rename_axis(index={"metric": "station median"}))
    units = validation["units"].to_series() if "units" in validation.coords else {}
    lines, titles = [], {name: f"{name} ({unit})" for name, unit in units.items() if unit}
    for table in tables:
        series = (
            table.transpose("variable", "source", ...).to_series()
            if isinstance(table, xr.DataArray)
            else table
        ).dropna()
        frame = series.unstack([0, 1], sort=False).dropna(axis=1, how="all")
        lines += [frame.rename(columns=titles, level=0).to_string(na_rep="", float_format=_significant), ""]
    return lines


def _significant(value: float) -> str:
    """Four digits or more, however small the units make a score."""
    return f"{value:.0f}" if abs(value) >= 1000 else f"{value:.4g}"


def status_lines(folder: Folder, status: "Status") -> list[str]:
    """Each stage's blocks, and the verdict."""
    lines = [f"{dim}: {span}" for dim, span in status.spans.items()]
    lines += [
        f"{name}: " + ("not begun" if counts is None else f"{counts[0]}/{counts[1]} blocks")
        for name, counts in status.stages.items()
    ]
    if status.lost:
        lines.append(f"lost or damaged: {examples(status.lost, 10)}")
    if not status.verified:
        lines.append("These are the store's records: its objects are too many to list, or on a web server.")
    writer = holder(folder)
    remedy = (
        f"process {writer['pid']} on {writer['host']} is writing it"
        if writer
        else "run its case again to resume"
    )
    return [*lines, f"{folder.label} is " + ("complete" if status.complete else f"incomplete: {remedy}")]
