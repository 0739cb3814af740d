"""The habits of WRF's, GMET's and the Climate Data Store's files, put in CF's terms."""

import re

import numpy as np
import xarray as xr

from gpep_dask.inputs.datasets import as_text
from gpep_dask.preparation.accumulations import ACCUMULATED
from gpep_dask.preparation.blocks import computable
from gpep_dask.preparation.variables import PROVIDER

_WRF_TOTALS = re.compile(r"RAIN(N?C|SH)|(SNOW|GRAUPEL|HAIL)NC")
_GMET_TIME = re.compile(r"(\d{4})-?(\d\d)-?(\d\d)[ T_]?(\d\d)?:?(\d\d)?:?(\d\d)?")
_MONTHLY_MEAN_OF_DAILY_TOTALS = "avgad"


def in_common_terms(data: xr.Dataset) -> xr.Dataset:
    """Other files pass unchanged."""
    if {"south_north", "west_east"} <= set(data.dims):
        return _from_wrf(data)
    if "expver" in data.variables or any("GRIB_stepType" in one.attrs for one in data.values()):
        return _from_data_store(data)
    return data


def dated_by_attribute(data: xr.Dataset) -> xr.Dataset:
    """GMET's predictors come in a file per step, which has its time only in the attribute `valid_time`."""
    stamp = _GMET_TIME.fullmatch(str(data.attrs.get("valid_time", "")).strip())
    if stamp is None or any("time" in str(name).lower() for name in (*data.dims, *data.variables)):
        return data
    return data.assign_coords(time="{}-{}-{}T{}:{}:{}".format(*stamp.groups("00")))


def _from_wrf(data: xr.Dataset) -> xr.Dataset:
    data = data.copy()
    for name, field in data.items():
        field.attrs |= {PROVIDER: "WRF"} | ({ACCUMULATED: 1} if _WRF_TOTALS.fullmatch(str(name)) else {})
    if "Time" not in data.dims or "Time" in data.variables:
        return data
    stamps = as_text(data["Times"].values) if "Times" in data.variables else None
    if stamps is not None and not stamps[0].startswith("0000"):
        return data.drop_vars("Times").assign_coords(Time=stamps)
    if "XTIME" in data.variables:
        return data.assign_coords(Time=data["XTIME"].variable.to_base_variable())
    static = data.drop_vars("Times", errors="ignore")  # geo_em has one step, without a date
    return static.isel(Time=0) if data.sizes["Time"] == 1 else static


def _from_data_store(data: xr.Dataset) -> xr.Dataset:
    data = data.copy()
    for name, field in list(data.items()):
        if "expver" in field.dims:
            data[name] = _merged_versions(field)
        attrs = data[name].attrs
        if attrs.get("GRIB_stepType") == _MONTHLY_MEAN_OF_DAILY_TOTALS and str(attrs.get("units")) in (
            "m",
            "m of water equivalent",
        ):
            attrs["units"] = "m/day"
    return data.drop_dims("expver", errors="ignore")


def _merged_versions(field: xr.DataArray) -> xr.DataArray:
    """The final version where there is one, and else the preliminary."""
    order = np.argsort(field["expver"].values)
    merged, *later = (computable(field.isel(expver=place, drop=True)) for place in order)
    for version in later:
        merged = merged.fillna(version)
    return merged.assign_attrs(field.attrs)
