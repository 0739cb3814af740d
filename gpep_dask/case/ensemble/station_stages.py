"""The stages of an ensemble case that work at the stations."""

from dataclasses import dataclass

import xarray as xr

from gpep_dask.case.ensemble.inputs import Inputs
from gpep_dask.case.ensemble.schema import EnsembleCase
from gpep_dask.execution.job import Axis, Groups, Stage, StoredGroups, Window
from gpep_dask.methods.regression.parameters import estimator_parameters, field_parameters
from gpep_dask.numerics.layout import spatial_dims
from gpep_dask.verification.station_metrics import station_metrics

WORKSPACE_BYTES = 100_000_000


@dataclass(frozen=True)
class StationStages:
    """Learning the parameters, and estimating each station from the others."""

    case: EnsembleCase
    inputs: Inputs

    @property
    def time(self) -> Axis:
        """The steps, in the blocks of the stations and the fit."""
        return Axis(self.inputs.times, self.case.chunks.time or self.inputs.problem.time_block)

    @property
    def arrays(self) -> int:
        """The arrays that describe one estimate of every variable."""
        recipe = self.inputs.problem.recipe
        return sum(len(recipe.fields(name)) for name in recipe.variables) + len(self.inputs.problem.gridded)

    @property
    def task_bytes(self) -> int:
        """The memory that a block of the stations' estimates needs."""
        steps = min(self.time.block, self.inputs.times.size)
        return WORKSPACE_BYTES + 12 * self.arrays * steps * self.inputs.problem.stations.sizes["station"]

    def learning(self) -> list[Stage]:
        """What is learnt once, from the whole record."""
        return [Stage("parameters", self._parameters, task_bytes=3 * WORKSPACE_BYTES)]

    def estimating(self) -> list[Stage]:
        """The reports, their leave-one-out estimates, and the scores of those."""
        size = 6 * self.arrays * self.inputs.times.size * self.inputs.problem.stations.sizes["station"]
        return [
            Stage("stations", self._stations, {"time": self.time}, 1, size, self.task_bytes),
            Stage("metrics", self._metrics, task_bytes=2 * WORKSPACE_BYTES, redo_when_extended=True),
        ]

    def parameters(self, stored: StoredGroups) -> xr.Dataset:
        """The stored parameters."""
        # A fit of the basins' cells alone lies on `point`.
        dims = ["time", "point", *spatial_dims(self.inputs.target)]
        return stored.open_unchunked("fit").drop_dims(dims, errors="ignore").chunk()

    def _parameters(self, _stored: StoredGroups, _window: Window) -> Groups:
        parameters = estimator_parameters(self.inputs.problem)
        return {"fit": parameters.merge(field_parameters(self.inputs.problem, parameters))}

    def _stations(self, stored: StoredGroups, window: Window) -> Groups:
        problem, first = self.inputs.problem, self.inputs.period.start
        observations = problem.observations(
            slice(first + window["time"].start, first + window["time"].stop), self.time.block
        )
        withheld = problem.withheld(observations, self.parameters(stored))
        labels = {"station": problem.stations["station"].variable}
        if "elev" in problem.stations.variables:
            labels["station_elev"] = problem.stations["elev"].variable
        return {"stations": withheld.assign_coords(labels)}

    def _metrics(self, stored: StoredGroups, _window: Window) -> Groups:
        thresholds = {name: variable.event_threshold for name, variable in self.case.variables.items()}
        return {"stations": station_metrics(stored.open_unchunked("stations"), thresholds)}
