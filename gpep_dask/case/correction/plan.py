"""A correction case as stages of a job."""

import math
from dataclasses import replace
from functools import partial

import xarray as xr

from gpep_dask.case.blocks import WORKSPACE_BYTES
from gpep_dask.case.correction.inputs import Inputs, read_inputs
from gpep_dask.case.correction.schema import CorrectionCase
from gpep_dask.execution.job import Groups, Job, Stage, StoredGroups, Window
from gpep_dask.inputs.digest import digest
from gpep_dask.methods.correction.api import fitting_model
from gpep_dask.methods.correction.notices import DIAGNOSTICS, warn_of
from gpep_dask.methods.correction.problem import corrected, trained_on
from gpep_dask.methods.correction.tiling import tile_lengths
from gpep_dask.numerics.cells import positions
from gpep_dask.numerics.layout import count_blocks
from gpep_dask.numerics.overlap import same_cells

_BYTES_PER_VALUE = 30  # of a tile's record, with its copies in double precision


def plan(case: CorrectionCase) -> Job:
    """Read and check the inputs. A month depends on the whole period, so a store cannot be extended."""
    inputs = read_inputs(case)
    stages = _stages(inputs)
    settings = case.model_dump(
        mode="json",
        include={"seed", "variables", "correction"},
        exclude={"correction": {"fit"}},
        exclude_defaults=True,
    )
    settings |= {"method": case.method, "order of variables": list(case.variables), **case.revision}
    sources = {"model": inputs.model, "reference": inputs.reference, "fit": inputs.stored_fit}
    return Job(
        stages,
        settings,
        lambda _: {role: digest(data) for role, data in sources.items() if data is not None},
        inputs.summary,
    )


def _stages(inputs: Inputs) -> list[Stage]:
    case, fit, model = inputs.case, inputs.fit(), inputs.model
    lengths, members = tile_lengths(model, inputs.chunks), model.sizes.get("member", 1)
    tiles = count_blocks(model.sizes, lengths)
    record_bytes = _BYTES_PER_VALUE * math.prod(lengths.values()) * model.sizes["time"] * len(case.variables)
    is_spcde = trained_on(fit)[1].settings.name == "spcde"
    # A reference on another grid is averaged by whole steps, which every tile would do again.
    trains_apart = inputs.reference is None or same_cells(inputs.reference, model)
    by_month = is_spcde and trains_apart
    train = Stage(
        "train",
        # Only SPCDE's months are large. With all tiles at once, the records would wait for their last one.
        lambda *_: {"fit": fit.chunk(month=1 if by_month else -1)},
        tiles=tiles,
        stored_bytes=fit.nbytes,
        task_bytes=WORKSPACE_BYTES + members * record_bytes,
        apart_along=list(lengths) if trains_apart else (),
        together_along=["month", *lengths] if by_month else (),
    )
    apply = Stage(
        "apply",
        partial(_apply, inputs),
        tiles=members * tiles,
        stored_bytes=fitting_model(fit, model)[list(case.variables)].sel(time=inputs.apply).nbytes,
        task_bytes=WORKSPACE_BYTES + record_bytes,
        apart_along=["member", *lengths],
    )
    return [train, apply] if case.first_release else [train, apply, Stage("review", partial(_review, case))]


def _apply(inputs: Inputs, stored: StoredGroups, _window: Window) -> Groups:
    fit, names, early = stored.open_unchunked("fit"), list(inputs.case.variables), inputs.case.first_release
    recipe = replace(trained_on(fit)[1], early_store=early)
    result = corrected(
        fit, fitting_model(fit, inputs.model), recipe, inputs.apply, inputs.chunks, diagnostics=True
    )
    return {"": result[names]} | ({} if early else {"diagnostics": result.drop_vars([*names, "time"])})


def _review(case: CorrectionCase, stored: StoredGroups, _window: Window) -> Groups:
    """Warn of what the diagnostics show, and store their totals."""
    diagnostics, totals = stored.open_unchunked("diagnostics"), {}
    for name in case.variables:
        maps = {key: diagnostics[f"{name}_{key}"].load() for key in DIAGNOSTICS}
        if "member" in diagnostics.dims:
            maps = {"bounded": maps["bounded"].sum("member"), "small_samples": maps["small_samples"][0]}
        warn_of(name, {key: one.values for key, one in maps.items()}, *positions(diagnostics))
        for key, meaning in DIAGNOSTICS.items():
            attrs = {"long_name": f"{name}: {meaning}, in all cells", "units": "1"}
            totals[f"{name}_{key}_total"] = xr.Variable((), maps[key].values.sum(), attrs)
    return {"diagnostics": xr.Dataset(totals)}
