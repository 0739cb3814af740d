import numpy as np
import pytest
import xarray as xr

from gpep_dask import InputError, ensemble, regress
from gpep_dask.methods.ensemble import kernels
from gpep_dask.methods.regression.kriging.tails import bent
from tests import networks


def at_points(network):
    return network.drop_dims("time").drop_vars("station").rename(station="point").reset_coords("elev")


@pytest.mark.parametrize("sign", [-1.0, 1.0])
def test_a_tail_keeps_its_first_half_and_never_reaches_its_end(sign):
    scores, mu, end = np.linspace(-20, 60, 320, dtype=np.float32), np.float32(2), np.float32(10)
    found = sign * scores
    kernels.bend(np.full_like(scores, sign * mu), np.full_like(scores, sign * end), sign, found)
    found *= sign
    np.testing.assert_allclose(found, bent(scores, mu, end), atol=1e-5)
    np.testing.assert_array_equal(found[scores <= 6], scores[scores <= 6])
    assert (np.diff(found) > 0).all() and 9.5 < found[-1] < 10


def test_members_pass_the_record_but_not_several_times_over():
    network, random = networks.stations(60, 240, prcp=networks.rain), np.random.default_rng(0)
    network["prcp"] = network["prcp"] * np.minimum(random.lognormal(0, 0.7, (240, 60)), 3)
    network["t"] = (
        ("time", "station"),
        networks.gaussian_field(network, 30) * random.lognormal(0.5, 0.4, (240, 1)),
    )
    fit = regress(network, networks.grid(6, 6), {"prcp": "precipitation", "t": "temperature"})
    members = ensemble(fit, 60).compute()
    assert 1 < members["prcp"].max() / network["prcp"].max() < 2
    assert network["t"].min() - 6 < members["t"].min() and members["t"].max() < network["t"].max() + 6
    heavy = network["prcp"].quantile(0.998)
    assert (members["prcp"] > heavy).mean() / 0.002 == pytest.approx(1, abs=0.35)


def test_snowpacks_do_not_melt_on_days_when_none_does():
    network, random = networks.stations(90, 150), np.random.default_rng(0)
    falls = (
        8 * np.maximum(networks.gaussian_field(network, 200) - 0.3, 0) * random.lognormal(0, 0.3, (150, 90))
    )
    swe = 5 + np.cumsum(falls * random.lognormal(0.5, 0.3, 90), axis=0)
    network["swe"] = ("time", "station"), swe
    fit = regress(
        network.isel(station=slice(30, None)), at_points(network.isel(station=slice(30))), {"swe": "swe"}
    )
    members = ensemble(fit, 30)["swe"].values
    assert np.mean(np.diff(members, axis=1) < -20) < 0.002
    errors = members[:, -1].mean(axis=0) - swe[-1, :30]
    assert np.sqrt(members[:, -1].var(axis=0).mean() / np.mean(errors**2)) == pytest.approx(1, abs=0.3)


def test_cell_support_gives_the_means_of_a_finely_simulated_truth():
    """Each of 6 x 6 cells holds 4 x 4 places, and every place and gauge has its own noise."""
    random, side = np.random.default_rng(0), 0.06
    target = xr.Dataset(coords={"lat": 45.35 + side * np.arange(6), "lon": 10.3 + 1.4 * side * np.arange(6)})
    offsets = (np.arange(4) - 1.5) / 4 * side
    lat, lon = np.broadcast_arrays(
        target["lat"].values[:, None, None, None] + offsets[:, None],
        target["lon"].values[:, None, None] + 1.4 * offsets,
    )
    network = networks.stations(120, 160).drop_vars("elev")
    places = xr.Dataset(
        coords={
            "time": network["time"],
            "lat": ("station", np.append(network["lat"], lat)),
            "lon": ("station", np.append(network["lon"], lon)),
        }
    )
    field = networks.gaussian_field(places, 50) + random.normal(0, 0.5, (160, 120 + lat.size))
    truths = {"t": 2 * field, "prcp": 5 * np.maximum(field, 0) ** 1.5}
    network = network.assign({name: (("time", "station"), one[:, :120]) for name, one in truths.items()})
    fit = regress(network, target, {"t": "temperature", "prcp": "precipitation"}).compute()
    cells, gauges = (ensemble(fit, 40, support=one).compute() for one in ("cell", "point"))
    for name, truth in truths.items():
        means = truth[:, 120:].reshape(160, 6, 6, 16).mean(axis=-1)
        ratios = [
            np.sqrt(one[name].var("member").mean() / np.mean((one[name].mean("member") - means) ** 2))
            for one in (cells, gauges)
        ]
        assert ratios[0] == pytest.approx(1, abs=0.2) and ratios[1] > 1.35, name
    assert cells["prcp"].mean() / gauges["prcp"].mean() == pytest.approx(1, abs=0.02)
    assert (cells["prcp"] > 0.1).mean() == pytest.approx(np.mean(means > 0.1), abs=0.05)
    assert cells["prcp"].attrs["cell_methods"] == "area: mean"


def test_cell_support_is_refused_where_the_estimator_cannot_give_it():
    network = networks.stations(t=networks.temperature)
    fit = regress(network, networks.grid(), {"t": "temperature"}, estimator="local-regression")
    with pytest.raises(InputError, match="needs a fit by kriging"):
        ensemble(fit, support="cell")
