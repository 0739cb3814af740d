import runpy
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import gpep_dask
from gpep_dask import InputError, InputWarning
from gpep_dask.case.ensi_gap import METHOD
from gpep_dask.case.ensi_gap.inputs import read_inputs
from gpep_dask.case.load import load_case
from gpep_dask.methods.ensi_gap import blocks
from gpep_dask.methods.ensi_gap.settings import PARAMETERS
from tests.marks import slow

WORKFLOWS = Path(__file__).parents[3] / "workflows"
FEW = "ensi_gap.max_observations=30"


@pytest.fixture
def case(tmp_path):
    return METHOD.write_demo(tmp_path)


def run(case, *overrides):
    gpep_dask.run(load_case(case, [FEW, *overrides]))
    return xr.open_datatree(case.parent / "analysis.zarr").load()


def rewrite(case, change):
    table = pd.read_csv(case.parent / "observations.csv")
    change(table).to_csv(case.parent / "observations.csv", index=False)
    return table


def test_a_store_extended_in_tiles_equals_the_python_function(case):
    common = "chunks.space=20", "chunks.time=2", "ensemble.lag1=0.7"
    begun = run(case, *common, 'time.end="2020-07-01 13:00"', "ensemble.members=2")["diagnostics"]
    store = run(case, *common)
    chosen = {key: float(str(begun[f"prcp_{key}"].values)) for key in PARAMETERS}
    assert chosen["nu"] != 0.5 and store["diagnostics/prcp_choice_cases"] == begun["prcp_choice_cases"]
    radar = gpep_dask.open_grid(case.parent / "radar.nc").thin(lat=3, lon=3).rename(rain="prcp")
    expected = gpep_dask.ensi_gap(
        [
            gpep_dask.open_stations(case.parent / "observations.csv").rename(value="prcp"),
            radar.assign(error_factor=5),
        ],
        gpep_dask.open_grid(case.parent / "forecast.nc").rename(RR1="prcp"),
        {"prcp": {"kind": "precipitation", "thresholds": [1]}},
        settings={"max_observations": 30, **chosen},
        members={"members": 3, "lag1": 0.7},
    ).compute()
    assert set(store.children) == {"diagnostics", "stations"} and set(store.data_vars) == set(
        expected.data_vars
    )
    assert {"prcp", "prcp_shape", "prcp_rate", "prcp_median", "idi"} < set(store.data_vars)
    for name in expected.data_vars:
        np.testing.assert_array_equal(store[name], expected[name], err_msg=name)
    shower = {"time": "2020-07-01 12:00", "lat": 59.75, "lon": 10.7}
    assert store["prcp"].sel(shower, method="nearest") > 3
    assert store["diagnostics/prcp_background"].sel(shower, method="nearest") < 0.3
    with pytest.raises(InputError, match="radar"):
        run(case, *common, "radar.error_factor=2")
    with pytest.raises(InputError, match="parameters to choose"):
        run(case, *common, "ensi_gap.nu=0.5")


def test_flags_and_error_factors_come_from_the_rows_of_the_right_variable(case):
    def with_temperature(table):
        rain = table.assign(
            variable="RR1", dqc=(table.index == 4) * 3, prid=1 + 99 * (table["station"] == "G002")
        )
        return pd.concat([rain, rain.assign(variable="TA", value=15.0, dqc=(table.index == 5) * 1)])

    table = rewrite(case, with_temperature)
    keys = "stations.keep.dqc=[0]", 'stations.error_factor={column="prid", values={100=5}}'
    data = read_inputs(load_case(case, keys)).reports[0].data
    np.testing.assert_allclose(
        data["prcp"].T.values.ravel(), table["value"].mask(table.index == 4), rtol=1e-6
    )
    assert (data["error_factor"] == xr.where(data["station"] == "G002", 5, 1)).all()
    with pytest.raises(InputError, match="several variables"):
        read_inputs(load_case(case, ['variables.prcp.background="precipitation"']))


def test_two_networks_equal_one_table(case):
    points = case.parent / "points.csv"
    points.write_text("id,lat,lon\nshower,59.75,10.7\nband,60.1,9.7\noutside,50,10\n")
    target = f'target.path="{points}"'
    with pytest.warns(InputWarning, match="1 of 3"):
        expected = run(case, target)["prcp"]
    shutil.rmtree(case.parent / "analysis.zarr")
    table = rewrite(case, lambda table: table[:150])
    table[150:].rename(columns={"value": "mm"}).to_csv(case.parent / "more.csv", index=False)
    with pytest.warns(InputWarning, match="1 of 3"):
        found = run(case, target, f'networks.more={{path="{case.parent}/more.csv", from="mm"}}')["prcp"]
    assert found["point"].values.tolist() == ["shower", "band", "outside"]
    xr.testing.assert_identical(found, expected)


