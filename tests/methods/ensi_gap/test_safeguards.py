import numpy as np
import pytest
import xarray as xr
from dask.callbacks import Callback
from scipy import stats
from scipy.spatial.distance import cdist

from gpep_dask import EnsiGap, ensi_gap
from gpep_dask.methods.ensi_gap.analysis import Neighbourhoods, analyse_points
from gpep_dask.methods.ensi_gap.distributions import Gamma
from gpep_dask.methods.ensi_gap.problem import Problem
from gpep_dask.methods.ensi_gap.settings import AnalysedVariable
from tests.methods.ensi_gap import dense

PRCP, FEW = {"prcp": "precipitation"}, {"max_observations": 30}
PARAMETERS = ("eps2", "nu", "length", "scale_max", "variance_length")


def points(name, values, lat, lon, dim="station", **coords):
    coords = {"lat": lat, "lon": lon, **coords}
    return xr.Dataset({name: (dim, values)}, {key: (dim, one) for key, one in coords.items()})


@pytest.mark.parametrize("degrees", [1, 20])
def test_chosen_parameters_give_honest_intervals_at_any_spacing(degrees):
    """The truth departs from a narrow ensemble by a smooth field that is a tenth of the domain long."""
    random = np.random.default_rng(0)
    places = random.uniform(0, degrees, (900, 2))
    covariance = 4 * np.exp(-cdist(places, places) / (0.1 * degrees)) + 0.3 * np.eye(900)
    truth = np.linalg.cholesky(covariance) @ random.normal(size=900)
    axis = np.linspace(0, degrees, 8)
    background = xr.Dataset(
        {"t": (("member", "lat", "lon"), random.normal(0, 0.2, (5, 8, 8)))}, {"lat": axis, "lon": axis}
    )
    stations, unseen = (
        points("t", truth[:400], *places[:400].T),
        points("t", truth[400:], *places[400:].T, "point"),
    )

    def analyse(**settings):
        options = {"target": unseen, "settings": FEW | settings, "diagnostics": True}
        return ensi_gap(stations, background, {"t": "generic"}, **options).compute()

    chosen, paper = analyse(), analyse(choose=False)
    errors = [abs(one["t"] - truth[400:]) for one in (chosen, paper)]
    assert 0.85 < (errors[0] < 1.645 * chosen["t_sd"]).mean() < 0.95
    assert (errors[1] < 1.645 * paper["t_sd"]).mean() < 0.8 and errors[0].mean() < 1.02 * errors[1].mean()
    stored = {key: float(str(chosen[f"t_{key}"].values)) for key in PARAMETERS}
    xr.testing.assert_equal(analyse(**stored)["t"], chosen["t"])


def test_given_parameters_stay_and_few_reports_leave_the_papers():
    stations, background = dense.three_regimes()
    variables = {"prcp": {"kind": "precipitation", "nu": 0.5}}
    found = ensi_gap(stations, background, variables, settings=FEW | {"length": 33}, diagnostics=True)
    assert [float(found[f"prcp_{key}"]) for key in ("nu", "length", "scale_max")] == [0.5, 33, 10]
    assert found["prcp_choice_cases"] > 100
    few = ensi_gap(stations.isel(station=slice(20)), background, PRCP, diagnostics=True)
    assert [float(few[f"prcp_{key}"]) for key in PARAMETERS] == pytest.approx([0.1, 0.5, 20, 10, 20])


def test_leaving_a_site_out_equals_an_analysis_without_it():
    stations, background = dense.three_regimes(60)
    variables, settings = {"prcp": AnalysedVariable(kind="precipitation")}, EnsiGap(**FEW, choose=False)
    problem = Problem([stations], background, variables, settings)
    (network,), rows = (
        problem._networks("prcp", problem.at_sites(), slice(None)).compute(),
        np.arange(0, 60, 15),
    )
    around = Neighbourhoods(network.tree.data[rows], network, settings, without=rows)
    found = analyse_points(network.background[rows], network.anomalies[rows], around, network, settings)
    for i, row in enumerate(rows):
        target = stations.isel(station=[row]).rename(station="point")
        expected = ensi_gap(
            stations.drop_isel(station=row),
            background,
            PRCP,
            target=target,
            settings=settings,
            diagnostics=True,
        )
        for key in ("mu", "sigma"):
            assert found[key][i] == pytest.approx(float(expected[f"prcp_{key}"][0]), abs=1e-4)


