import numpy as np
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st

from gpep_dask import InputError
from gpep_dask.case.load import load_case
from tests import cases
from tests.case.peer_files import assert_same_layout, copy_colorado, write_inputs

CONFIGURATION = """\
! A comment
MODE = 2
START_DATE = 20010103
END_DATE = 20010112   ! inclusive
SITE_LIST = stations.csv
GRID_LIST = grid.nc
DATA_DIRECTORY = stndata
OUTPUT_FILE = out/regression.nc
MAX_DISTANCE = 100.0
"""
NAMELIST = (
    "&PARAMS\n start_time = 3, ntimes = 4\n start_ens = 2\n stop_ens = 3\n clen = 5.d1\n "
    "out_forc_name_base = "
    "'out/member'\n/\n"
)


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    write_inputs(made := tmp_path_factory.mktemp("gmet"))
    return made


def load(folder, text, namelist=None):
    (folder / "config.txt").write_text(text)
    (folder / "namelist.txt").write_text(namelist or "")
    return load_case(folder / "config.txt", namelist=folder / "namelist.txt" if namelist else None)


def test_both_station_lists_give_the_same_files(folder):
    second = cases.run(load(folder, CONFIGURATION))
    case = load(folder, CONFIGURATION.replace("stations.csv", "stations.txt"), NAMELIST)
    first = cases.run(case)
    assert case.variables["prcp"].length == 50
    xr.testing.assert_equal(first["fit/tmean"], second["fit/tmean"])
    fit, member = (xr.load_dataset(folder / f"out/{name}.nc") for name in ("regression", "member.003"))
    assert fit["pop"].dims == ("time", "y", "x") and not fit["tmean"].equals(fit["tmean_2"])
    np.testing.assert_array_equal(member["t_mean"], first["tmean"].sel(member=3)[2:6])


def test_version_two_keys(folder):
    keys = "KFOLD_TRIALS = 5\nNUM_STATIONS = 25\nUSE_STN_WEIGHTS = FALSE\nN_DYN_PREDICTORS = 1\n"
    keys += "DYN_VAR_NAMES = model\nDYN_PRCP_VAR_NAME = model\nDYN_INPUT_FILE_LIST = model_files.txt"
    case = load(folder, CONFIGURATION.replace("out/", "dynamic/") + keys)
    estimator = case.estimator
    assert (estimator.uncertainty, estimator.folds, estimator.neighbours, estimator.weights) == (
        "k-fold",
        5,
        25,
        "1",
    )
    assert "model" in case.variables["prcp"].predictors and "model" not in case.variables["tmean"].predictors
    assert (cases.run(case)["fit/tmean_sigma"][:, 1:] > 0).all()


@pytest.mark.filterwarnings("ignore::gpep_dask.InputWarning")
@settings(max_examples=200)
@given(st.booleans(), st.integers(0, 200), st.integers(0, 12), st.text("=!\n '&-.e0ni", max_size=3))
def test_damaged_files_are_taken_or_refused_clearly(folder, in_namelist, start, length, inserted):
    texts = [CONFIGURATION, NAMELIST]
    texts[in_namelist] = texts[in_namelist][:start] + inserted + texts[in_namelist][start + length :]
    try:
        assert "prcp" in load(folder, *texts).variables
    except InputError as error:
        assert str(folder) in str(error)


@pytest.mark.filterwarnings("ignore::gpep_dask.InputWarning")
@pytest.mark.parametrize("configuration", ["config.ens_regr.txt", "config.ens_regr.v2.txt"])
def test_colorado_has_gmets_layout_and_temperatures(real_data, tmp_path, configuration):
    reference = copy_colorado(real_data, tmp_path) / "gmet"
    cases.run(load_case(tmp_path / "run" / configuration, namelist=tmp_path / "run/namelist.ens_forc.txt"))
    for name in ("ens_forc.w_subset.001.nc", "regress_ts.w_subset.nc"):
        ours, theirs = xr.load_dataset(tmp_path / "outputs" / name), xr.load_dataset(reference / name)
        assert_same_layout(ours, theirs)
        np.testing.assert_array_equal(ours["time"], theirs["time"])
    for name in ("tmean", "trange") if "v2" in configuration else ():
        assert np.percentile(abs(ours[name] - theirs[name]), 99) < 0.1
