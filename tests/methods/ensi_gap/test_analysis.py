import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import stats

from gpep_dask import EnsiGap, InputError, ensi_gap
from tests.methods.ensi_gap import dense

PRCP = {"prcp": "precipitation"}
FEW = {"max_observations": 30, "choose": False}


def analyse(stations, background, variables=PRCP, settings=FEW, **options):
    return ensi_gap(stations, background, variables, settings=settings, diagnostics=True, **options).compute()


@pytest.fixture(scope="module")
def case():
    return dense.three_regimes()


@pytest.fixture(scope="module")
def series(case):
    """Three hours, with gaps in the second."""
    gain = xr.DataArray([1.0, 2.0, 0.5], {"time": pd.date_range("2020-01-01", periods=3, freq="h")})
    stations, background = (one.assign(prcp=one["prcp"] * gain) for one in case)
    stations["prcp"][::3, 1] = np.nan
    return stations, background


@pytest.mark.parametrize(
    ("changes", "regimes"),
    [
        ({}, {1, 2, 3}),
        ({"scale_function": "gaussian", "max_observations": 47, "nu": 0.1, "length": 50}, {1, 2, 3}),
        ({"max_observations": 200, "eps2": 0.5}, {1, 2}),
        ({"max_observations": 3}, {1, 2, 3}),
        ({"transform": False}, {1, 2, 3}),
        ({"ensemble": False}, {1, 3}),
    ],
)
def test_equals_the_dense_equations(case, changes, regimes):
    settings = EnsiGap(**FEW | changes)
    result = analyse(*case, settings=settings)
    gamma = result["prcp_transform_shape"].item(), result["prcp_transform_rate"].item()
    transform = (
        (lambda values: dense.forward(values, *gamma)) if settings.transform else (lambda values: values)
    )
    mean, variance, regime, idi = dense.analyse_grid(*case, transform, settings)
    assert set(regime.ravel()) == regimes
    np.testing.assert_array_equal(result["prcp_regime"], regime)
    np.testing.assert_allclose(result["prcp_mu"], mean, atol=2e-4)
    np.testing.assert_allclose(result["prcp_sigma"] ** 2, variance, rtol=2e-4, atol=1e-6)
    np.testing.assert_allclose(result["idi"], idi, atol=1e-4)


def test_is_lazy_and_the_same_for_any_chunks(series, forbid_compute):
    stations, background = series
    with forbid_compute():
        lazy = ensi_gap(
            stations.chunk(station=70), background.chunk(member=3, lon=4), PRCP,
            settings=FEW, members=3, diagnostics=True, chunks={"lat": 2, "lon": 8, "time": 1, "member": 2},
        )  # fmt: skip
    xr.testing.assert_identical(lazy.compute(), analyse(*series, members=3))


def test_a_perfect_dry_background_is_a_point_mass_at_zero(case):
    result = analyse(*case, {"prcp": {"kind": "precipitation", "thresholds": [0], "quantiles": [0.99]}})
    west = result.isel(lon=0)
    for name in ("prcp", "prcp_median", "prcp_q99", "prcp_poe_0"):
        assert (west[name] == 0).all()
    assert west["prcp_shape"].isnull().all() and west["prcp_rate"].isnull().all()


def test_products_are_those_of_the_gamma_distribution(case):
    variables = {"prcp": {"kind": "precipitation", "thresholds": [1.5], "quantiles": [0.1, 0.995]}}
    wet = analyse(*case, variables).isel(lon=slice(10, None))
    gamma = stats.gamma(wet["prcp_shape"].astype(float), scale=1 / wet["prcp_rate"].astype(float))
    expected = {
        "": gamma.mean(),
        "_median": gamma.median(),
        "_q10": gamma.ppf(0.1),
        "_q99p5": gamma.ppf(0.995),
    }
    for ending, values in (expected | {"_poe_1p5": gamma.sf(1.5)}).items():
        np.testing.assert_allclose(wet[f"prcp{ending}"], values, rtol=1e-5, atol=1e-5)


def test_quantiles_and_members_are_zero_as_often_as_it_is_dry(case):
    variables = {"prcp": {"kind": "precipitation", "thresholds": [0], "quantiles": [0.05]}}
    result = analyse(*case, variables, members=400)
    dry, without = result["prcp_dry"], analyse(*case, variables, FEW | {"dry_mass": False})
    assert ((dry > 0.1) & (dry < 0.9)).any() and "prcp_dry" not in without
    for name, level in (("prcp_q5", 0.05), ("prcp_median", 0.5)):
        np.testing.assert_array_equal(result[name], without[name].where(dry < level, 0))
    np.testing.assert_allclose(result["prcp_poe_0"], 1 - dry, atol=1e-6)
    np.testing.assert_allclose((result["prcp_members"] == 0).mean("member"), dry, atol=0.1)
    same = ["prcp", "prcp_shape", "prcp_rate"]
    xr.testing.assert_equal(result[same], without[same])


def test_out_of_reach_the_background_stands(case):
    stations, background = case
    far = background.assign_coords(lon=background["lon"] + 20).isel(lon=slice(15, None))
    result = analyse(stations, xr.concat([background, far], "lon"), {"prcp": "generic"}).sel(lon=far["lon"])
    np.testing.assert_allclose(result["prcp"], far["prcp"].mean("member"), rtol=1e-6)
    np.testing.assert_allclose(result["prcp_sd"], far["prcp"].std("member", ddof=1), rtol=1e-6)
    assert (result["idi"] == 0).all() and (result["prcp_regime"] == 0).all()


