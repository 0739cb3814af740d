"""The climatology on the target, tile by tile."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from gpep_dask.methods.regression.cells import Cells
from gpep_dask.methods.regression.climatology.priors import prior_of
from gpep_dask.methods.regression.climatology.sources import Reader
from gpep_dask.methods.regression.climatology.stored import places_of, station_columns, surface_of
from gpep_dask.methods.regression.settings import Variable
from gpep_dask.numerics.lazy import unbox
from gpep_dask.numerics.seasons import MONTHS

SUFFIXES = ("_climatology", "_climatology_sd", "_climatology_noise_share")
MONTH = xr.Variable("month", np.arange(1, MONTHS + 1), {"long_name": "calendar month"})


def predictor_key(predictor: str) -> str:
    """The field of the monthly means of a predictor that changes in time."""
    return f"predictor_{predictor}_climatology"


def attributes(name: str, variable: Variable, observed: Mapping[Any, Any]) -> dict[str, dict[str, Any]]:
    """Those of a variable's fields, given the observations'."""
    units = {"units": observed["units"]} if "units" in observed else {}
    deviation = (
        {"long_name": f"standard deviation of the logarithm of the normal of {name}", "units": "1"}
        if prior_of(variable).ratio
        else {"long_name": f"standard deviation of the normal of {name}", **units}
    )
    share = {"long_name": "share of that variance that is a gauge's own", "units": "1"}
    described = ({"long_name": f"normal of {name} per step", **units}, deviation, share)
    return {name + suffix: one for suffix, one in zip(SUFFIXES, described, strict=True)}


def climatology_cells(
    tile: xr.Dataset, parameters: xr.DataArray, reader: xr.DataArray, relief: xr.DataArray
) -> xr.Dataset:
    """Every field in one tile."""
    cells, learnt = Cells(tile), unbox(parameters)
    sources: Reader = unbox(reader)
    changing = [key for key, source in sources.predictors.items() if not source.static]
    fields: dict[str, np.ndarray | None] = dict.fromkeys(
        [*(name + suffix for name in sources.variables for suffix in SUFFIXES), *map(predictor_key, changing)]
    )
    if len(cells):
        stations = station_columns(learnt)
        columns = sources.read(cells.columns, unbox(relief), stations)
        fields |= {predictor_key(key): columns[key] for key in changing}
        for name, variable in sources.variables.items():
            normal, variance, share = surface_of(name, variable, learnt).at(
                places_of(name, variable, columns, stations)
            )
            values = (np.exp(normal) if prior_of(variable).ratio else normal, np.sqrt(variance), share)
            fields |= {name + suffix: one for suffix, one in zip(SUFFIXES, values, strict=True)}
    return cells.dataset(fields, MONTH)


def climate_of(name: str, variable: Variable, columns: Mapping[str, np.ndarray]) -> np.ndarray:
    """A variable's fields at some cells, back in the form of `Surface.at`."""
    normal, deviation, share = (columns[name + suffix] for suffix in SUFFIXES)
    return np.array([np.log(normal) if prior_of(variable).ratio else normal, np.square(deviation), share])
