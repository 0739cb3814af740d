"""One variable of some stations, from the file's columns to what a method takes."""

import warnings
from collections.abc import Mapping

import xarray as xr

from gpep_dask.errors import InputWarning
from gpep_dask.preparation.aggregation import aggregated, report_mixed_steps, statistic_of
from gpep_dask.preparation.quality import without_impossible
from gpep_dask.preparation.times import Step
from gpep_dask.preparation.variables import derive


def prepare_reports(
    stations: xr.Dataset,
    name: str,
    origin: str,
    label: str,
    kind: str,
    units: str | None = None,
    step: Step | None = None,
    day_ends: float | None = None,
) -> xr.DataArray:
    """The variable `name` from the column or formula `origin`: in working units, possible, and on `step`."""
    values = without_impossible(derive(stations, origin, label, kind, units), name, kind, label).rename(name)
    if kind == "precipitation" and not step:
        report_mixed_steps(values, label)
    return aggregated(values, step, statistic_of(name, kind), day_ends)


def reports_as_read(
    stations: xr.Dataset, wanted: Mapping[str, tuple[str, str, str | None]], label: str, step: Step | None
) -> xr.Dataset | None:
    """Variables, by origin, kind and units, before any repair. None if a `step` combines the reports."""
    if step:
        return None
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", InputWarning)  # `prepare_reports` has said it all
        return xr.Dataset(
            {
                name: derive(stations, origin, label, kind, units)
                for name, (origin, kind, units) in wanted.items()
            }
        )
