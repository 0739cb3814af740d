import numpy as np
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st

from gpep_dask import InputError, InputWarning, open_grid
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
    assert all("model" in variable.predictors for variable in case.variables.values())
    assert case.predictors["model"].transform == "none"
    assert (cases.run(case)["fit/tmean_sigma"][:, 1:] > 0).all()


def test_precipitation_is_the_variable_that_the_configuration_names(folder):
    assert (
        load(folder, CONFIGURATION + "STATION_VAR = prcp_filled").variables["prcp"].expression
        == "prcp_filled"
    )


@pytest.mark.parametrize(
    "line",
    [
        "USE_STN_WEIGHTS = True",
        "USE_STN_WEIGHTS = TRUE ! by distance",
        "use_stn_weights = TRUE",
        "NUM_STATIONS = 30\nN_DYN_PREDICTORS = 0\nKFOLD_TRIALS = 0",
    ],
)
def test_weights_are_equal_unless_asked_for_as_gmet_wants_it(folder, line):
    with pytest.warns(InputWarning, match="equal weights, as in GMET"):
        assert load(folder, CONFIGURATION + line).estimator.weights == "1"
    assert "dist" in load(folder, CONFIGURATION + "USE_STN_WEIGHTS = true").estimator.weights


@pytest.mark.parametrize(
    ("line", "notice", "radius"),
    [("MAX_DISTANCE = 50", "later one counts", 50), ("MAX_DISTANCE 50", "line 10.*ignored", 100)],
)
def test_repeated_keys_and_stray_lines_are_reported(folder, line, notice, radius):
    with pytest.warns(InputWarning, match=notice):
        assert load(folder, CONFIGURATION + line).estimator.radius == radius


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("end", ["clen = 70\n/", "clen=70./", "clen = 7d1 / ", "clen = 70 &end"])
def test_a_namelist_is_its_group_alone(folder, end):
    namelist = f"stop_ens = 9\n&params out_forc_name_base = 'new!/member' ! a/b\n{end}\nOnce, clen = 300"
    case = load(folder, CONFIGURATION, namelist)
    assert (case.variables["prcp"].length, case.ensemble.members) == (70, 1)
    assert case.netcdf.members == str(folder / "new!/member")


def test_paths_may_start_from_the_working_folder(folder, tmp_path, monkeypatch):
    monkeypatch.chdir(folder)
    assert load(tmp_path, CONFIGURATION, NAMELIST) == load(folder, CONFIGURATION, NAMELIST)


def test_predictors_come_in_a_file_per_day_dated_by_an_attribute(folder, tmp_path):
    model = xr.load_dataset(folder / "model.nc").isel(time=slice(3))
    for number, day in enumerate(model["time"].dt.strftime("%Y%m%d").values):
        field = model.isel(time=number, drop=True)
        field.assign_attrs(valid_time=day).to_netcdf(tmp_path / f"dated_{number}.nc")
        field.to_netcdf(tmp_path / f"undated_{number}.nc")
    xr.testing.assert_equal(open_grid(tmp_path / "dated_*.nc").load(), model)
    with pytest.warns(InputWarning, match="model 3 times without a time"):
        open_grid(tmp_path / "undated_*.nc", ["model"])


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
