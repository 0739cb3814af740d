"""The NetCDF files that GPEP writes, with its names, variables and dimension order."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from gpep_dask.case.ensemble.inputs import Inputs
from gpep_dask.case.ensemble.schema import EnsembleCase, NetcdfFiles
from gpep_dask.execution.job import StoredGroups
from gpep_dask.methods.regression.blocks import Block
from gpep_dask.numerics import correlations
from gpep_dask.numerics.cells import positions
from gpep_dask.numerics.layout import spatial_dims
from gpep_dask.numerics.steps import step_numbers

_MOST_PAIRED_STATIONS = 3000


def gpep_files(
    case: EnsembleCase, options: NetcdfFiles, inputs: Inputs, stored: StoredGroups
) -> dict[str, Callable[[], xr.Dataset]]:
    """How to build each file, by path."""
    files = _Files(case, inputs, stored.open("fit"), stored.open_unchunked("stations"))
    regression = f"{options.path}/regression/{options.name}_{{}}{options.dates}.nc"
    builders = {
        f"{options.path}/stn_info/all_station_data.nc": files.station_data,
        regression.replace("{}", "stn_CV_regression"): files.cross_validation,
        regression.replace("{}", "grid_regression"): files.grid_regression,
    }
    given = case.stations.path if isinstance(case.stations.path, list) else [case.stations.path]
    builders = {
        path: build for path, build in builders.items() if path not in given
    }  # never replace an input
    builders[regression.replace("{}", "auxiliary")] = files.auxiliary
    if case.ensemble.members:
        builders[f"{options.path}/stn_info/stn_time_space_correlation.nc"] = files.station_correlations
        members = stored.open("", {"member": 1}).drop_attrs(deep=False)
        for number in members["member"].values:
            builders[f"{options.path}/ensembles/{options.name}_ensMember{options.dates}_{number:03}.nc"] = (
                partial(members.sel, member=number, drop=True)
            )
    return builders


@dataclass(frozen=True)
class _Files:
    case: EnsembleCase
    inputs: Inputs
    fit: xr.Dataset
    withheld: xr.Dataset

    def _transformed(self, name: str) -> str:
        transform = self.case.variables[name].transform
        return name if transform == "none" else f"{name}_{transform}"

    def _estimates(self) -> dict[str, tuple[str, str]]:
        """GPEP's name of each estimate, with our field and our metrics."""
        names = {}
        for name, variable in self.case.variables.items():
            physical = variable.transform_after_fit or not self.case.ensemble.members
            names[name if physical else self._transformed(name)] = (
                name if physical else f"{name}_mu",
                f"{name}_metrics",
            )
            if variable.event_threshold is not None:
                names[f"{name}_poe"] = (f"{name}_poe", f"{name}_poe_metrics")
        return names

    def _time_last(self, field: str) -> xr.Variable:
        variable = self.fit[field].variable.transpose(..., "time")
        return xr.Variable(
            variable.dims,
            variable.data,
            {key: variable.attrs[key] for key in ("long_name", "units") if key in variable.attrs},
        )

    def grid_regression(self) -> xr.Dataset:
        fields = {theirs: self._time_last(ours) for theirs, (ours, _) in self._estimates().items()}
        return xr.Dataset(fields, {name: self.fit[name].variable for name in ("lat", "lon", "time")})

    def auxiliary(self) -> xr.Dataset:
        dims = ("y", "x") if len(spatial_dims(self.fit)) == 2 else ("point",)
        lat, lon = positions(self.fit)
        fields: dict[str, Any] = {"latitude": (dims, lat), "longitude": (dims, lon)}
        for name, variable in self.case.variables.items():
            for theirs, ours in {"uncert": "sigma", **({"nearmax": "max"} if variable.cap else {})}.items():
                fields[f"{theirs}_{self._transformed(name)}"] = (
                    (*dims, "time"),
                    self._time_last(f"{name}_{ours}").data,
                )
        return xr.Dataset(
            fields,
            {
                **{dim: np.arange(size) for dim, size in zip(dims, lat.shape, strict=True)},
                "time": self.fit["time"].values,
            },
        )

    def _by_station(self, fields: dict[str, Any]) -> xr.Dataset:
        return xr.Dataset(
            fields, {"stn": np.arange(self.withheld.sizes["station"]), "time": self.withheld["time"].values}
        )

    def _series(self, array: xr.DataArray) -> tuple[Any, ...]:
        return ("stn", "time"), array.transpose("station", "time").values

    def cross_validation(self) -> xr.Dataset:
        fields: dict[str, Any] = {}
        for theirs, (ours, metrics) in self._estimates().items():
            fields[theirs] = self._series(self.withheld[ours])
            fields[f"{theirs}_metric"] = ("stn", "met"), self.withheld[metrics].values.astype(float)
        return self._by_station(fields).assign_coords(met=np.array(self.withheld["metric"].values.tolist()))

    def _station_list(self) -> dict[str, Any]:
        stations = self.inputs.problem.stations
        columns = {
            str(name): ("stn", one.values)
            for name, one in stations.variables.items()
            if one.dims == ("station",) and name not in ("station", "station_number")
        }
        return {"stnid": ("stn", np.char.encode(stations["station"].values.astype(str))), **columns}

    def station_data(self) -> xr.Dataset:
        raw = self.inputs.raw.isel(time=self.inputs.period)
        fields = self._station_list() | {
            str(name): self._series(one) for name, one in raw.data_vars.items() if one.ndim == 2
        }
        block = Block(self.inputs.problem.recipe, self.withheld, self.fit)
        for name in self.case.variables:
            network = block.network(name)
            fields[name] = self._series(self.withheld[f"{name}_observed"])
            if self._transformed(name) != name:
                scores = block.transform(name, network.sites).forward(network.values)
                fields[self._transformed(name)] = ("stn", "time"), scores[:, : network.steps.size]
        return self._by_station(fields)

    def station_correlations(self) -> xr.Dataset:
        steps = step_numbers(self.withheld["time"].values, self.inputs.problem.recipe.step_length)
        series = {name: self.withheld[f"{name}_observed"].values.T for name in self.case.variables}
        series |= {
            name: correlations.anomalies(series[name], steps, self.case.correlation.window)
            for name, one in self.case.variables.items()
            if one.anomalies
        }
        paired = min(self.withheld.sizes["station"], _MOST_PAIRED_STATIONS)
        fields = self._station_list()
        for name, variable in ((name, one) for name, one in self.case.variables.items() if one.drawn):
            if variable.lag1 is None:
                fields[f"{name}_cc_lag1"] = "stn", correlations.lag1_correlations(series[name], steps)
                fields[f"{name}_cc_lag1_mean"] = "z", [self.fit[f"{name}_lag1"].values]
            if variable.link and variable.link_correlation is None:
                fields[f"{name}_{variable.link}_cc_cross"] = (
                    "stn",
                    correlations.station_correlations(series[name], series[variable.link]),
                )
                fields[f"{name}_{variable.link}_cc_cross_mean"] = (
                    "z",
                    [self.fit["correlation"].loc[name, variable.link].values],
                )
            if variable.length is None:
                fields[f"{name}_space_Clen"] = "z", [self.fit[f"{name}_length"].values]
        return self._by_station(fields).assign_coords(
            z=[0], pair=np.arange(paired * (paired - 1) // 2), pind=[0, 1]
        )
