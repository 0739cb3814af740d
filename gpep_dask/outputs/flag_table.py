"""The flagged reports of a store, as a table."""

import csv
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

from gpep_dask.outputs.files import drafted
from gpep_dask.preparation.blocks import time_blocks
from gpep_dask.preparation.checks.checker import CHECKED, FLAG, REPORTED
from gpep_dask.preparation.checks.flags import MEANINGS, Flag
from gpep_dask.preparation.times import shown

COLUMNS = ("station", "time", "variable", "reported", "used", "flag", "reason", "decision")


def checked_variables(stations: xr.Dataset) -> list[str]:
    """Those that have flags, in a store's group `stations`."""
    names = (str(key).removesuffix(REPORTED) for key in stations.data_vars if str(key).endswith(REPORTED))
    return [name for name in names if name + FLAG in stations]


def write_flag_table(stations: xr.Dataset, path: Path) -> list[str]:
    """A row per flagged report. With `decision` filled in, the file serves as `quality.decisions`."""
    if not checked_variables(stations):
        return []
    with drafted(path) as draft, draft.open("w", encoding="utf-8", newline="") as file:
        # Quotes tell readers that an id such as 00123 is text.
        writer = csv.writer(file, quoting=csv.QUOTE_NONNUMERIC)
        writer.writerow(COLUMNS)
        for name in checked_variables(stations):
            writer.writerows(_rows(stations, name))
    return [str(path)]


def _rows(stations: xr.Dataset, name: str) -> Iterator[tuple]:
    ids = stations["station"].values
    for steps in time_blocks(stations[name + FLAG]):
        part = stations.isel(time=steps, missing_dims="ignore")
        reported, used, flags = (
            np.atleast_2d(part[name + ending].values) for ending in (REPORTED, CHECKED, FLAG)
        )
        times = list(map(shown, part["time"].values)) if "time" in part.dims else [""]
        for step, station in np.argwhere(flags > 0):
            flag = int(flags[step, station])
            # A report that is moved keeps its value. `used` is then another step's.
            is_moved = flag in (Flag.READ_LATE, Flag.READ_EARLY)
            values = reported[step, station], (reported if is_moved else used)[step, station]
            numbers = ("" if pd.isna(one) else float(f"{one:.7g}") for one in values)
            yield str(ids[station]), times[step], name, *numbers, flag, MEANINGS[flag], ""
