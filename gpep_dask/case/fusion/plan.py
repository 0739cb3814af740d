"""A fusion case as stages of a job: the model, each segment of the chains, and the fields."""

import math
from collections.abc import Mapping
from functools import partial

import xarray as xr

from gpep_dask.case.fusion.checkpoints import padded, padded_template, read_later, template_of, unpadded
from gpep_dask.case.fusion.inputs import read_problems
from gpep_dask.case.fusion.schema import FusionCase
from gpep_dask.errors import warn
from gpep_dask.execution.job import Groups, Job, Stage, StoredGroups, Window
from gpep_dask.inputs.digest import digest
from gpep_dask.methods.fusion.api import lazy_model
from gpep_dask.methods.fusion.model import largest_shapes
from gpep_dask.methods.fusion.problem import Problem
from gpep_dask.methods.fusion.results import MONTHS_PER_BLOCK, TILE, results
from gpep_dask.methods.fusion.sampler import run_segment, segment_shapes
from gpep_dask.numerics.layout import spatial_dims
from gpep_dask.numerics.lazy import in_one_task

_CONVERGED_RHAT = 1.05
_WORKSPACE_BYTES = 100_000_000


def plan(case: FusionCase) -> Job:
    """Read and check the inputs."""
    problems, samples, summary = read_problems(case)
    settings = case.model_dump(mode="json", include={"seed", "variables", "fusion"}, exclude_defaults=True)
    settings |= {"method": case.method, "products": list(case.products), **case.revision}
    digests = {key: digest(sample) for key, sample in samples.items()}
    digests["target"] = digest(problems[0].target)
    stages = [stage for problem in problems for stage in _stages(case, problem)]
    return Job(stages, settings, lambda _: digests, summary, partial(_report_convergence, problems))


def _stages(case: FusionCase, problem: Problem) -> list[Stage]:
    settings, name, months = problem.settings, problem.name, problem.times.size
    values = sum(product["values"].size for product in problem.modelled.values())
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
            partial(_fields, problem, case.seed, chunks),
            {},
            tiles,
            4 * cells * months * (2 + (problem.gauges is not None) + settings.draws),
            task_bytes,
        ),
    ]


def _group(problem: Problem, part: int | str) -> str:
    return f"sampler/{problem.name}/{part if isinstance(part, str) else f'segment_{part + 1}'}"


def _model(problem: Problem, _stored: StoredGroups, _window: Window) -> Groups:
    largest = largest_shapes(problem.shared, problem.modelled, problem.settings)
    return {
        _group(problem, "model"): in_one_task(padded, padded_template(largest), lazy_model(problem), largest)
    }


def _stored_model(problem: Problem, stored: StoredGroups) -> xr.Dataset:
    return unpadded(stored.open_unchunked(_group(problem, "model")))


def _segment(problem: Problem, seed: int, segment: int, stored: StoredGroups, _window: Window) -> Groups:
    model, settings = _stored_model(problem, stored), problem.settings
    shapes = segment_shapes(dict(model.data_vars), settings)  # type: ignore[arg-type]
    template = template_of(shapes)
    chains = []
    for chain in range(settings.chains):
        previous = (
            read_later(stored.open_unchunked(_group(problem, segment - 1)).isel(chain=chain))
            if segment
            else None
        )
        chains.append(
            in_one_task(run_segment, template, read_later(model), previous, settings, (seed, chain, segment))
        )
    return {_group(problem, segment): xr.concat(chains, "chain")}


def _fields(
    problem: Problem, seed: int, chunks: Mapping[str, int], stored: StoredGroups, _window: Window
) -> Groups:
    segments = [
        stored.open_unchunked(_group(problem, segment)) for segment in range(problem.settings.segments)
    ]
    needed = [key for key in segments[0].data_vars if str(key).startswith(("draws", "moments"))]
    chains = [
        [read_later(one[needed].isel(chain=chain)) for one in segments]
        for chain in range(problem.settings.chains)
    ]
    return results(problem, read_later(_stored_model(problem, stored)), chains, seed, chunks)


def _report_convergence(problems: list[Problem], stored: StoredGroups) -> list[str]:
    diagnostics = stored.open_unchunked("diagnostics")
    for problem in problems:
        if (rhat := float(diagnostics[f"{problem.name}_rhat_p99"])) > _CONVERGED_RHAT:
            warn(
                f"The chains of {problem.name} have not converged: "
                f"R-hat is {rhat:.3f} at its 99th percentile. Raise fusion.sweeps."
            )
    return []
