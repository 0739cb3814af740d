"""NetCDF, Zarr, GRIB and raster files as lazily indexed datasets with decoded, sorted times."""

import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr
from netCDF4 import default_fillvals
from xarray.coding.times import decode_cf_datetime

from gpep_dask.errors import InputError, InputWarning, examples, warn
from gpep_dask.inputs import rasters
from gpep_dask.inputs.files import TABLE_KINDS, as_plain_file, is_plain_file, kind_of, read_bytes, state_of
from gpep_dask.inputs.large_netcdf import open_undecoded
from gpep_dask.inputs.small_netcdf import UNREAD, read_needed
from gpep_dask.inputs.source import Source
from gpep_dask.locations import fresh_options, is_url, is_web, redacted
from gpep_dask.preparation.blocks import SMALL_BYTES
from gpep_dask.preparation.units import convert_units, parse_units

_DECODING: dict[str, Any] = {"decode_times": False, "decode_timedelta": False}
_LOADED_BYTES = 200_000_000  # a larger file in an archive is unpacked instead


def open_dataset(location: str, source: Source, wanted: Sequence[str] | None = None) -> xr.Dataset:
    """Open one file or store. Packed values are unpacked; times are left for `decode_time`.

    Of a small NetCDF file, what the variables `wanted` do not need is left `UNREAD`.
    """
    return open_parts(location, source, wanted)[0]


def open_parts(location: str, source: Source, wanted: Sequence[str] | None = None) -> list[xr.Dataset]:
    """As `open_dataset`, with each of the sets of fields that a GRIB file may hold."""
    kind = kind_of(location, source)
    if kind in TABLE_KINDS:
        raise InputError(f"{redacted(location)} is a table among grids. Leave it out of the path.")
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # about metadata that is repaired or unused here
            warnings.simplefilter("default", InputWarning)
            if kind == "grib":
                return _open_grib(as_plain_file(location, source), redacted(location))
            if kind == "zarr":
                return [_open_zarr(location, source)]
            if kind == "geotiff":
                return [rasters.open_geotiff(location, source)]
            if kind == "esri-ascii":
                return [rasters.open_esri_ascii(location, source)]
            return [_open_netcdf(location, source, wanted)]
    except InputError:
        raise
    except (OSError, ValueError, RuntimeError, EOFError) as error:
        raise InputError(
            redacted(
                f"Cannot open {location} as {kind}: {error}. It may be damaged or cut short: copy it again."
            )
        ) from None


def _open_netcdf(location: str, source: Source, wanted: Sequence[str] | None) -> xr.Dataset:
    is_plain = is_plain_file(location, source)
    if is_plain and wanted is not None and (small := read_needed(location, source, wanted)):
        _declare_default_fills(small.variables)
        data = xr.decode_cf(xr.backends.InMemoryDataStore(small.variables, small.attrs), **_DECODING)
        data.encoding[UNREAD] = small.unread
        return data
    if is_url(location) or (not is_plain and state_of(location, source)[0] < _LOADED_BYTES):
        raw = xr.load_dataset(memoryview(read_bytes(location, source)), engine="netcdf4", decode_cf=False)
    else:
        raw = open_undecoded(as_plain_file(location, source), state_of(location, source)[1])
    _declare_default_fills(raw.variables)
    return xr.decode_cf(raw, **_DECODING)


def _declare_default_fills(variables: Mapping[Any, xr.Variable]) -> None:
    """What was never written has this value."""
    dims = {dim for variable in variables.values() for dim in variable.dims}
    for name, variable in variables.items():
        if name not in dims and _holds_measurements(variable):
            variable.attrs.setdefault(
                "_FillValue", variable.dtype.type(default_fillvals[variable.dtype.str[1:]])
            )


def _holds_measurements(variable: xr.Variable) -> bool:
    """Whole numbers without a scale or units are codes, and stay whole."""
    units = str(variable.attrs.get("units", ""))
    if " since " in units or variable.dtype.kind not in "fiu" or variable.dtype.itemsize < 2:
        return False
    unit = parse_units(units)
    return (
        variable.dtype.kind == "f"
        or "scale_factor" in variable.attrs
        or not (unit is None or unit.is_dimensionless())
    )


