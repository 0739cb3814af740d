import dask
import numpy as np
import pytest
import xarray as xr

from gpep_dask import regress
from gpep_dask.methods.ensemble.fields import Structure, TilePlan
from gpep_dask.numerics.regions import Regions
from gpep_dask.numerics.seasons import calendar_positions, month_weights, season_weights
from gpep_dask.numerics.sphere import unit_vectors
from gpep_dask.numerics.vecchia import Covariance
from tests import networks


def climate(west, seed, smooth_in):
    """Weather that is smooth in some months, and mostly noise in the others."""
    network = networks.stations(70, 365, seed, west=west)
    is_smooth = network["time"].dt.month.isin(smooth_in).values[:, None]
    noise = np.random.default_rng(seed).normal(size=(365, 70))
    field = np.where(is_smooth, 2 * networks.gaussian_field(network, 60, seed), 2 * noise)
    return network.assign(t=(("time", "station"), field)).drop_vars(["elev", "station"])


def test_one_case_serves_two_climates_as_well_as_a_case_for_each():
    parts = [climate(10, 0, range(1, 13)), climate(40, 1, [5, 6, 7, 8, 9, 10])]
    held, rest = ([one.isel(station=rows) for one in parts] for rows in (slice(20), slice(20, None)))

    def errors(stations, truth):
        points = truth.drop_dims("time").rename(station="point")
        fit = regress(stations, points, {"t": {"kind": "temperature", "length": 20, "lag1": 0}}).compute()
        return fit["t"].values - truth["t"].values, fit["t_sigma"].values

    joint, sigma = errors(*(xr.concat(one, "station") for one in (rest, held)))
    months = parts[0]["time"].dt.month
    for i, columns in enumerate((slice(20), slice(20, None))):
        assert abs(joint[:, columns]).mean() < 1.02 * abs(errors(rest[i], held[i])[0]).mean()
        for season in ([1, 2], [7, 8]):
            scores = (joint / sigma)[months.isin(season).values, columns]
            assert np.mean(abs(scores) < 1.645) == pytest.approx(0.9, abs=0.035)
    # Where reports are noise, the best estimate is the mean, whose error is 2.
    assert joint[months.isin([1, 2]).values, 20:].std() < 2.1


def test_weights_change_smoothly_in_space_and_through_the_year():
    random = np.random.default_rng(0)
    regions = Regions.of(unit_vectors(random.uniform(30, 50, 600), random.uniform(-125, -80, 600)))
    assert len(regions) > 6
    days = calendar_positions(xr.date_range("2003-12-01", "2005-02-01").values, 86400)
    transect = regions.weights(unit_vectors(40.0, np.arange(-140, -60, 0.02))).T
    for weights in (transect, month_weights(days), season_weights(days)):
        np.testing.assert_allclose(weights.sum(axis=0), 1)
        assert abs(np.diff(weights)).max() < 0.04 and weights.max() > 0.8


def test_a_random_field_has_each_regions_length_and_unit_variance():
    lat, lon = np.meshgrid(np.linspace(-0.5, 0.5, 12), np.linspace(0, 30, 301), indexing="ij")
    regions = [(*unit_vectors(0, one), 0.05, np.log(factor), 0, 0) for one, factor in ((5, 0.3), (25, 3))]
    structure = Structure(Covariance(50, regions=tuple(regions)))
    plan = TilePlan(lat, lon, np.arange(lat.size), {"r": structure})
    fields = plan.draw("r", 0, [1], np.arange(400))[0].at()[:, : lat.size].reshape(400, *lat.shape)
    np.testing.assert_allclose(fields.var(axis=0).mean(axis=0), 1, atol=0.2)
    for columns, length in ((slice(30, 70), 15), (slice(230, 270), 150)):
        part = fields[..., columns]
        assert np.mean(part[..., 1:] * part[..., :-1]) / part.var() == pytest.approx(
            np.exp(-11.1 / length), abs=0.03
        )


def test_a_step_does_not_depend_on_the_block_or_period_that_it_is_in():
    network = networks.with_gaps(networks.stations(30, 120, t=networks.temperature, prcp=networks.rain), 0.1)
    random, growing = np.random.default_rng(0), np.linspace(0.2, 3, 120)
    network["t"] = network["t"] + growing[:, None] * random.normal(size=30)
    axes = {"time": network["time"], "lat": np.linspace(45, 46, 4), "lon": np.linspace(10, 11, 4)}
    model = xr.DataArray(growing[:, None, None] * random.normal(size=(120, 4, 4)), axes)
    arguments = network, networks.grid(3, 3), {"t": "temperature", "prcp": "precipitation"}
    whole = regress(*arguments, predictors={"model": model})
    part = regress(
        *arguments, predictors={"model": model}, time=slice("2001-03-25", None), chunks={"time": 20}
    )
    whole, part = dask.compute(whole.sel(time=part["time"]), part)
    xr.testing.assert_allclose(whole, part, rtol=1e-4, atol=1e-4)
