"""Basin means as CSV."""

from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.csv
import xarray as xr

from gpep_dask.outputs.files import drafted
from gpep_dask.preparation.times import shown

_ROWS_AT_ONCE = 1_000_000


def write_basin_tables(basins: xr.Dataset, folder: Path, stem: str) -> list[str]:
    """A table of the basins' facts, and a row per step and basin: in a file of its own for each member."""
    facts = xr.Dataset({name: one.variable for name, one in basins.coords.items() if one.dims == ("basin",)})
    drawn = [name for name, one in basins.data_vars.items() if "member" in one.dims]
    tables = {f"{stem}_attributes": facts, stem: basins.drop_vars(drawn)}
    for member in basins["member"].values if drawn else ():
        tables[f"{stem}_member_{member:03}"] = basins[drawn].sel(member=member)
    return [_write(data, folder / f"{name}.csv") for name, data in tables.items() if data.data_vars]


def _write(data: xr.Dataset, path: Path) -> str:
    ids, steps = data["basin"].values.astype(object), max(_ROWS_AT_ONCE // data.sizes["basin"], 1)
    stamps = [shown(one) for one in data.indexes["time"]] if "time" in data.dims else []
    if any(" " in one for one in stamps):
        stamps = [one if " " in one else f"{one} 00:00:00" for one in stamps]
    with drafted(path) as draft, draft.open("wb") as file:
        for start in range(0, max(len(stamps), 1), steps):
            part = data.isel(time=slice(start, start + steps), missing_dims="ignore").transpose(..., "basin")
            columns = {"time": np.repeat(stamps[start : start + steps], ids.size)} if stamps else {}
            columns["basin"] = np.tile(ids, part.sizes.get("time", 1))
            columns |= {str(name): one.values.ravel() for name, one in part.data_vars.items()}
            table = pa.table({name: pa.array(one, from_pandas=True) for name, one in columns.items()})
            pyarrow.csv.write_csv(table, file, pyarrow.csv.WriteOptions(include_header=not start))
    return str(path)
