"""MetSim's domain, forcing, state and configuration files."""

import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from gpep_dask.errors import InputError, warn
from gpep_dask.numerics.layout import POSITION_ATTRS
from gpep_dask.outputs.files import drafted, make_folder
from gpep_dask.outputs.forcing.quantities import Quantities
from gpep_dask.outputs.forcing.series import each_member, filled_places, require_unbroken
from gpep_dask.outputs.netcdf.writing import write_as_encoded
from gpep_dask.preparation.times import DAY, Step

STATE_DAYS = 90

_STATE = ["prec", "t_min", "t_max"]
_UNITS = {
    "prec": "mm day-1",
    "t_min": "degC",
    "t_max": "degC",
    "wind": "m s-1",
    "shortwave": "W m-2",
    "vapor_pressure": "Pa",
}
_OUTPUTS = [
    "prec",
    "temp",
    "shortwave",
    "longwave",
    "vapor_pressure",
    "rel_humid",
    "spec_humid",
    "air_pressure",
]
_PLACES_PER_TASK = 100


def write_metsim(quantities: Quantities, period: slice, elevation: xr.DataArray, folder: Path) -> list[str]:
    """One domain, and a run over `period` for each member. The days before it make the state."""
    label = quantities.label
    if quantities.step != Step(DAY):
        raise InputError(
            f'MetSim reads daily values, and those of {label} are not. Run the case with time.step = "1D".'
        )
    fields = _fields(quantities)
    require_unbroken(fields.isel(time=period), quantities.step, label, "MetSim")
    fields = fields.assign_coords(time=fields["time"].dt.floor("D").values)
    earlier, domain = _state_steps(fields["time"].values, period), _domain(elevation)
    state_days = fields["time"].values[period.start] - np.arange(STATE_DAYS, 0, -1).astype("timedelta64[D]")
    written: list[str] = []
    for ending, member in each_member(fields):
        used = member.isel(time=np.union1d(earlier, np.arange(period.start, period.stop)))
        filled = _on_domain(filled_places(used, label, "MetSim").to_dataset(name="mask"), domain)["mask"]
        if not written:
            domain["mask"] = _mask(filled, domain, label)
            written.append(_write(domain, folder / "domain.nc"))
        elif (domain["mask"] > filled).any():
            raise InputError(
                f"Member {ending[1:]} of {label} lacks places that the first has. Export it alone."
            )
        member = _on_domain(_uncrossed(member, used, label), domain)
        state = member[_STATE].isel(time=earlier).assign_coords(time=state_days)
        paths = {key: folder.absolute() / f"{key}{ending}.nc" for key in ("forcing", "state")}
        written += [_write(member.isel(time=period), paths["forcing"]), _write(state, paths["state"])]
        with drafted(path := folder / f"metsim{ending}.yaml") as draft:
            draft.write_text(_yaml(_configuration(member.isel(time=period), paths, ending)), encoding="utf-8")
        written.append(str(path))
    make_folder(folder / "output")  # MetSim does not make it
    return written


def _fields(quantities: Quantities) -> xr.Dataset:
    fields = {"prec": quantities["precipitation"]}
    fields["t_min"], fields["t_max"] = quantities.extremes()
    if quantities.has("wind-speed"):
        fields["wind"] = quantities["wind-speed"]
    if quantities.has("shortwave"):
        fields["shortwave"] = quantities["shortwave"]
        if (vapour := quantities.vapour_pressure()) is not None:
            fields["vapor_pressure"] = vapour
    elif quantities.has("dew-point") or quantities.has("humidity"):
        warn(
            "MetSim takes a given humidity only together with shortwave radiation, so it will estimate both."
        )
    return xr.Dataset({name: one.astype(np.float32) for name, one in fields.items()})


def _state_steps(days: np.ndarray, period: slice) -> np.ndarray:
    """The positions of the days before the period. Where the record has none, it is mirrored."""
    unbroken = (days[period.start] - days[: period.start]) // np.timedelta64(1, "D") == np.arange(
        period.start, 0, -1
    )
    real = min(int(unbroken.sum()), STATE_DAYS)
    if real < STATE_DAYS:
        warn(
            f"MetSim's state is the {STATE_DAYS} days before the start, of which the store has {real}. "
            "The rest mirror its first days, which affects humidity and radiation at first. For a real "
            "state, set --start later."
        )
    steps = np.arange(period.start - real, period.stop)
    return np.pad(steps, (STATE_DAYS - real, 0), "symmetric")[:STATE_DAYS]


