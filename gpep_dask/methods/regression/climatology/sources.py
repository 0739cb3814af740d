"""What a climatology is made from beyond the network's reports, and reading that at any places."""

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np
import xarray as xr

from gpep_dask.errors import InputError
from gpep_dask.methods.regression.climatology.priors import prior_of
from gpep_dask.methods.regression.climatology.stored import RELIEF, given_key
from gpep_dask.methods.regression.gridded import Gridded
from gpep_dask.methods.regression.settings import Interpolation, Variable
from gpep_dask.numerics.layout import spatial_dims
from gpep_dask.numerics.relief import Relief
from gpep_dask.numerics.seasons import MONTHS, fill_months
from gpep_dask.numerics.steps import month_numbers

_MID_MONTHS = np.datetime64("2001-01", "M") + np.arange(MONTHS) + np.timedelta64(14, "D")


@dataclass(frozen=True)
class Normals:
    """Given normals: one field or twelve, and the heights that they hold for if those are known."""

    values: Gridded
    heights: Gridded | None = None

    @classmethod
    def of(cls, name: str, values: xr.DataArray, heights: xr.DataArray | None) -> "Normals":
        """Those of the variable `name`, checked."""
        space = spatial_dims(values)
        layers = {str(dim): size for dim, size in values.sizes.items() if dim not in space and size > 1}
        grid = Gridded(name, values, Interpolation()) if layers in ({}, {"month": 12}, {"time": 12}) else None
        if grid is None or not (grid.static or grid.is_climatology):
            raise InputError(
                f"The climatology of {name!r} has the dimensions {dict(values.sizes)}, but normals are one "
                "field or one for each calendar month. Average it first, or make it a predictor."
            )
        return cls(grid, None if heights is None else Gridded("elev", heights, Interpolation()))

    def at(self, columns: Mapping[str, np.ndarray], variable: Variable) -> np.ndarray:
        """``(site, month)``, at the sites' own heights."""
        lat, lon, prior = columns["lat"], columns["lon"], prior_of(variable)
        values = self.values.at(lat, lon, _MID_MONTHS.astype("datetime64[s]")).reshape(lat.size, -1)
        values = np.broadcast_to(values, (lat.size, MONTHS)).astype(float)
        if prior.ratio or self.heights is None or "elev" not in columns:
            return values
        above = columns["elev"] - self.heights.at(lat, lon, np.empty(0))
        return values + prior.lapse * np.nan_to_num(above)[:, None]


@dataclass(frozen=True)
class Sources:
    """The optional inputs of a climatology."""

    terrain: xr.Dataset | None = None
    """Used if it is a DEM."""
    normals: Mapping[str, Normals] = field(default_factory=dict)
    """By variable."""
    stations: xr.Dataset | None = None
    """Further ones, of any period."""


@dataclass(frozen=True)
class Reader:
    """Everything gridded that normals depend on."""

    variables: Mapping[str, Variable]
    predictors: Mapping[str, Gridded]
    normals: Mapping[str, Normals]
    times: np.ndarray
    """The steps over which predictors that change in time are averaged."""

    def read(
        self,
        columns: Mapping[str, np.ndarray],
        relief: Relief | None,
        stations: Mapping[str, np.ndarray] | None,
    ) -> dict[str, np.ndarray]:
        """`columns` of some places, with all of this added. `stations` are None if those are the places."""
        lat, lon, found = columns["lat"], columns["lon"], dict(columns)
        for key, source in self.predictors.items():
            values = source.at(lat, lon, self.times).astype(float)
            found[key] = values if source.static else self._by_month(values)
        if relief is not None:
            places = np.column_stack([(stations or found)[key] for key in ("lat", "lon", "elev")])
            found[RELIEF] = relief.at(lat, lon, found["elev"], places[np.isfinite(places).all(axis=1)])
        return found | {
            given_key(name): one.at(found, self.variables[name]) for name, one in self.normals.items()
        }

    def _by_month(self, values: np.ndarray) -> np.ndarray:
        within = (month_numbers(self.times) % MONTHS)[:, None] == np.arange(MONTHS)
        with np.errstate(invalid="ignore"):
            return fill_months(
                (np.nan_to_num(values) @ within) / (np.isfinite(values) @ within.astype(float))
            )
