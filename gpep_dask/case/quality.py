"""Quality control in a case: its keys, its stages, and what a run says of it."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Annotated, Any, Literal, Self

import dask.array as da
import numpy as np
import xarray as xr
from pydantic import BeforeValidator, model_validator

from gpep_dask.case.revisions import in_stored_order, station_labels
from gpep_dask.case.sources import source_from_path
from gpep_dask.errors import warn
from gpep_dask.execution.job import Axis, Groups, Stage, StoredGroups, Window
from gpep_dask.inputs.decisions import read_decisions
from gpep_dask.inputs.source import Source
from gpep_dask.numerics.cells import in_blocks
from gpep_dask.preparation.checks.checker import CHECKED, COUNTS, FLAG, REPORTED, Checker
from gpep_dask.preparation.checks.flags import FIRST_FAULT, MEANINGS, Flag
from gpep_dask.preparation.checks.settings import Quality

_EMPTIED = "_emptied_steps"
_REPORTS_PER_COUNT = 4_000_000
_LARGE_LOSS = 0.05
_REMEDY = '`report` shows why. To keep them, give quality.decisions or set quality.action = "flag".'
_WORKSPACE_PER_STATION = 100_000


class CaseQuality(Quality):
    """Checks of each report against its neighbours and its own record."""

    decisions: Annotated[Source | None, BeforeValidator(source_from_path)] = None
    """A table of reports or stations to `keep` or `remove`, whatever the checks say."""

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.decisions is not None and not self.is_on:
            raise ValueError('decisions need action = "remove", or "flag" to act on them alone')
        return self

    def checker(self, kinds: Mapping[str, str], ids: Iterable[object], terrain: xr.Dataset | None) -> Checker:
        """For some variables of the stations with these ids."""
        decisions = read_decisions(self.decisions, list(map(str, ids)), kinds) if self.decisions else []
        return Checker(kinds, self, decisions, terrain)


class QualityOnRequest(CaseQuality):
    """Checks of each report against its neighbours and its own record."""

    action: Literal["remove", "flag", "off"] = "off"
    """`remove` leaves out faulty reports, moves late or early ones and trusts doubtful ones less. `flag` only
    marks them."""


@dataclass(frozen=True)
class QualityStages:
    """Writing every report with its verdict to the group `stations`, where later stages read them."""

    checker: Checker
    record: xr.Dataset
    """The stations. Steps beyond `times` inform the checks."""
    as_read: Callable[[], xr.Dataset | None]
    times: xr.DataArray | None
    block: int | None
    """The steps in a block; None where the store's time axis is another."""

    def all(self) -> list[Stage]:
        """None, if quality control is off."""
        if not self.checker.settings.is_on:
            return []
        count = self.record.sizes["station"] * len(self.checker.kinds)
        stored_bytes = 9 * count * (1 if self.times is None else self.times.size)
        axes = {"time": Axis(self.times, self.block)} if self.times is not None and self.block else {}
        task_bytes = _WORKSPACE_PER_STATION * self.record.sizes["station"]
        return [
            Stage(
                "quality",
                self._flags,
                axes,
                1,
                stored_bytes,
                task_bytes,
                with_new_stations="grow",
                judges=True,
            ),
            Stage("flag counts", self._counts, redo_when_extended=True),
        ]

    def summary(self) -> list[str]:
        """For `check`."""
        decided = (
            f", with {len(self.checker.decisions)} decision(s) of yours" if self.checker.decisions else ""
        )
        return [f"quality control: {self.checker.settings.action}{decided}"]

    def conclusion(self, stored: StoredGroups) -> list[str]:
        """How many reports got each flag. Large losses also get a warning."""
        if not self.checker.settings.is_on:
            return []
        stations = stored.open_unchunked("stations")
        return [self._conclude(name, stations) for name in self.checker.kinds]

    def _conclude(self, name: str, stations: xr.Dataset) -> str:
        counts = stations[name + COUNTS].values.sum(axis=0).astype(int)
        removed = counts[FIRST_FAULT if self.checker.settings.action == "remove" else Flag.IMPOSSIBLE :].sum()
        if emptied := int(stations[name + _EMPTIED]):
            warn(f"Quality control left no report of {name} at {emptied} step(s). {_REMEDY}")
        elif removed > _LARGE_LOSS * counts.sum():
            warn(f"Quality control removed {removed / counts.sum():.0%} of the reports of {name}. {_REMEDY}")
        reasons = [
            f"{counts[flag]} {MEANINGS[flag].replace('_', ' ')}" for flag in Flag if flag and counts[flag]
        ]
        line = f"Quality of {name}: {counts.sum()} reports, {counts[1:].sum()} flagged, {removed} removed"
        return f"{line} ({', '.join(reasons)})" if reasons else line

    def used(self, stored: StoredGroups) -> xr.Dataset:
        """The stored `CHECKED` values, by station id."""
        return stored.open("stations")[[name + CHECKED for name in self.checker.kinds]].reset_coords(
            drop=True
        )

    @cached_property
    def _verdicts(self) -> xr.Dataset:
        return self.checker.verdicts(self.record, self.as_read())

    def _flags(self, stored: StoredGroups, window: Window) -> Groups:
        verdicts = self._verdicts
        if self.times is not None:
            dates = self.times.values[window.get("time", slice(None))]
            verdicts = verdicts.sel(time=dates).chunk(time=self.block or 512)
        places = self.record.coords.to_dataset().drop_dims("time", errors="ignore")
        if "elev" in self.record.variables:
            places = places.assign_coords(elev=self.record["elev"].variable)
        ordered = in_stored_order(verdicts.assign_coords(places.coords), stored)
        return {"stations": ordered.reset_coords(drop=True).assign_coords(station_labels(ordered))}

    def _counts(self, stored: StoredGroups, _window: Window) -> Groups:
        stations = stored.open_unchunked("stations")
        sizes = {"time": stations.sizes.get("time", 1), "station": stations.sizes["station"]}
        lengths = sizes | {"time": max(_REPORTS_PER_COUNT // sizes["station"], 1)}
        counts: dict[str, Any] = {}
        for name in self.checker.kinds:
            flags, reported, used = (
                in_blocks(stations[name + ending].variable, sizes, lengths)
                for ending in (FLAG, REPORTED, CHECKED)
            )
            tallies = da.map_blocks(
                _tally, flags, reported, chunks=(1, flags.shape[1], len(Flag)), new_axis=2, dtype=np.int32
            )
            described = {"long_name": f"reports of {name} with each flag", "units": "1"}
            counts[name + COUNTS] = ("station", "flag"), tallies.sum(axis=0, dtype=np.int32), described
            emptied = da.isfinite(reported).any(axis=1) & da.isnan(used).all(axis=1)
            described = {"long_name": f"steps at which every report of {name} was removed", "units": "1"}
            counts[name + _EMPTIED] = (), emptied.sum().astype(np.int32), described
        return {"stations": xr.Dataset(counts, {"flag": np.array(MEANINGS, object)})}


def _tally(flags: np.ndarray, reported: np.ndarray) -> np.ndarray:
    """``(1, station, flag)``."""
    known = np.isfinite(reported)
    return np.stack([((flags == flag) & known).sum(axis=0, dtype=np.int32) for flag in Flag], axis=1)[None]
