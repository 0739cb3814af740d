"""Gridded products as predictors, read only where and when a block needs them."""

from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr
from dask.base import tokenize

from gpep_dask.errors import InputError
from gpep_dask.methods.regression.settings import Interpolation
from gpep_dask.methods.regression.transforms import BoxCox
from gpep_dask.numerics.layout import spatial_dims
from gpep_dask.numerics.sampling import Locator, Stencil
from gpep_dask.numerics.steps import MONTHLY, month_numbers, seconds, step_length

_VALUES_PER_READ = 1 << 24
_LONGEST_GAP = 1.5  # in typical steps of the source: beyond this a file is missing


class Gridded:
    """A static field, a monthly climatology or a time series of fields."""

    def __init__(
        self, name: str, source: xr.DataArray, settings: Interpolation, *, from_terrain: bool = False
    ) -> None:
        space = spatial_dims(source)
        if "member" in source.dims:
            source = source.chunk({"time": 16} if "time" in source.dims else {}).mean("member")
        source = source.squeeze([dim for dim in source.dims if dim not in space and source.sizes[dim] == 1])
        self._axis = [str(dim) for dim in source.dims if dim not in space]
        if self._axis not in ([], ["time"], ["month"]) or source.sizes.get("month", 12) != 12:
            raise InputError(
                f"The predictor {name!r} has the dimensions {dict(source.sizes)}. Beyond space it may have "
                "a time or 12 months only: select one level first."
            )
        self.source, self.settings, self.from_terrain = source.transpose(*space, ...), settings, from_terrain

    def __dask_tokenize__(self) -> str:
        return tokenize(self.source, self.settings.model_dump(), self.from_terrain)

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_locator"}

    @property
    def static(self) -> bool:
        """Whether it is the same at every step."""
        return not self._axis

    @property
    def is_climatology(self) -> bool:
        """Whether it has one field for each calendar month."""
        return not self.static and self._months is not None

    @cached_property
    def _months(self) -> np.ndarray | None:
        """For a climatology, the layer of each calendar month."""
        if self._axis == ["month"]:
            return np.argsort(self.source["month"].values)
        times = self.source["time"].values
        months = month_numbers(times) % 12
        whole_year = times.size == 12 == np.unique(months).size and step_length(times) == MONTHLY
        return np.argsort(months) if whole_year else None

    @cached_property
    def _locator(self) -> Locator:
        return Locator(self.source)

    def stencil(self, lat: np.ndarray, lon: np.ndarray) -> Stencil:
        """Where points lie in the source."""
        return self._locator.stencil(
            lat, lon, linear=self.settings.interpolation == "linear", clamp=self.from_terrain
        )

    def covers(self, times: np.ndarray) -> np.ndarray:
        """Which times have a value."""
        return np.ones(len(times), bool) if self.static else np.isfinite(self._bracket(times)[2])

    def used_for(self, times: np.ndarray) -> xr.DataArray:
        """The part of the source that some times read."""
        if self.static or self._months is not None:
            return self.source
        before, after, _ = self._bracket(times)
        return self.source.isel(time=slice(before.min(), after.max() + 1))

    def at(self, lat: np.ndarray, lon: np.ndarray, times: np.ndarray) -> np.ndarray:
        """Values as ``(point, time)``, or ``(point,)`` if static; NaN outside the source."""
        stencil = self.stencil(lat, lon)
        if self.static:
            values = self._read(stencil, {})[:, 0]
        else:
            before, after, share = self._bracket(times)
            layers, rows = np.unique([before, after], return_inverse=True)
            pieces = np.array_split(
                layers, min(layers.size, 1 + layers.size * stencil.weights.shape[1] // _VALUES_PER_READ)
            )
            read = np.hstack([self._read(stencil, {self._axis[0]: piece}) for piece in pieces])
            first, second = rows.reshape(2, -1)
            values = np.take(read, first, axis=1)
            if share.any():
                values += share.astype(np.float32) * (np.take(read, second, axis=1) - values)
        return (
            BoxCox(self.settings.exponent).forward(values) if self.settings.transform == "boxcox" else values
        )

    def _read(self, stencil: Stencil, layers: dict[str, np.ndarray]) -> np.ndarray:
        runs = {dim: slice(i[0], i[-1] + 1) if i[-1] - i[0] == i.size - 1 else i for dim, i in layers.items()}
        # This runs inside a task, which must not wait for other workers.
        part = self.source.variable.isel({**stencil.window, **runs}).compute(scheduler="synchronous")
        return stencil.apply(part.values.reshape(stencil.weights.shape[1], -1).astype(np.float32))

    def _bracket(self, times: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The layers before and after each time, and the second's share: NaN if it is not covered."""
        if self._months is not None:
            layers = self._months[month_numbers(times) % 12]
            return layers, layers, np.zeros(len(times))
        known, wanted = _in_calendar_of(self.source["time"].values, times), seconds(times)
        layers = np.flatnonzero(np.isfinite(known))
        known = known[layers]
        before = np.clip(np.searchsorted(known, wanted, side="right") - 1, 0, known.size - 1)
        after = np.minimum(before + (wanted > known[before]), known.size - 1)
        width, step = known[after] - known[before], np.median(np.diff(known))
        share = np.where(width > 0, (wanted - known[before]) / np.maximum(width, 1), 0)
        # Half a step beyond either end is covered, as by a day's mean stamped at noon.
        covered = (wanted >= known[0] - step / 2) & (wanted <= known[-1] + step / 2)
        return (
            layers[before],
            layers[after],
            np.where(covered & (width <= _LONGEST_GAP * step), share, np.nan),
        )


def _in_calendar_of(times: np.ndarray, other: np.ndarray) -> np.ndarray:
    """`times` in seconds on the calendar of `other`; NaN for dates that it lacks."""
    index = xr.DataArray(np.arange(len(times)), {"time": times})
    calendar = xr.DataArray(other).dt.calendar
    if index["time"].dt.calendar != calendar:
        index = index.convert_calendar(calendar, align_on="date")
    result = np.full(len(times), np.nan)
    result[index.values] = seconds(index["time"].values)
    return result
