"""All the work for one block of members."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
import xarray as xr

from gpep_dask.methods.ensemble import kernels
from gpep_dask.methods.ensemble.fields import Structure, TilePlan
from gpep_dask.methods.regression.climatology.stored import REGIONS
from gpep_dask.methods.regression.settings import Variable
from gpep_dask.methods.regression.structure import DEPARTURES, FIELD_PARAMETERS, GAUGE_SHARE
from gpep_dask.methods.regression.transforms import transform_of
from gpep_dask.numerics.expression import Expression
from gpep_dask.numerics.lanes import to_lanes
from gpep_dask.numerics.lazy import unbox
from gpep_dask.numerics.sphere import unit_vectors
from gpep_dask.numerics.steps import month_numbers, step_numbers
from gpep_dask.numerics.vecchia import Covariance

Support = Literal["point", "cell"]

_MOST_NOISE = 0.9
_NOISE_NODES, _NOISE_WEIGHTS = np.polynomial.hermite_e.hermegauss(5)
TAIL_SIGNS = {"_tail_low": -1.0, "_tail_high": 1.0}


@dataclass(frozen=True)
class Drawing:
    """The checked settings of an ensemble."""

    variables: Mapping[str, Variable]
    """Parents before the variables linked to them."""
    derived: Mapping[str, Expression]
    keeps_fields: bool
    step_length: int
    seed: int
    support: Support = "point"

    @property
    def outputs(self) -> list[str]:
        """The names of all that is stored."""
        return [
            *self.variables,
            *self.derived,
            *(f"{name}_rnd" for name in self.variables if self.keeps_fields),
        ]


def field_structures(
    parameters: Mapping[Any, Any], names: list[str], support: Support
) -> dict[str, Structure]:
    """Each variable's correlations, from a fit's parameters."""
    return {name: _structure(parameters, name, support) for name in names}


def _structure(parameters: Mapping[Any, Any], name: str, support: Support) -> Structure:
    length, share, local_length, persistence, lag1 = (
        float(parameters[f"{name}_{key}"]) for key in FIELD_PARAMETERS
    )
    regions: tuple = ()
    if f"{name}_{DEPARTURES}" in parameters:
        regions = tuple(map(tuple, np.hstack([parameters[REGIONS], parameters[f"{name}_{DEPARTURES}"]])))
        if support == "cell":  # what leaves the field is its local part
            noise = min(float(parameters[f"{name}_{GAUGE_SHARE}"]), share, _MOST_NOISE)
            share = (share - noise) / (1 - noise)
    return Structure(Covariance(length, share, local_length, regions), lag1, persistence)


def mixing_weights(correlation: np.ndarray) -> np.ndarray:
    """The lower Cholesky factor, also where variables are perfectly correlated."""
    factor = np.zeros_like(correlation, float)
    for j in range(len(correlation)):
        column = correlation[j:, j] - factor[j:, :j] @ factor[j, :j]
        if column[0] > 1e-9:
            factor[j:, j] = column / np.sqrt(column[0])
    return factor


class _Distribution:
    """One variable's fit in a block, as ``(step, cell)``."""

    def __init__(
        self, name: str, variable: Variable, fit: xr.Dataset, cells: Any, parameters: Mapping[Any, Any]
    ) -> None:
        def read(suffix: str) -> np.ndarray:
            return to_lanes(fit[name + suffix].values.reshape(fit.sizes["time"], -1)[:, cells])

        self._variable, self._mu, self._sigma = variable, read("_mu"), read("_sigma")
        self._poe = read("_poe") + 0 * self._mu if variable.occurrence else None
        self.lasting = read("_lasting_share") if f"{name}_lasting_share" in fit else None
        self._ends = {sign: read(suffix) for suffix, sign in TAIL_SIGNS.items() if name + suffix in fit}
        self._noise = np.minimum(read("_noise_share"), _MOST_NOISE) if f"{name}_noise_share" in fit else None
        self._cap = None
        if variable.cap:
            self._cap = read("_max") + (2 if variable.transform == "none" else 0.2) * self._sigma
            self._mu = np.minimum(self._mu, self._cap)
        self._ecdf = None
        if variable.transform == "ecdf":
            sizes = fit[f"{name}_mu"].isel(time=0).sizes
            lat, lon = (fit[key].variable.set_dims(sizes).values.ravel()[cells] for key in ("lat", "lon"))
            positions = np.resize(unit_vectors(lat, lon), (self._mu.shape[1], 3))
            self._ecdf = transform_of(
                name, variable, parameters, positions, month_numbers(fit["time"].values) % 12
            )

    def at(self, field: np.ndarray) -> np.ndarray:
        """A member. With a share of noise, it is the mean over that noise of what a gauge would measure."""
        if self._noise is None:
            return self._at_gauge(field)
        smooth = np.sqrt(1 - self._noise) * field
        if self._poe is None and self._variable.transform == "none":
            return self._at_gauge(smooth)
        deviation, weights = np.sqrt(self._noise), _NOISE_WEIGHTS / _NOISE_WEIGHTS.sum()
        mean = np.zeros_like(field)
        for node, weight in zip(_NOISE_NODES.tolist(), weights.tolist(), strict=True):
            mean += weight * self._at_gauge(smooth + node * deviation)
        return mean

    def _at_gauge(self, field: np.ndarray) -> np.ndarray:
        variable, values = self._variable, np.empty_like(field)
        flat = (field.ravel(), self._mu.ravel(), self._sigma.ravel())
        low, high = variable.bounds
        if self._poe is None:
            kernels.perturb(*flat, values.ravel())
        else:
            kernels.perturb_events(*flat, self._poe.ravel(), values.ravel())
            above_threshold = float(
                np.nextafter(np.float32(variable.event_threshold or 0), np.float32(np.inf))
            )
            low = max(low, variable.smallest_event, above_threshold)
        for sign, end in self._ends.items():
            kernels.bend(self._mu.ravel(), end.ravel(), sign, values.ravel())
        if self._cap is not None:
            np.minimum(values, self._cap, out=values)
        if self._ecdf is not None:
            values = np.ascontiguousarray(
                np.where(np.isneginf(values), values, self._ecdf.inverse(values.T).T)
            )
        kernels.finish(
            values.ravel(), variable.exponent if variable.transform == "boxcox" else 0.0, low, high
        )
        return values