def test_a_step_without_observations_keeps_the_background(series):
    stations, background = series
    result = analyse(stations.isel(time=[0, 2]), background, {"prcp": "generic"})
    assert result["prcp_observations"].values.tolist() == [400, 0, 400]
    np.testing.assert_allclose(result["prcp"][1], background["prcp"].mean("member").isel(time=1), rtol=1e-6)


def test_missing_members_and_observations_count_as_absent(case):
    stations, background = case
    holed = background.where(background["member"] != 2)
    gappy = stations.assign(prcp=stations["prcp"].where(stations["station"] >= 50))
    expected = analyse(stations.isel(station=slice(50, None)), background.drop_isel(member=2))
    xr.testing.assert_allclose(analyse(gappy, holed), expected, rtol=1e-4, atol=1e-6)


def test_missing_cells_stay_missing_alone(case):
    stations, background = case[0], case[1].copy(deep=True)
    background["prcp"][:, 2, 16] = background["prcp"][3, 1, 17] = background["prcp"][1:, 3, 18] = np.nan
    result = analyse(stations, background)
    assert np.argwhere(result["prcp"].isnull().values).tolist() == [[2, 16]]


def test_every_layout_gives_the_same_analysis(case):
    stations, background = case
    expected = analyse(*case)["prcp"].values
    lat, lon = (one.values for one in xr.broadcast(background["lat"], background["lon"]))
    members = background["prcp"].values
    curvilinear = xr.Dataset(
        {"prcp": (("member", "y", "x"), members)}, {"lat": (("y", "x"), lat), "lon": (("y", "x"), lon)}
    )
    np.testing.assert_allclose(analyse(stations, curvilinear)["prcp"], expected, rtol=1e-5)
    points = xr.Dataset(coords={"lat": ("point", [*lat.flat, 10]), "lon": ("point", [*lon.flat, 10])})
    at_points = analyse(*case, target=points, chunks={"point": 40})["prcp"].values
    np.testing.assert_array_equal(at_points, [*expected.flat, np.nan])
    scattered = points.isel(point=slice(-1)).assign(prcp=(("member", "point"), members.reshape(8, -1)))
    np.testing.assert_allclose(analyse(stations, scattered)["prcp"], expected.ravel(), rtol=1e-5)
    beside = analyse(stations, scattered, target=points, settings=FEW | {"max_offset": 20})["prcp"]
    assert np.flatnonzero(beside.isnull()).tolist() == [lat.size]


def test_a_radar_grid_is_a_set_of_sites(case):
    stations, background = case
    radar = (background[["prcp"]].mean("member") * 1.5).isel(lon=slice(12, None)).assign(error_factor=5.0)
    sites = radar.stack(station=("lat", "lon")).reset_index("station")
    result = analyse([stations, radar], background)
    xr.testing.assert_identical(result, analyse([stations, sites], background))
    assert result["prcp_observations"] == 400 + 45


def test_units_of_any_size_give_the_same_analysis(case):
    usual = analyse(*case, {"prcp": "generic"})
    tiny = analyse(*(one.assign(prcp=one["prcp"] * 1e-12) for one in case), {"prcp": "generic"})
    np.testing.assert_allclose(tiny["prcp"] * 1e12, usual["prcp"], atol=1e-4)


def test_repeated_sites_with_tiny_errors_stay_finite(case):
    stations, background = case
    settings = FEW | {"eps2": 1e-9, "scale_function": "gaussian"}
    result = analyse([stations, stations], background, {"prcp": "generic"}, settings)
    assert np.isfinite(result["prcp"]).all() and abs(result["prcp"]).max() < 10 * stations["prcp"].max()


def test_members_follow_the_analysis_and_are_coherent(case):
    result = analyse(*case, members={"members": 300, "length": 30}).isel(lon=slice(15, None))
    levels = stats.gamma.cdf(result["prcp_members"], result["prcp_shape"], scale=1 / result["prcp_rate"])
    assert stats.kstest(levels[:, 2, 2], "uniform").pvalue > 0.01
    scores = stats.norm.ppf(levels)
    neighbours = np.corrcoef(scores[:, 1:].ravel(), scores[:, :-1].ravel())[0, 1]
    assert neighbours == pytest.approx(np.exp(-8.34 / 30), abs=0.04)


def test_unusable_inputs_are_explained(case, series):
    stations, background = series
    late = stations.assign_coords(time=stations["time"] + np.timedelta64(30, "m"))
    faults = {
        "falls on a step": (late, background, PRCP),
        "no dates": (case[0], background, PRCP),
        "calendars": (stations.convert_calendar("noleap"), background, PRCP),
        "Did you mean 'prcp'": (stations, background, {"prc": "precipitation"}),
        "Select one level": (stations, background.expand_dims(height=2), PRCP),
        "variables.prcp.kind": (stations, background, {"prcp": "rain"}),
    }
    for message, arguments in faults.items():
        with pytest.raises(InputError, match=message):
            ensi_gap(*arguments)
