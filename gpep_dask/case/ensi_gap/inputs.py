"""Reading and checking all that an EnSI-GAP case names."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import xarray as xr

from gpep_dask.case.blocks import read_in_blocks
from gpep_dask.case.ensi_gap.networks import Networks
from gpep_dask.case.ensi_gap.observations import Reports, read_reports
from gpep_dask.case.ensi_gap.schema import EnsiGapCase
from gpep_dask.errors import InputError, examples, warn
from gpep_dask.inputs.grids import read_grid
from gpep_dask.methods.ensi_gap.background import NO_CELL, nearest_cells
from gpep_dask.methods.ensi_gap.observations import on_background_steps, site_positions
from gpep_dask.methods.ensi_gap.problem import Problem, block_lengths
from gpep_dask.numerics.cells import positions
from gpep_dask.numerics.layout import spatial_dims
from gpep_dask.numerics.steps import seconds, step_length
from gpep_dask.preparation import quality
from gpep_dask.preparation.accumulations import from_first_known
from gpep_dask.preparation.checks.checker import Checker
from gpep_dask.preparation.checks.settings import Quality
from gpep_dask.preparation.formulas import needed_names
from gpep_dask.preparation.times import period_slice, shown
from gpep_dask.preparation.variables import derive

_TARGET_SAMPLE = 20_000


@dataclass(frozen=True)
class Inputs:
    """A case's data in working units."""

    case: EnsiGapCase
    background: xr.Dataset
    reports: list[Reports]
    target: xr.Dataset | None

    @classmethod
    def read(cls, case: EnsiGapCase) -> Self:
        """Cut to the case's period."""
        reports = [
            read_reports(key, source, name, variable, case.validation.only)
            for key, source in case.sources.items()
            for name, variable in case.variables.items()
            if not isinstance(source.expressions, dict) or name in source.expressions
        ]
        background, period = _read_background(case), (case.time.start, case.time.end)
        reports = [_on_steps(one, background, case) for one in reports]
        if any(period) and "time" in background.dims:
            background = background.isel(time=period_slice(background, *period, case.background.label))
        elif any(period):
            reports = [
                replace(one, data=one.data.isel(time=period_slice(one.data, *period, one.label)))
                for one in reports
            ]
        return cls(case, background, reports, None if case.target is None else read_grid(case.target, []))

    @property
    def prefixed(self) -> bool:
        """Whether there are several sources of stations, whose ids may clash."""
        return len({one.key for one in self.reports if one.withholdable is not None}) > 1

    def checker(self, networks: Networks) -> Checker:
        """For the variables that the stations hold. They are joined only if they are to be checked."""
        stations = networks.stations if self.case.quality.is_on else xr.Dataset()
        kinds = {name: one.kind for name, one in self.case.variables.items() if name in stations}
        if not kinds:
            return Checker({}, Quality(action="off"))
        # A forecast's orography is too smooth to tell a wrong height by.
        return self.case.quality.checker(kinds, stations["station"].values, self.target)

    def problem(self, sources: list[xr.Dataset] | None = None) -> Problem:
        """The case's problem, or the same with other values of the reports."""
        case, sources = self.case, sources or [one.data for one in self.reports]
        chunks = _chosen_lengths(case, self.background) | _chosen_lengths(
            case, self.background if self.target is None else self.target
        )
        return Problem(sources, self.background, case.variables, case.ensi_gap, self.target, chunks)

    def survey(self, problem: Problem) -> list[str]:
        """Check that the inputs meet in space and time, and say what was understood."""
        case = self.case
        lines = [
            quality.describe_grid(self.background[list(case.variables)], "background", case.background.label)
        ]
        if case.ensi_gap.ensemble and self.background.sizes.get("member", 1) < 2:
            warn(
                f"{case.background.label} has no ensemble dimension, so only the scale matrix is used. "
                "Set names.member, or ensi_gap.ensemble = false."
            )
        for reports in self.reports:
            self._check_steps(reports, problem.times)
            if reports.withholdable is None:
                lines.append(quality.describe_grid(reports.data[[reports.name]], "radar", reports.label))
            else:
                quality.check_distances(reports.data, self.background, reports.label)
                lines += quality.describe_stations(
                    reports.data, {reports.name: reports.origin}, reports.label
                )
            self._check_cover(
                *site_positions(reports.data), reports.label, "observation site(s)", "are left out"
            )
        if self.target is not None and case.target is not None:
            lines.append(quality.describe_grid(self.target, "target", case.target.label))
            lat, lon = (one.ravel()[:: 1 + one.size // _TARGET_SAMPLE] for one in positions(self.target))
            self._check_cover(lat, lon, case.target.label, "places checked", "stay empty")
        for name, variable in case.variables.items():
            if keys := variable.chosen_keys(problem.settings):
                lines.append(f"{name}: {', '.join(keys)} will be chosen by cross-validation")
            if problem.lapse_rate(name):
                lines.append(f"{name}: moved by {problem.settings.lapse_rate:g} K/km where heights are known")
            elif variable.kind == "temperature" and problem.settings.lapse_rate:
                lines.append(f"{name}: not corrected for height, as {case.background.label} has no elevation")
        return lines

    def _check_cover(self, lat: np.ndarray, lon: np.ndarray, label: str, what: str, fate: str) -> None:
        outside = nearest_cells(self.background, lat, lon, self.case.ensi_gap.max_offset) == NO_CELL
        background = self.case.background.label
        if outside.all():
            raise InputError(
                f"All of {label} lies outside {background}. Check the positions and crs of both."
            )
        if outside.any():
            warn(f"{label}: {outside.sum()} of {outside.size} {what} lie outside {background} and {fate}.")

    def _check_steps(self, reports: Reports, times: np.ndarray | None) -> None:
        if times is None or "time" not in reports.data.dims:
            return
        own = reports.data["time"].values
        if (absent := times[~np.isin(seconds(times), seconds(own))]).size:
            warn(
                f"{reports.label} has no {reports.name} at {absent.size} step(s) "
                f"({examples(map(shown, absent))})."
            )
        is_amount = self.case.variables[reports.name].is_precipitation
        if is_amount and min(own.size, times.size) > 2 and step_length(own) != step_length(times):
            warn(
                f"{reports.label} has steps of {step_length(own) / 3600:g} h and the background of "
                f"{step_length(times) / 3600:g} h. Amounts are compared as they are: "
                "sum them to one length first."
            )


def _on_steps(reports: Reports, background: xr.Dataset, case: EnsiGapCase) -> Reports:
    data = on_background_steps(reports.data, background, case.variables, case.time.day_ends)
    return reports if data is reports.data else replace(reports, data=data, as_read=None)


def _chosen_lengths(case: EnsiGapCase, grid: xr.Dataset) -> dict[str, int]:
    dims = spatial_dims(grid)
    side = case.chunks.space and case.chunks.space ** (2 // len(dims))
    sizes = {"time": case.chunks.time, "member": case.chunks.member} | dict.fromkeys(dims, side)
    return {dim: size for dim, size in sizes.items() if size}


def _read_background(case: EnsiGapCase) -> xr.Dataset:
    source = case.background
    origins = {name: one.background or name for name, one in case.variables.items()}
    data = read_grid(source, needed_names(origins.values()))
    data = read_in_blocks(data, block_lengths(data, _chosen_lengths(case, data)))
    fields = {
        name: derive(data, origins[name], source.label, variable.kind, variable.units)
        for name, variable in case.variables.items()
    }
    heights = {"elev": data["elev"].variable} if "elev" in data else {}
    return from_first_known(xr.Dataset(heights | fields))
