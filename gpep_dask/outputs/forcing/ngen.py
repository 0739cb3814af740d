"""NextGen's catchment-by-time NetCDF, and the part of a realization that names it."""

import json
from pathlib import Path

import netCDF4
import numpy as np
import xarray as xr

from gpep_dask.errors import InputError, examples, warn
from gpep_dask.numerics.steps import seconds
from gpep_dask.outputs.files import drafted
from gpep_dask.outputs.forcing.quantities import Quantities
from gpep_dask.outputs.forcing.series import each_member, filled_places, require_unbroken
from gpep_dask.preparation.times import DAY, HOUR

_UNITS = {
    "precip_rate": "mm s^-1",
    "APCP_surface": "kg m^-2",
    "TMP_2maboveground": "K",
    "PRES_surface": "Pa",
    "SPFH_2maboveground": "kg kg-1",
    "DSWRF_surface": "W m-2",
    "UGRD_10maboveground": "m s-1",
    "VGRD_10maboveground": "m s-1",
}
_CATCHMENTS = "catchment-id"
_VALUES_AT_ONCE = 5_000_000
_HOURS_PER_CHUNK, _CATCHMENTS_PER_CHUNK = 240, 1024  # NextGen holds a chunk's hours of all catchments


def write_ngen(quantities: Quantities, period: slice, folder: Path) -> list[str]:
    """Hourly files, one for each member. NextGen misweighs a record that is longer than its own step."""
    label, step = quantities.label, quantities.step
    if "basin" not in quantities.data.dims:
        raise InputError(
            f"NextGen reads catchments. Add [basins] to the case of {label}, and leave out --grid."
        )
    if not 0 < step.seconds <= DAY or step.seconds % HOUR:
        raise InputError(
            f"NextGen needs steps of whole hours, up to a day, and those of {label} are not. Set time.step."
        )
    fields = _fields(quantities).isel(time=period)
    require_unbroken(fields, step, label, "NextGen")
    if step.seconds > HOUR:
        warn(f"The {step} values of {label} are spread evenly over their hours, with no daily cycle.")
    if absent := [name for name in (*_UNITS, "DLWRF_surface") if name not in fields]:
        warn(f"The files for NextGen lack {', '.join(absent)}. Choose formulations without those.")
    # A day is stamped at its start, and a shorter step at its end.
    first = int(seconds(fields["time"].values[:1])[0])
    first -= first % DAY if step.seconds == DAY else step.seconds
    hours = first + HOUR * np.arange(fields.sizes["time"] * step.seconds // HOUR)
    written = []
    for ending, member in each_member(fields):
        filled = filled_places(member, label, "NextGen").values
        if not filled.all():
            warn(f"Basins without values are left out: {examples(member['basin'].values[~filled])}.")
        path = folder.absolute() / f"forcing{ending}.nc"
        _write(member.isel(basin=filled), hours, path)
        with drafted(realization := folder / f"realization{ending}.json") as draft:
            draft.write_text(_realization(path, hours), encoding="utf-8")
        written += [str(path), str(realization)]
    return written


def _fields(quantities: Quantities) -> xr.Dataset:
    rate = quantities["precipitation"] / quantities.step.seconds
    fields = {"precip_rate": rate, "APCP_surface": rate * HOUR}
    if has_temperature := quantities.has("tmean") or quantities.has("tmin", "tmax"):
        fields["TMP_2maboveground"] = quantities.temperature() + 273.15
    if quantities.has("pressure"):
        fields["PRES_surface"] = pressure = 100 * quantities["pressure"]
        if has_temperature and (vapour := quantities.vapour_pressure()) is not None:
            fields["SPFH_2maboveground"] = 0.622 * vapour / (pressure - 0.378 * vapour)
    if quantities.has("shortwave"):
        fields["DSWRF_surface"] = quantities["shortwave"]
    if quantities.has("wind-speed"):  # no direction is known, so all of it blows from the west
        fields["UGRD_10maboveground"] = quantities["wind-speed"]
        fields["VGRD_10maboveground"] = 0 * quantities["wind-speed"]
    return xr.Dataset(fields)


def _catchment_ids(basins: np.ndarray) -> np.ndarray:
    ids = np.array([f"cat-{one}" if one.isdecimal() else one for one in basins], object)
    if others := [one for one in ids if not one.startswith("cat-")]:
        warn(
            f"NextGen finds a catchment by its hydrofabric id, such as cat-12, and these are none: "
            f'{examples(others)}. With a hydrofabric as the basins, set basins.id = "divide_id".'
        )
    return ids


def _write(member: xr.Dataset, hours: np.ndarray, path: Path) -> None:
    count, repeats = member.sizes["basin"], hours.size // member.sizes["time"]
    chunks = min(count, _CATCHMENTS_PER_CHUNK), min(hours.size, _HOURS_PER_CHUNK)
    with drafted(path) as draft, netCDF4.Dataset(draft, "w") as file:
        file.createDimension(_CATCHMENTS, count)
        file.createDimension("time", hours.size)
        file.createVariable("ids", str, _CATCHMENTS)[:] = _catchment_ids(member["basin"].values)
        # Earlier releases of NextGen read the times only on both dimensions, and only in this spelling.
        times = file.createVariable(
            "Time", "f8", (_CATCHMENTS, "time"), zlib=True, complevel=1, chunksizes=chunks
        )
        times.setncatts({"units": "seconds", "epoch_start": "01/01/1970 00:00:00"})
        for name in map(str, member.data_vars):
            values = file.createVariable(
                name, "f4", (_CATCHMENTS, "time"), zlib=True, complevel=1, chunksizes=chunks
            )
            values.units = _UNITS[name]
        steps = _HOURS_PER_CHUNK * max(_VALUES_AT_ONCE // (count * _HOURS_PER_CHUNK), 1) // repeats
        for start in range(0, member.sizes["time"], steps):
            part = member.isel(time=slice(start, start + steps)).transpose("basin", "time").compute()
            within = slice(start * repeats, (start + part.sizes["time"]) * repeats)
            times[:, within] = np.tile(hours[within], (count, 1))
            for key, field in part.data_vars.items():
                file[str(key)][:, within] = np.repeat(field.values, repeats, axis=1)


def _realization(path: Path, hours: np.ndarray) -> str:
    start, end = (str(np.datetime64(int(one), "s")).replace("T", " ") for one in hours[[0, -1]])
    keys = {
        "global": {"formulations": [], "forcing": {"path": str(path), "provider": "NetCDF"}},
        "time": {"start_time": start, "end_time": end, "output_interval": HOUR},
    }
    return json.dumps(keys, indent=2) + "\n"