def test_an_accumulated_forecast_in_metres_becomes_millimetres_per_step(case):
    forecast = xr.load_dataset(case.parent / "forecast.nc")["RR1"]
    forecast.copy(data=forecast.values.cumsum(axis=1) / 1000).assign_attrs(units="m").to_netcdf(
        case.parent / "forecast.nc"
    )
    found = read_inputs(load_case(case, ["background.accumulated=true"])).background["prcp"]
    np.testing.assert_allclose(found, forecast[:, 1:], atol=1e-5)


def test_observations_that_miss_the_background_are_refused(case):
    rewrite(case, lambda table: table.assign(lat=table["lat"] + 2))
    with pytest.raises(InputError, match=r"All of .*observations.csv lies outside"):
        run(case)
    assert not (case.parent / "analysis.zarr").exists()


def test_validation_withholds_gauges_and_searches(case):
    rewrite(
        case,
        lambda table: table.assign(
            value=table["value"] + 30 * (table["station"] == "G007"), kind=table.index // 300
        ),
    )
    keys = (
        FEW,
        "ensi_gap.choose=false",
        "validation.folds=3",
        "validation.only.kind=[0]",
        "validation.search.eps2=[0.1, 1]",
    )
    result = METHOD.validate(load_case(case, keys)).sel(variable="prcp")
    assert (result["scores"].sel(score="count") == 300).all()
    errors = result["station_scores"].sel(metric="CRPS")
    assert errors.sel(source="analysis", station="G007") > 27
    assert errors.sel(source="analysis").median() < errors.sel(source="background").median()
    crps, trials = result["scores"].sel(score="crps"), result["search_crps"].squeeze()
    assert trials.sel(eps2=0.1) == pytest.approx(crps.sel(source="analysis").item())
    assert crps.sel(source=f"eps2={trials.idxmin().item():g} nu=0.5 length=20") == pytest.approx(
        trials.min().item()
    )


def test_the_gauges_that_a_fold_scores_do_not_choose_its_parameters(case, monkeypatch):
    seen, choose = [], blocks.choose
    monkeypatch.setattr(
        blocks, "choose", lambda *given: seen.append(given[0][0].is_station.sum()) or choose(*given)
    )
    METHOD.validate(load_case(case, [FEW, "validation.folds=2"]))
    assert seen == [60, 60]


def test_the_template_runs_on_the_demo_inputs(case):
    shutil.copy(METHOD.template, case)
    assert "stations: 120" in "\n".join(METHOD.plan(load_case(case)).summary)


def test_the_ensemble_and_close_fits_help_in_the_papers_experiment():
    table = runpy.run_path(str(WORKFLOWS / "ensi-gap-1d/experiment.py"))["experiment"](6)
    crps = table.xs("CRPS", axis=1, level=1).mean()
    assert crps["EnSI-GAP"] < crps["no ensemble"]
    assert table["EnSI-GAP", "CRPS"].idxmin()[:2] == (0.1, 0.5)


@pytest.mark.filterwarnings("ignore::gpep_dask.InputWarning")
@slow
def test_beats_gridpp_and_the_background_at_withheld_gauges(real_data, tmp_path):
    skill = runpy.run_path(str(WORKFLOWS / "benchmarks/ensi_gap_skill.py"))
    oslo = skill["oslo"](real_data / "oslo-meps-2017", tmp_path)
    assert oslo.loc["background"].round(3).tolist()[:4] == [2202, 141, 1.171, 0.596]
    assert (oslo["crps"][1:] < 0.510).all() and (oslo["rmse"][1:] <= 0.96).all()
    assert oslo.loc["defaults", "crps"] <= 0.45 and 0.85 <= oslo.loc["defaults", "coverage"] <= 0.95
    transect = skill["transect"](real_data / "meps-transect-2023", {}).unstack()
    assert (transect["crps", "analysis"] < transect["crps", "background"]).all()
    assert transect["coverage_90", "analysis"].between(0.85, 0.95).all()