@pytest.mark.parametrize("members", [1, 8])
@pytest.mark.parametrize("settings", [{"choose": False}, {"nu": 4, "eps2": 0.5, "length": 50}, {}])
def test_dry_gauges_add_no_rain_to_a_wet_background(members, settings):
    random, axis = np.random.default_rng(0), np.linspace(46, 48, 20)
    amounts = random.uniform(9, 17, (20, 20)) * random.lognormal(0, 0.05, (members, 1, 1))
    background = xr.Dataset({"prcp": (("member", "lat", "lon"), amounts)}, {"lat": axis, "lon": axis})
    stations = points("prcp", np.zeros(35), *random.uniform(46, 47.2, (2, 35)))
    bounded = ensi_gap(stations, background, PRCP, settings=settings)["prcp"]
    assert (bounded < 1.01 * amounts.mean(axis=0)).all()
    if settings:
        assert (
            ensi_gap(stations, background, PRCP, settings=settings | {"bound_tail": False})["prcp"].max() > 30
        )


def test_a_zero_report_is_ranked_among_the_amounts_too_small_to_report():
    random, shape = np.random.default_rng(0), np.full(4000, 0.3)
    amounts = random.gamma(shape, 1)
    ranks = Gamma(shape, shape, shape / 0.3).rank(amounts * (amounts > 0.05), random.random(4000), 0.05)
    assert stats.kstest(ranks, "uniform").pvalue > 0.01


def test_temperature_is_moved_between_the_heights_of_stations_cells_and_targets():
    random, axis = np.random.default_rng(0), np.linspace(46, 46.5, 6)
    heights = random.uniform(1000, 2000, (6, 6))
    members = 20 - 0.0065 * heights + np.reshape([-0.5, 0.5], (2, 1, 1))
    background = xr.Dataset(
        {"t": (("member", "lat", "lon"), members), "elev": (("lat", "lon"), heights)},
        {"lat": axis, "lon": axis},
    )
    valleys, peaks = random.uniform(200, 900, 25), random.uniform(2500, 3500, 25)
    stations = points("t", 20 - 0.0065 * valleys, *random.uniform(46, 46.5, (2, 25)), elev=valleys)
    target = points("elev", peaks, *random.uniform(46, 46.5, (2, 25)), "point")
    kinds = {"t": "temperature"}
    np.testing.assert_allclose(ensi_gap(stations, background, kinds)["t"], members.mean(axis=0), atol=1e-3)
    np.testing.assert_allclose(
        ensi_gap(stations, background, kinds, target=target)["t"], 20 - 0.0065 * peaks, atol=1e-3
    )
    assert (
        ensi_gap(stations, background, kinds, settings={"lapse_rate": 0})["t"] - members.mean(axis=0)
    ).mean() > 3


def test_no_task_holds_more_than_a_tile_of_the_background():
    stations, background = dense.three_regimes(40)
    lazy, sizes = background.chunk(lon=3), []
    target = background.isel(lon=slice(1, None, 2))

    def record(key, result, *_):
        sizes.extend([result.size] if isinstance(result, np.ndarray) and result.shape[:2] == (8, 1) else [])

    with Callback(posttask=record):
        found = ensi_gap(stations, lazy, PRCP, target=target, chunks={"lon": 3}).compute()
    assert 0 < max(sizes) <= 8 * 40 < background["prcp"].size
    xr.testing.assert_equal(found, ensi_gap(stations, background, PRCP).isel(lon=slice(1, None, 2)))
