"""Station records as Zarr in the cache."""

import json
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from gpep_dask.errors import warn
from gpep_dask.inputs import cache
from gpep_dask.inputs.records import SITE

Blocks = Callable[[str, int], Iterator[tuple[slice, np.ndarray]]]
"""A variable's values, so many steps at a time."""

_CELLS_PER_BLOCK, _CELLS_PER_CHUNK, _STEPS_PER_CHUNK = 4_000_000, 250_000, 128
_STORE, _WARNINGS, _NAMES = "stations.zarr", "warnings.json", "names"


def write_staged(
    folder: Path, stations: xr.Dataset, series: Mapping[str, dict[str, Any]], blocks: Blocks
) -> None:
    """The `stations`, and the `series` with their attributes. Arrays go by number, as titles may hold /."""
    import zarr

    names = [*series, *map(str, stations.data_vars)]
    numbered = {name: f"values-{number}" for number, name in enumerate(names)}
    stations = stations.rename({name: numbered[str(name)] for name in stations.data_vars})
    stations.assign_attrs({_NAMES: names}).to_zarr(folder / _STORE, consolidated=False)
    group, width = zarr.open_group(folder / _STORE, mode="r+"), stations.sizes["station"]
    steps = _STEPS_PER_CHUNK * max(1, _CELLS_PER_CHUNK // (_STEPS_PER_CHUNK * width))
    for name, attrs in series.items():
        array = group.create_array(
            numbered[name], shape=(stations.sizes["time"], width), chunks=(steps, width), dtype="float32",
            fill_value=np.nan, dimension_names=("time", "station"), attributes=attrs,
        )  # fmt: skip
        for rows, block in blocks(name, steps * max(1, _CELLS_PER_BLOCK // (steps * width))):
            array[rows] = block


def publish_staged(folder: Path, entry: Path, messages: list[str]) -> xr.Dataset:
    """Keep what was written, with the warnings that its reading gave."""
    (folder / _WARNINGS).write_text(json.dumps(messages))
    cache.publish(folder, entry)
    return _open(entry)


def find_staged(entry: Path) -> xr.Dataset | None:
    """What an earlier reading left in the cache, with its warnings given again."""
    if not cache.is_ready(entry):
        return None
    for message in json.loads((entry / _WARNINGS).read_text()):
        warn(message)
    return _open(entry)


def _open(entry: Path) -> xr.Dataset:
    stations = xr.open_dataset(entry / _STORE, engine="zarr", consolidated=False, cache=False).drop_encoding()
    stations = stations.rename(
        {f"values-{number}": name for number, name in enumerate(stations.attrs[_NAMES])}
    )
    stations = stations.assign({name: one.load() for name, one in stations.items() if "time" not in one.dims})
    coords = {name: stations[name].variable.load() for name in SITE[1:] if name in stations.coords}
    return stations.assign_coords(coords).assign_coords(
        station=stations["station"].values.astype(object),
        time=stations["time"].values.astype("datetime64[s]"),
    )
