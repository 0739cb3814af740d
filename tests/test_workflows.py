import shutil
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

from gpep_dask.case.demos import place_demo
from gpep_dask.case.load import load_case
from gpep_dask.case.registry import find_method
from tests import cases

WORKFLOWS = Path(__file__).parents[1] / "workflows"


@pytest.mark.parametrize("name", ["ensemble", "random-forest", "local-ridge"])
def test_precipitation_is_never_negative_and_follows_the_gauges(tmp_path, name):
    store = cases.run(WORKFLOWS / name / "case.toml", f"output={tmp_path / 'out.zarr'}")
    assert store["prcp"].notnull().all() and store["prcp"].min() == 0 and store["fit/prcp"].min() >= 0
    daily = store["prcp"].mean(["member", "lat", "lon"]), store["stations/prcp_observed"].mean("station")
    assert xr.corr(*daily) > 0.9


def test_snow_is_patchy_never_negative_and_steady_in_each_member(tmp_path):
    store = cases.run(WORKFLOWS / "swe/case.toml", f"output={tmp_path / 'out.zarr'}")
    members = store["swe"].values
    assert members.min() == 0 and 0.2 < (members > 0).mean() < 0.9
    departures = members - members.mean(axis=0)
    assert np.corrcoef(departures[:, 1:].ravel(), departures[:, :-1].ravel())[0, 1] > 0.95


def test_the_workflow_to_metsim_fits_only_its_basins():
    case = load_case(WORKFLOWS / "metsim/case.toml")  # .ci/checks/metsim runs it
    job = find_method(case.method).plan(case)
    assert "only the basins' cells are fitted and drawn" in job.summary
    assert [stage.name for stage in job.stages][-2:] == ["basins", "basin monthly"]


@pytest.mark.parametrize("name", ["tier", "ensi-gap", "correction", "fusion"])
def test_a_workflow_on_a_demos_inputs_can_be_planned(tmp_path, name):
    case = load_case(shutil.copy(WORKFLOWS / name / "case.toml", tmp_path))
    place_demo(case.method, tmp_path / "inputs")
    assert find_method(case.method).plan(case).stages
