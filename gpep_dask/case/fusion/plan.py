"""A fusion case as stages of a job: the model, each segment of the chains, and the fields."""

import math
from collections.abc import Mapping
from functools import partial
from typing import Any

import dask
import numpy as np
import xarray as xr
from threadpoolctl import threadpool_limits

from gpep_dask.case.fusion.inputs import read_problems
from gpep_dask.case.fusion.schema import FusionCase
from gpep_dask.errors import warn
from gpep_dask.execution.job import Groups, Job, Stage, StoredGroups, Window
from gpep_dask.inputs.digest import digest
from gpep_dask.methods.fusion.model import Arrays, build_model
from gpep_dask.methods.fusion.problem import MONTHS_PER_BLOCK, TILE, Problem
from gpep_dask.methods.fusion.sampler import run_segment, segment_shapes
from gpep_dask.numerics.layout import spatial_dims
from gpep_dask.numerics.lazy import in_one_task

_CONVERGED_RHAT = 1.05
_WORKSPACE_BYTES = 100_000_000


def plan(case: FusionCase) -> Job:
    """Read and check the inputs."""
    problems, summary = read_problems(case)
    settings = case.model_dump(mode="json", include={"seed", "variables", "fusion"}, exclude_defaults=True)
    settings |= {"method": case.method, "products": list(case.products)}
    digests = {
        f"{key} {one.name}": digest(product) for one in problems for key, product in one.products.items()
    }
    digests["target"] = digest(problems[0].target)
    stages = [stage for problem in problems for stage in _stages(case, problem)]
    return Job(stages, settings, lambda _: digests, summary, partial(_report_convergence, problems))


def _stages(case: FusionCase, problem: Problem) -> list[Stage]:
    settings, name, months = problem.settings, problem.name, problem.times.size
    values = sum(product["values"].size for product in problem.products.values())
    matrices = 2 * problem.shared["elev"].size * values // months
    dims = spatial_dims(problem.target)
    chunks = dict.fromkeys(dims, case.chunks.space or 0) | {"time": case.chunks.time or MONTHS_PER_BLOCK}
    cells = math.prod(problem.target.sizes[dim] for dim in dims)
    tiles = math.prod(-(-problem.target.sizes[dim] // (case.chunks.space or TILE)) for dim in dims) * -(
        -months // chunks["time"]
    )
    task_bytes = _WORKSPACE_BYTES + 2 * matrices + 60 * values
    return [
        Stage(f"{name} model", partial(_model, problem), stored_bytes=matrices, task_bytes=task_bytes),
        *(
            Stage(
                f"{name} segment {segment + 1}",
                partial(_segment, problem, case.seed, segment),
                {},
                settings.chains,
                16 * values * settings.chains,
                task_bytes,
            )
            for segment in range(settings.segments)
        ),
        Stage(
            f"{name} fields",
            partial(_fields, problem, chunks),
            {},
            tiles,
            4 * cells * months * (2 + settings.draws),
            task_bytes,
        ),
    ]


def _as_dataset(arrays: Mapping[str, np.ndarray]) -> xr.Dataset:
    return xr.Dataset(
        {
            key: xr.Variable([f"{key}_axis{i}" for i in range(one.ndim)], one, encoding={"dtype": one.dtype})
            for key, one in arrays.items()
        }
    )


def _as_arrays(data: xr.Dataset) -> Arrays:
    return {str(key): np.ascontiguousarray(array.values) for key, array in data.data_vars.items()}


def _delayed(data: xr.Dataset) -> Any:
    """Stored arrays, read by the task that needs them."""
    return dask.delayed(_as_arrays, pure=True)(data)


def _group(problem: Problem, part: int | str) -> str:
    return f"sampler/{problem.name}/{part if isinstance(part, str) else f'segment_{part + 1}'}"


def _model(problem: Problem, _stored: StoredGroups, _window: Window) -> Groups:
    # The size of each basis is known only once it is computed, and the later stages' shapes follow from it.
    shared, products = dask.compute(problem.shared, dict(problem.products), scheduler="synchronous")
    with threadpool_limits(1):
        return {_group(problem, "model"): _as_dataset(build_model(shared, products, problem.settings))}


def _segment(problem: Problem, seed: int, segment: int, stored: StoredGroups, _window: Window) -> Groups:
    model, settings = stored.open_unchunked(_group(problem, "model")), problem.settings
    shapes = segment_shapes(dict(model.data_vars), settings)  # type: ignore[arg-type]
    template = _as_dataset({key: np.broadcast_to(dtype(0), shape) for key, (shape, dtype) in shapes.items()})
    chains = []
    for chain in range(settings.chains):
        previous = (
            _delayed(stored.open_unchunked(_group(problem, segment - 1)).isel(chain=chain))
            if segment
            else None
        )
        chains.append(
            in_one_task(run_segment, template, _delayed(model), previous, settings, (seed, chain, segment))
        )
    return {_group(problem, segment): xr.concat(chains, "chain")}


def _fields(problem: Problem, chunks: Mapping[str, int], stored: StoredGroups, _window: Window) -> Groups:
    segments = [
        stored.open_unchunked(_group(problem, segment)) for segment in range(problem.settings.segments)
    ]
    needed = [key for key in segments[0].data_vars if str(key).startswith(("draws", "moments"))]
    chains = [
        [_delayed(one[needed].isel(chain=chain)) for one in segments]
        for chain in range(problem.settings.chains)
    ]
    return problem.results(_delayed(stored.open_unchunked(_group(problem, "model"))), chains, chunks)


def _report_convergence(problems: list[Problem], stored: StoredGroups) -> list[str]:
    diagnostics = stored.open_unchunked("diagnostics")
    for problem in problems:
        if (rhat := float(diagnostics[f"{problem.name}_rhat_p99"])) > _CONVERGED_RHAT:
            warn(
                f"The chains of {problem.name} have not converged: "
                f"R-hat is {rhat:.3f} at its 99th percentile. Raise fusion.sweeps."
            )
    return []
