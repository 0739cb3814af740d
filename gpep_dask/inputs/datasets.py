"""NetCDF, Zarr and GeoTIFF files as lazily indexed datasets with decoded, sorted times."""

import warnings
from collections.abc import Mapping

import numpy as np
import xarray as xr

from gpep_dask.errors import InputError, examples, warn
from gpep_dask.inputs.files import kind_of, read_bytes
from gpep_dask.inputs.source import Source
from gpep_dask.locations import is_url, redacted
from gpep_dask.preparation.blocks import SMALL_BYTES
from gpep_dask.preparation.units import convert_units

_DECODING = {"decode_times": False, "decode_timedelta": False, "cache": False}


def open_dataset(location: str, source: Source) -> xr.Dataset:
    """Open one file or store. Packed values are unpacked; times are left for `decode_time`."""
    kind = kind_of(location, source)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # about metadata that is repaired or unused here
            if kind == "geotiff":
                return _open_geotiff(read_bytes(location, source))
            if kind == "zarr":
                options = {"storage_options": source.storage_options} if is_url(location) else {}
                return _complete(xr.open_dataset(location, engine="zarr", **options, **_DECODING), location)  # type: ignore[arg-type]
            if is_url(location):
                return xr.load_dataset(
                    memoryview(read_bytes(location, source)),
                    engine="netcdf4",
                    decode_times=False,
                    decode_timedelta=False,
                )
            return xr.open_dataset(location, engine="netcdf4", **_DECODING)  # type: ignore[arg-type]
    except InputError:
        raise
    except (OSError, ValueError, RuntimeError) as error:
        raise InputError(
            redacted(
                f"Cannot open {location} as {kind}: {error}. It may be damaged or cut short: copy it again."
            )
        ) from None


def _complete(store: xr.Dataset, location: str) -> xr.Dataset:
    if store.attrs.get("gpep_dask_status", "complete") != "complete":
        raise InputError(f"The store {redacted(location)} is incomplete. Run its case again to finish it.")
    return store


def _open_geotiff(content: bytes) -> xr.Dataset:
    try:
        import rasterio
    except ImportError:
        raise InputError(
            "Reading GeoTIFF needs rasterio: install this package with the extra 'geotiff'."
        ) from None
    with rasterio.MemoryFile(content) as memory, memory.open() as raster:
        if raster.transform.b or raster.transform.d:
            raise ValueError("its grid is rotated; warp it to north-up first")
        values = (
            raster.read(1, masked=True).astype(np.float32).filled(np.nan) * raster.scales[0]
            + raster.offsets[0]
        )
        x = raster.transform.c + raster.transform.a * (np.arange(raster.width) + 0.5)
        y = raster.transform.f + raster.transform.e * (np.arange(raster.height) + 0.5)
        attrs = {"crs": raster.crs.to_wkt()} if raster.crs else {}
        return xr.Dataset(
            {"elev": (("y", "x"), values, {"units": raster.units[0] or "m"})}, {"y": y, "x": x}, attrs
        )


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
                    [one.decode() if isinstance(one, bytes) else str(one) for one in values.ravel()],
                    "datetime64[s]",
                )
            if units.startswith("months since") and time.attrs.get("calendar") != "360_day":
                origin = np.datetime64("{}-{:0>2}".format(*units.split()[2].split("-")), "M")
                return (origin + np.floor(values).astype(int)).astype("datetime64[s]")
            if " since " not in units:
                raise ValueError(f'its units are {units!r}, not like "days since 1970-01-01"')
            dates = xr.coders.CFDatetimeCoder(time_unit="s").decode(time.to_base_variable()).values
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