def _open_grib(path: str, label: str) -> list[xr.Dataset]:
    try:
        import cfgrib
    except (ImportError, RuntimeError):
        raise InputError(
            f"{label} is GRIB, which needs cfgrib: install this package with the extra 'grib'."
        ) from None
    options = {"indexpath": "", "errors": "raise"}
    try:
        as_issued = cfgrib.open_datasets(path, backend_kwargs=options, **_DECODING)
        parts = cfgrib.open_datasets(
            path, backend_kwargs=options | {"time_dims": ("valid_time",)}, **_DECODING
        )
    except Exception as error:  # ecCodes has errors of its own
        raise ValueError(str(error)) from None
    if any(np.unique(one["valid_time"]).size < one["valid_time"].size for one in as_issued):
        raise InputError(
            f"{label} holds several forecasts for the same times. Give one forecast, or one lead time."
        )
    return parts


def _open_zarr(location: str, source: Source) -> xr.Dataset:
    options: dict[str, Any] = (
        {"storage_options": fresh_options(location, source.storage_options)} if is_url(location) else {}
    )
    store = xr.open_dataset(location, engine="zarr", cache=False, **options, **_DECODING)
    if is_web(location) and not store.variables:
        raise InputError(
            f"The arrays of {redacted(location)} cannot be found, since the server lists no folders. "
            "Consolidate the store's metadata (zarr.consolidate_metadata), or copy the store."
        )
    if store.attrs.get("gpep_dask_status", "complete") != "complete":
        raise InputError(f"The store {redacted(location)} is incomplete. Run its case again to finish it.")
    return store


def attributes_by_name(data: xr.Dataset) -> dict[str, Mapping]:
    """What `find_roles` reads: variables, and dimensions without one."""
    return {str(name): {} for name in data.dims} | {
        str(name): one.attrs for name, one in data.variables.items()
    }


def decode_time(time: xr.Variable, label: str) -> np.ndarray:
    """Dates to the second: NumPy's on the standard calendar, cftime's on others."""
    units, values = str(time.attrs.get("units", "")), time.values
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            if values.dtype.kind in "OSUT":
                return np.array(
                    [one.replace("_", "T") for one in as_text(values)],
                    "datetime64[s]",
                )
            if units.startswith("months since") and time.attrs.get("calendar") != "360_day":
                origin = np.datetime64("{}-{:0>2}".format(*units.split()[2].split("-")), "M")
                return (origin + np.floor(values).astype(int)).astype("datetime64[s]")
            if (
                " since " not in units
                and ((values >= 10_000_101) & (values <= 30_001_231) & (values % 1 == 0)).all()
            ):
                return np.array(
                    [f"{one[:4]}-{one[4:6]}-{one[6:]}" for one in as_text(values)], "datetime64[s]"
                )
            if " since " not in units:
                raise ValueError(f'its units are {units!r}, not like "days since 1970-01-01"')
            calendar = str(time.attrs.get("calendar", "standard"))
            dates = decode_cf_datetime(values, units, calendar, time_unit="s")
    except (ValueError, OverflowError, TypeError) as error:
        raise InputError(f"Cannot read the times of {label}: {error}. Correct the time variable.") from None
    return (dates + np.timedelta64(500, "ms")).astype("datetime64[s]") if dates.dtype.kind == "M" else dates


def in_time_order(data: xr.Dataset, label: str) -> xr.Dataset:
    """Sorted by time; of a repeated time the first stays."""
    if "time" not in data.indexes:
        return data
    index = data.indexes["time"]
    if index.has_duplicates:
        repeated = index[index.duplicated()]
        warn(
            f"{label}: {len(repeated)} repeated time(s) were dropped, keeping the first "
            f"({examples(repeated)})."
        )
        data = data.isel(time=~index.duplicated())
    return data if index.is_monotonic_increasing else data.sortby("time")


def loaded_if_small(data: xr.Dataset) -> xr.Dataset:
    """Small data in memory, which spares the NetCDF library any threads."""
    return data.load(scheduler="synchronous") if data.nbytes <= SMALL_BYTES else data


def as_text(values: np.ndarray) -> np.ndarray:
    """Identifiers as trimmed Python strings."""

    def text(value: object) -> str:
        if isinstance(value, float) and value.is_integer():
            return str(int(value))
        return (value.decode(errors="replace") if isinstance(value, bytes) else str(value)).strip(" \0")

    return np.array([text(value) for value in np.ravel(values).tolist()], object)


def calendar_of(data: xr.Dataset | xr.DataArray) -> str | None:
    """The calendar's name; None without times."""
    return str(data["time"].dt.calendar) if "time" in data.coords else None


def in_units_of(array: xr.DataArray, model: xr.DataArray) -> xr.DataArray:
    """`array` in the units of `model`, where both say theirs."""
    return (
        convert_units(array, model.attrs["units"])
        if "units" in array.attrs and "units" in model.attrs
        else array
    )
