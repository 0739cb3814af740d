import dask.array as da
import numpy as np
import pytest

import gpep_dask
from gpep_dask import Validation, cross_validate
from gpep_dask.verification import realism
from gpep_dask.verification.folds import withheld_sets
from tests import networks
from tests.marks import slow


@pytest.mark.parametrize(
    ("scheme", "sizes"), [("k-fold", [25] * 4), ("blocks", [25] * 4), ("fraction", [20])]
)
def test_no_station_is_withheld_twice(scheme, sizes):
    network = networks.stations(100)
    sets = withheld_sets(network["lat"].values, network["lon"].values, Validation(scheme=scheme, folds=4))
    assert [one.size for one in sets] == sizes
    assert np.unique(np.concatenate(sets)).size == sum(sizes)
    spread = np.mean([network["lat"][one].var() + network["lon"][one].var() for one in sets])
    assert (spread < 0.08) == (scheme == "blocks")


@pytest.mark.parametrize("estimator", ["local-regression", "kriging"])
def test_withheld_reports_take_no_part_in_their_own_estimate(estimator):
    network, validation = networks.stations(t=networks.temperature), {"folds": 2, "members": 5}
    shifted = network.assign(t=network["t"] + 100 * (np.arange(40) % 2 == 0))
    before, after = (
        cross_validate(one, {"t": "temperature"}, estimator=estimator, validation=validation)[
            "station_scores"
        ]
        .sel(metric="ME")
        .values.ravel()
        for one in (network, shifted)
    )
    np.testing.assert_allclose(before[::2] - after[::2], 100, atol=1e-3)


def test_events_are_scored_by_their_probability():
    network = networks.stations(40, 60, prcp=networks.rain)
    scores = cross_validate(network, {"prcp": "precipitation"}, validation={"folds": 2, "members": 40})
    assert scores["station_scores"].sel(metric="FAR").mean().values < 0.25


@slow
def test_meteocat_has_the_skill_of_an_independent_implementation(real_data):
    read = gpep_dask.open_stations(real_data / "catalonia/meteocat_2022-04.csv").sortby("station")
    low, high = read["MinTemperature"], read["MaxTemperature"]
    network = read.assign(prcp=read["Precipitation"], tmean=(low + high) / 2, trange=high - low)
    variables = {"prcp": "precipitation", "tmean": "temperature", "trange": "temperature-range"}
    local, kriging = (
        cross_validate(network, variables, estimator=name)["scores"].sel(score="crps").values.ravel()
        for name in ("local-regression", "kriging")
    )
    assert (local < 1.05 * np.array([0.593, 0.539, 1.057])).all()
    assert (kriging < 0.92 * local).all()


def test_the_highest_stations_are_scored_by_season_and_height_and_for_their_extremes():
    network = networks.stations(60, 100, t=networks.temperature)
    options = {"estimator": "local-regression", "validation": {"scheme": "highest", "members": 20}}
    result = cross_validate(network, {"t": "temperature"}, **options).compute()
    scored = result["station_scores"].sel(metric="CRPS").notnull().values.ravel()
    assert scored.sum() == 9 and network["elev"][scored].min() > network["elev"][~scored].max()
    scores = result["scores"].squeeze().to_pandas()
    assert scores["largest_observed"] == pytest.approx(float(network["t"][:, scored].max()))
    assert scores["smallest_member"] < scores["smallest_observed"] + 3
    seasons = 0.59 * scores["coverage_90_djf"] + 0.41 * scores["coverage_90_mam"]
    thirds = scores[["coverage_90_low", "coverage_90_middle", "coverage_90_high"]].mean()
    assert [seasons, thirds] == pytest.approx([scores["coverage_90"]] * 2) and np.isnan(
        scores["coverage_90_jja"]
    )


def test_extremes_are_counted_per_member_over_all_blocks():
    observed = np.arange(4000.0).reshape(2, 2000)
    threshold = realism.extreme_threshold(da.from_array(observed.ravel(), 700)).compute()
    members = observed[:, None] + np.array([0, 0, 4, -9])[:, None]  # 2, 2, 6 and 0 values are above it
    scores = realism.extreme_scores(
        [realism.tally_extremes(*one, threshold) for one in zip(members, observed, strict=True)]
    )
    assert list(scores.values()) == [1.25, 4003, 3999, -9, 0]


def test_further_stations_cannot_bring_the_withheld_reports_back():
    offsets = np.random.default_rng(0).normal(0, 3, 40)
    network = networks.stations(t=lambda one: networks.temperature(one) + offsets)
    earlier = network.assign_coords(time=network["time"] - np.timedelta64(365, "D"))
    variables = {"t": {"kind": "temperature", "length": 10, "lag1": 0}}
    options = {"validation": {"scheme": "fraction", "members": 20}}
    without, copied, older = (
        float(
            cross_validate(network, variables, climatology_stations=one, **options)["scores"]
            .sel(score="rmse")
            .squeeze()
        )
        for one in (None, network, earlier)
    )
    assert copied == pytest.approx(without, rel=0.05) and older < 0.8 * without
