"""Quality control of a station dataset, lazily."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import dask
import numpy as np
import xarray as xr
from dask.delayed import Delayed

from gpep_dask.errors import InputError
from gpep_dask.numerics.lazy import as_argument
from gpep_dask.numerics.relief import is_dem
from gpep_dask.numerics.sampling import sample
from gpep_dask.numerics.sphere import unit_vectors
from gpep_dask.numerics.steps import step_length, step_numbers
from gpep_dask.preparation.checks.flags import Flag, flag_attributes
from gpep_dask.preparation.checks.settings import Decision, Quality
from gpep_dask.preparation.checks.spans import Checks, Ruling, checked
from gpep_dask.preparation.checks.window import Clock, Window
from gpep_dask.preparation.times import DAY, HOUR, Step, has_dates
from gpep_dask.preparation.units import conversion, stated_units
from gpep_dask.preparation.variables import WORKING_UNITS

REPORTED, CHECKED, FLAG = "_reported", "_checked", "_flag"
"""The endings of a variable's reports as read, of the values that are used, and of the flags."""
COUNTS = "_flag_counts"
"""The ending of each station's count of each flag, in a store."""


@dataclass(frozen=True)
class Checker:
    """How to check any set of stations."""

    kinds: Mapping[str, str]
    """By variable."""
    settings: Quality
    decisions: Sequence[Decision] = ()
    terrain: xr.Dataset | None = None

    def __post_init__(self) -> None:
        taken = {name + ending for name in self.kinds for ending in (REPORTED, CHECKED, FLAG)}
        if self.settings.is_on and (clashes := taken & set(self.kinds)):
            raise InputError(f"Quality control needs the name {min(clashes)!r}. Rename that variable.")

    def cleaned(self, stations: xr.Dataset) -> xr.Dataset:
        """The stations with the values that are used."""
        return with_checked(stations, self.verdicts(stations)) if self.settings.is_on else stations

    def verdicts(self, stations: xr.Dataset, as_read: xr.Dataset | None = None) -> xr.Dataset:
        """Each variable's `REPORTED`, `CHECKED` and `FLAG`.

        `as_read` still has the impossible values that `stations` have lost.
        """
        dated = has_dates(stations)
        length = step_length(stations["time"].values) if dated else DAY
        steps = step_numbers(stations["time"].values, length) if dated else np.zeros(1, int)
        network = self._network(stations, clock := Clock.of(length))
        fields: dict[str, Any] = {}
        for name, kind in self.kinds.items():
            values = _by_step(stations[name])
            hours = (Step.of(stations[name]).mean_seconds or DAY) / HOUR
            rulings = self.rulings(stations, name)
            checks = Checks(kind, hours, _to_working(stations[name], kind), self.settings.action == "remove")
            found = checked(values.data, steps, clock, network, checks, rulings)
            reported, flags = values, found["flag"]
            if as_read is not None:
                reported = _by_step(as_read[name])
                flags = np.where((reported.notnull() & values.isnull()).data, np.int8(Flag.IMPOSSIBLE), flags)
            units = {key: text for key, text in values.attrs.items() if key == "units"}
            fields |= {
                name + REPORTED: (
                    values.dims,
                    reported.data,
                    {"long_name": f"{name} as read", "ancillary_variables": name + FLAG, **units},
                ),
                name + CHECKED: (values.dims, found["value"], {"long_name": f"{name} as used", **units}),
                name + FLAG: (values.dims, flags, flag_attributes(name)),
            }
        result = xr.Dataset(fields, {"station": stations["station"].values}).unify_chunks()
        return result.assign_coords(time=stations["time"].variable) if dated else result.isel(time=0)

    def rulings(self, stations: xr.Dataset, name: str) -> list[Ruling]:
        """The decisions that concern a variable at these stations, in their order."""
        rows = {str(station): row for row, station in enumerate(stations["station"].values)}
        found = []
        for one in self.decisions:
            if one.station in rows and one.variable in (None, name):
                steps = slice(0, 1)
                if has_dates(stations):
                    index = stations.indexes["time"]
                    steps = slice(*index.slice_indexer(one.start, one.end).indices(len(index))[:2])
                found.append(Ruling(rows[one.station], int(steps.start), int(steps.stop), one.keep))
        return found

    def _network(self, stations: xr.Dataset, clock: Clock) -> Delayed:
        """A delayed `Window`."""
        lat, lon, terrain = stations["lat"].data, stations["lon"].data, self.terrain
        heights = ground = np.full(lat.size, np.nan)
        if "elev" in stations.variables:
            heights = stations["elev"].data
        if terrain is not None and is_dem(terrain) and "temperature" in self.kinds.values():
            ground = dask.delayed(sample, pure=True)(as_argument(terrain["elev"]), lat, lon)
        return dask.delayed(_window, pure=True)(
            lat, lon, heights, ground, dask.delayed(clock, traverse=False, pure=True)
        )


def _window(
    lat: np.ndarray, lon: np.ndarray, heights: np.ndarray, ground: np.ndarray, clock: Clock
) -> Window:
    if not np.isfinite(lat + lon).all():
        raise InputError("Some stations have no position. Give them one or leave them out.")
    return Window(unit_vectors(lat, lon), heights.astype(float), ground, clock)


def with_checked(stations: xr.Dataset, verdicts: xr.Dataset) -> xr.Dataset:
    """`stations`, each variable of which takes its `CHECKED` values, which are in the same order."""
    return stations.assign(
        {
            name: (verdicts[f"{name}{CHECKED}"].dims, verdicts[f"{name}{CHECKED}"].data, stations[name].attrs)
            for name in stations.data_vars
            if f"{name}{CHECKED}" in verdicts
        }
    )


def _by_step(values: xr.DataArray) -> xr.Variable:
    variable = values.variable if "time" in values.dims else values.variable.set_dims(("time", "station"))
    chunks = {"station": -1} if variable.chunks else {"time": 512, "station": -1}
    return variable.transpose("time", "station").chunk(chunks).astype(np.float32)


def _to_working(values: xr.DataArray, kind: str) -> tuple[float, float]:
    """Values of unknown units are taken to be in the working ones."""
    units = stated_units(values)
    if not units or kind not in WORKING_UNITS:
        return 1.0, 0.0
    scale, offset = conversion(units, WORKING_UNITS[kind], Step.of(values))
    return float(scale), 0.0 if kind == "temperature-range" else offset
