"""Any store as CF NetCDF."""

from functools import partial
from pathlib import Path

import xarray as xr

from gpep_dask.outputs.netcdf.writing import write_netcdf
from gpep_dask.outputs.store.folder import Folder
from gpep_dask.outputs.store.status import require_complete


def export_store(store: Folder, folder: Path) -> list[str]:
    """Write the product, each member and each group to a file of its own, named after the store."""
    require_complete(store)
    name, parts = Path(store.path).stem, {}
    for group in store.groups():
        data = store.open(group)
        drawn = [key for key, array in data.data_vars.items() if "member" in array.dims and not group]
        for member in data["member"].values if drawn else ():
            parts[f"{name}_member_{member:03}"] = data[drawn].sel(member=member)
        parts["_".join(filter(None, [name, *group.split("/")]))] = data.drop_dims("member") if drawn else data
    return [
        write_netcdf(folder / f"{stem}.nc", partial(xr.Dataset.copy, data))
        for stem, data in parts.items()
        if data.data_vars
    ]
