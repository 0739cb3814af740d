"""An EnSI-GAP case as stages of a job."""

from collections.abc import Mapping
from functools import partial
from math import ceil, prod

import numpy as np
import xarray as xr

from gpep_dask.case.ensi_gap.inputs import Inputs
from gpep_dask.case.ensi_gap.schema import EnsiGapCase
from gpep_dask.execution.job import Axis, Groups, Job, Stage, StoredGroups, Window
from gpep_dask.inputs.digest import digest
from gpep_dask.methods.ensi_gap.problem import Problem
from gpep_dask.methods.ensi_gap.products import field_names

_WORKSPACE_BYTES = 100_000_000


def plan(case: EnsiGapCase) -> Job:
    """Read and check the inputs."""
    inputs = Inputs.read(case)
    problem = inputs.problem()
    summary = inputs.survey(problem)
    wanted = {
        "method": True,
        "seed": True,
        "variables": True,
        "ensi_gap": True,
        "ensemble": {"length", "lag1"},
    }
    settings = case.model_dump(mode="json", by_alias=True, include=wanted)  # type: ignore[arg-type]
    return Job(_stages(case, problem), settings, partial(_fingerprint, inputs, problem), summary)


def _fingerprint(inputs: Inputs, problem: Problem, lengths: Mapping[str, int]) -> dict[str, str]:
    def analysed(data: xr.Dataset) -> xr.Dataset:
        if problem.times is None or "time" not in data.dims:
            return data
        return data.isel(time=data.indexes["time"].isin(problem.times[: lengths.get("time")]))

    # `digest` leaves scalars out, and a source's error factor may be one.
    reports = {
        f"{one.key} ({one.name})": digest(analysed(one.data).expand_dims("source")) for one in inputs.reports
    }
    target = digest(xr.Dataset(coords=problem.coords))
    return {"background": digest(analysed(inputs.background)), "target": target, **reports}


def _stages(case: EnsiGapCase, problem: Problem) -> list[Stage]:
    steps = 1 if problem.times is None else problem.times.size
    block, values = min(steps, problem.steps_per_block), steps * prod(problem.sizes.values())
    tiles = prod(ceil(problem.sizes[dim] / size) for dim, size in problem.tiles.items())
    axes = {}
    if problem.times is not None:
        axes["time"] = Axis(xr.DataArray(problem.times, dims="time", name="time"), problem.steps_per_block)
    analysis = Stage(
        "analysis",
        partial(_analysis, problem),
        axes,
        tiles,
        stored_bytes=4
        * values
        * sum(len(field_names(one, case.ensi_gap)) for one in case.variables.values()),
        task_bytes=_WORKSPACE_BYTES + 8 * block * problem.values_per_step,
    )
    if not case.ensemble.members:
        return [analysis]
    numbers = xr.DataArray(np.arange(1, case.ensemble.members + 1), dims="member", name="member")
    members = Stage(
        "members",
        partial(_members, case, problem, numbers),
        {"member": Axis(numbers, problem.members_per_block), **axes},
        tiles,
        stored_bytes=4 * values * numbers.size * len(case.variables),
        task_bytes=_WORKSPACE_BYTES + 80 * block * problem.members_per_block * prod(problem.tiles.values()),
    )
    return [analysis, members]


def _analysis(problem: Problem, stored: StoredGroups, window: Window) -> Groups:
    fields = problem.analysis(window.get("time", slice(None)))
    return {"": fields[problem.products], "diagnostics": fields.drop_vars(problem.products)}


def _members(
    case: EnsiGapCase, problem: Problem, numbers: xr.DataArray, stored: StoredGroups, window: Window
) -> Groups:
    analysis = stored.open("")[problem.products].isel(window, missing_dims="ignore")
    return {
        "": problem.members(
            analysis, numbers.values[window.get("member", slice(None))], case.ensemble, case.seed
        )
    }