def draw_members(
    fit: xr.Dataset, members: xr.DataArray, plans: xr.DataArray, parameters: xr.DataArray, drawing: Drawing
) -> xr.Dataset:
    """Some members of every variable, in one tile over some steps."""
    plan: TilePlan = unbox(plans)
    shape = (members.size, fit.sizes["time"], plans.size)
    outputs = {name: np.empty(shape, np.float32) for name in drawing.outputs}
    if plan.located.any() and any(fit[f"{name}_mu"].notnull().any() for name in drawing.variables):
        _fill(outputs, fit, members["member"].values, plan, unbox(parameters), drawing)
    else:
        for values in outputs.values():
            values.fill(np.nan)
    return xr.Dataset(
        {
            name: (("member", "time", *plans.dims), values.reshape(*shape[:2], *plans.shape))
            for name, values in outputs.items()
        },
        {"member": members["member"].variable, **{dim: fit[dim].variable for dim in fit.xindexes}},
    )


def _fill(
    outputs: Mapping[str, np.ndarray],
    fit: xr.Dataset,
    members: np.ndarray,
    plan: TilePlan,
    parameters: xr.Dataset,
    drawing: Drawing,
) -> None:
    names, count = list(drawing.variables), int(plan.located.sum())
    cells = slice(None) if plan.located.all() else plan.located
    steps = step_numbers(fit["time"].values, drawing.step_length)
    mixing = mixing_weights(parameters["correlation"].sel(variable=names, linked_variable=names).values)
    distributions = [_Distribution(name, drawing.variables[name], fit, cells, parameters) for name in names]
    for row, member in enumerate(members):
        fields = [
            plan.draw(name, drawing.seed, member, steps, one.lasting)
            for name, one in zip(names, distributions, strict=True)
        ]
        drawn = {}
        for i in reversed(range(len(names))):  # last first, while those before it are still unmixed
            if mixing[i, i] != 1:
                fields[i] *= np.float32(mixing[i, i])
            for j in np.flatnonzero(mixing[i, :i]):
                kernels.add_scaled(fields[j].ravel(), mixing[i, j], fields[i].ravel())
            drawn[names[i]] = distributions[i].at(fields[i])
            if drawing.keeps_fields:
                drawn[f"{names[i]}_rnd"] = np.where(np.isnan(drawn[names[i]]), np.nan, fields[i])
        for name, formula in drawing.derived.items():
            drawn[name] = formula.evaluate(drawn)
        for name, values in outputs.items():
            values[row][:, ~plan.located] = np.nan
            values[row][:, cells] = drawn[name][:, :count]
