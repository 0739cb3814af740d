import numpy as np
import pytest

import gpep_dask
from gpep_dask import Validation, cross_validate
from gpep_dask.verification.folds import withheld_sets
from tests import networks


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
