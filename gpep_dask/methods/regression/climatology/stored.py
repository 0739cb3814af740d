"""How a climatology lies among a fit's parameters.

Those on `NORMAL_STATION` cover the network and then the further stations that inform only the climatology.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np

from gpep_dask.methods.regression.climatology.priors import prior_of
from gpep_dask.methods.regression.climatology.surface import Places, Surface
from gpep_dask.methods.regression.settings import Variable
from gpep_dask.methods.regression.sites import Sites
from gpep_dask.numerics.regions import Regions
from gpep_dask.numerics.seasons import MONTHS

NORMAL_STATION = "normal_station"
RELIEF = "relief_features"
"""Among the columns of some places, with `given_key` and each predictor's name."""
REGIONS = "kriging_regions"

_DRIEST_GIVEN = 0.01  # of the mean at the stations: added to given amounts, which may be zero


def given_key(name: str) -> str:
    """The column of a variable's given normals."""
    return f"{name}_given_normals"


def learnt_key(name: str, key: str) -> str:
    """The name of one of a variable's arrays."""
    return f"{name}_climatology_{key}"


def station_columns(parameters: Mapping[Any, Any]) -> dict[str, np.ndarray]:
    """What is known of the stations' places."""
    prefix = f"{NORMAL_STATION}_"
    return {
        key.removeprefix(prefix): np.asarray(parameters[key]) for key in parameters if key.startswith(prefix)
    }


def station_rows(parameters: Mapping[Any, Any], numbers: np.ndarray) -> np.ndarray:
    """Where the network's stations with these numbers lie along `NORMAL_STATION`."""
    return np.searchsorted(np.asarray(parameters[f"{NORMAL_STATION}_number"]), numbers)


def places_of(
    name: str, variable: Variable, columns: Mapping[str, np.ndarray], stations: Mapping[str, np.ndarray]
) -> Places:
    """A variable's view of `columns`, in which predictors that change in time have a value per month.

    `stations` are the `station_columns`.
    """
    predictors = {key: columns[key] for key in variable.predictors or ()}
    sites = Sites.of(columns["lat"], columns["lon"], predictors, MONTHS)
    no_relief = np.zeros((len(sites), 0))
    relief = columns.get(RELIEF, no_relief) if "elev" in predictors else no_relief
    given = columns.get(given_key(name))
    if given is not None and prior_of(variable).ratio:
        usual = np.ma.masked_invalid(stations[given_key(name)]).mean()
        given = np.log(np.maximum(given, 0) + _DRIEST_GIVEN * float(np.ma.filled(usual, 1)) + 1e-30)
    return Places(sites, relief, given)


def surface_of(name: str, variable: Variable, parameters: Mapping[Any, Any]) -> Surface:
    """A variable's climatology, as it was learnt."""
    stations = station_columns(parameters)
    return Surface(
        places_of(name, variable, stations, stations),
        np.asarray(parameters[learnt_key(name, "normals")]),
        prior_of(variable),
        Regions(np.asarray(parameters[REGIONS])),
        {
            key: np.asarray(parameters[learnt_key(name, key)])
            for key in ("covariance", "noise", "usual_variance", "errors")
        },
    )
