"""Any store as CF NetCDF."""

from pathlib import Path

import xarray as xr

from gpep_dask.outputs.netcdf.conventions import as_cf
from gpep_dask.outputs.netcdf.writing import write_as_encoded
from gpep_dask.outputs.selection import Selection
from gpep_dask.outputs.store.folder import Folder

_FOR_THE_REPORT = "basins/outlines"


def export_store(store: Folder, folder: Path, product: xr.Dataset, selection: Selection) -> list[str]:
    """Write the selected `product`, each of its members and each group to a file, named after the store."""
    name, parts = Path(store.path).stem, {}
    drawn = [key for key, array in product.data_vars.items() if "member" in array.dims]
    for member in product["member"].values if drawn else ():
        parts[f"{name}_member_{member:03}"] = product[drawn].sel(member=member)
    parts[name] = product.drop_dims("member") if drawn else product
    for group in store.groups()[1:]:
        data = selection.of_group(store.open(group))
        if group != _FOR_THE_REPORT:
            filled = [key for key, array in data.data_vars.items() if array.size]
            parts["_".join([name, *group.split("/")])] = data if len(filled) == len(data) else data[filled]
    return [
        write_as_encoded(folder / f"{stem}.nc", as_cf(data, stem, product.attrs))
        for stem, data in parts.items()
        if data.data_vars
    ]
