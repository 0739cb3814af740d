"""A correction case as stages of a job."""

import math

from gpep_dask.case.correction.inputs import read_inputs
from gpep_dask.case.correction.schema import CorrectionCase
from gpep_dask.execution.job import Groups, Job, Stage, StoredGroups, Window
from gpep_dask.inputs.digest import digest
from gpep_dask.methods.correction.api import apply_correction
from gpep_dask.methods.correction.tiling import TILE
from gpep_dask.numerics.layout import spatial_chunks

_WORKSPACE_BYTES = 100_000_000


def plan(case: CorrectionCase) -> Job:
    """Read and check the inputs. A month depends on the whole period, so a store cannot be extended."""
    inputs = read_inputs(case)
    fit, model = inputs.fit(), inputs.model
    corrected = apply_correction(fit, model, time=inputs.apply, chunks=inputs.chunks)
    chunks = spatial_chunks(model, TILE, inputs.chunks)
    tiles = math.prod(-(-model.sizes[dim] // size) for dim, size in chunks.items())
    task_bytes = _WORKSPACE_BYTES + 30 * math.prod(chunks.values()) * model.sizes["time"] * len(
        case.variables
    )

    def apply(stored: StoredGroups, _window: Window) -> Groups:
        return {
            "": apply_correction(stored.open_unchunked("fit"), model, time=inputs.apply, chunks=inputs.chunks)
        }

    stages = [
        Stage("train", lambda *_: {"fit": fit}, {}, 12 * tiles, fit.nbytes, task_bytes),
        Stage("apply", apply, {}, tiles, corrected.nbytes, task_bytes),
    ]
    settings = case.model_dump(
        mode="json",
        include={"seed", "variables", "correction"},
        exclude={"correction": {"fit"}},
        exclude_defaults=True,
    )
    settings |= {"method": case.method, "order of variables": list(case.variables)}
    sources = {"model": model, "reference": inputs.reference, "fit": inputs.stored_fit}
    return Job(
        stages,
        settings,
        lambda _: {role: digest(data) for role, data in sources.items() if data is not None},
        inputs.summary,
    )