def _domain(elevation: xr.DataArray) -> xr.Dataset:
    """MetSim labels its output with numbers only, so basins and points are numbered along `hru`."""
    heights = xr.Variable(elevation.dims, elevation.values, {"units": "m"})
    if elevation.ndim == 2:
        places = {
            name: (elevation[name].dims, elevation[name].values, POSITION_ATTRS[name])
            for name in POSITION_ATTRS
        }
        axes = {dim: elevation[dim].values for dim in elevation.dims if dim not in places}
        return xr.Dataset({"elev": heights, **places}, axes)
    (dim,) = elevation.dims
    ids, prefix = [str(one) for one in elevation[dim].values], "basin_" * (dim == "basin")
    numbers = [int(one) for one in ids if one.isdecimal() and len(one) < 19]
    fields = {name: ("hru", elevation[prefix + name].values, POSITION_ATTRS[name]) for name in POSITION_ATTRS}
    return xr.Dataset(
        {
            **fields,
            "elev": ("hru", heights.values, heights.attrs),
            "hru_name": ("hru", np.array(ids, object)),
        },
        {"hru": np.array(numbers) if len(set(numbers)) == len(ids) else np.arange(1, len(ids) + 1)},
    )


def _on_domain(data: xr.Dataset, domain: xr.Dataset) -> xr.Dataset:
    dims, steps = domain["elev"].dims, ("time",) * ("time" in data.dims)
    return xr.Dataset(
        {
            name: ((*steps, *dims), one.transpose(*steps, ...).data, {"units": _UNITS.get(str(name), "1")})
            for name, one in data.data_vars.items()
        },
        {dim: (data if dim == "time" else domain)[dim].variable for dim in (*steps, *dims)},
    )


def _mask(filled: xr.DataArray, domain: xr.Dataset, label: str) -> xr.DataArray:
    mask = filled & domain["elev"].notnull()
    if not mask.any():
        raise InputError(
            f"MetSim needs elevations, and none is known where {label} has values. Give a --dem."
        )
    if lacking := int((filled & ~mask).sum()):
        warn(f"{lacking} place(s) of {label} have no elevation, and are masked for MetSim.")
    return mask.astype(np.int32)


def _uncrossed(member: xr.Dataset, used: xr.Dataset, label: str) -> xr.Dataset:
    """MetSim stops at a minimum above the maximum."""
    if not (used["t_min"] > used["t_max"]).any():
        return member
    warn(
        f"In {label} some minimum temperatures are above their maximum, and were swapped for MetSim. "
        "Draw the mean and the range instead, which never cross."
    )
    low, high = member["t_min"], member["t_max"]
    return member.assign(t_min=np.minimum(low, high), t_max=np.maximum(low, high))


def _write(data: xr.Dataset, path: Path) -> str:
    data = data.drop_encoding()
    if "time" in data.dims:  # MetSim does not know xarray's default calendar by its right name
        data["time"].encoding = {"units": "days since 1900-01-01", "calendar": "standard"}
    return write_as_encoded(path, data)


def _configuration(forcing: xr.Dataset, paths: Mapping[str, Path], ending: str) -> dict[str, dict[str, Any]]:
    folder, dims = paths["forcing"].parent, forcing["prec"].dims[1:]
    start, stop = forcing["time"][[0, -1]].dt.strftime("%Y/%m/%d").values
    return {
        "MetSim": {
            "time_step": 60,
            "start": start,
            "stop": stop,
            **{key: str(path) for key, path in paths.items()},
            "domain": str(folder / "domain.nc"),
            "forcing_fmt": "netcdf",
            "out_dir": str(folder / "output"),
            "out_prefix": f"hourly{ending}",
            "method": "passthrough" if "shortwave" in forcing else "mtclim",
            "prec_type": "uniform",
            "utc_offset": False,
        },
        "out_vars": {name: {"out_name": name} for name in _OUTPUTS + ["wind"] * ("wind" in forcing)},
        "chunks": {str(dim): round(_PLACES_PER_TASK ** (1 / len(dims))) for dim in dims},
        "forcing_vars": {str(name): name for name in forcing.data_vars},
        "state_vars": {name: name for name in _STATE},
        "domain_vars": {name: name for name in ("lat", "lon", "elev", "mask")},
    }


def _yaml(sections: Mapping[str, Mapping[str, Any]]) -> str:
    """JSON's values are YAML's too. MetSim tells the format by a first line of ``MetSim:``."""
    return "\n".join(
        f"{title}:\n" + "".join(f"    {key}: {json.dumps(value)}\n" for key, value in keys.items())
        for title, keys in sections.items()
    )
