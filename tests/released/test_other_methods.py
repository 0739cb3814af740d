"""Each archive holds a small case and the store that the first release made of it."""

import json
import shutil
from pathlib import Path

import pytest
import xarray as xr

import gpep_dask
from gpep_dask import InputError, InputWarning
from tests import cases

pytestmark = pytest.mark.filterwarnings("ignore::gpep_dask.InputWarning")


def unpacked(method, folder):
    shutil.unpack_archive(Path(__file__).with_name(f"format-1-{method}.tar.gz"), folder, filter="data")
    return folder / "case.toml", folder / "out.zarr"


@pytest.mark.parametrize(
    ("method", "lost"),
    [
        ("correct", ["fit/pr_quantiles/c/1", "fit/pr_network/c/0", "pr/c", "tmax/c"]),
        ("ensi-gap", ["prcp/c/1", "temp/c/0", "diagnostics/prcp_transform_shape/c/1"]),
        ("fuse", ["sampler/prcp/segment_2/draws/c/1", "prcp/c"]),
    ],
)
def test_it_opens_whole_and_resumes_with_its_own_model(tmp_path, command, method, lost):
    case, store = unpacked(method, tmp_path)
    released, files = cases.read(store), cases.snapshot(store)
    assert command("status", store)[0] == 0
    assert "already complete" in command("run", case)[1] and cases.snapshot(store) == files
    for path in (store / name for name in lost):
        shutil.rmtree(path) if path.is_dir() else path.unlink()
    assert command("status", store)[0] == 1
    xr.testing.assert_allclose(cases.run(case), released, rtol=1e-5, atol=1e-6)


def test_a_fusion_that_stopped_before_its_model_is_finished(tmp_path):
    case, store = unpacked("fuse", tmp_path)
    released = cases.read(store)
    (store / "_run/progress.json").write_text(json.dumps({}))
    found = cases.run(case)
    for tree in (found, released):
        del tree["sampler/prcp"]["model"]  # a checkpoint, which is now padded
    xr.testing.assert_allclose(found, released, rtol=1e-4, atol=1e-4)


def test_an_analysis_is_extended_with_its_own_model(tmp_path):
    case, _ = unpacked("ensi-gap", tmp_path)
    found = cases.run(case, 'time.end="2020-07-01 14:00"').to_dataset()[["prcp", "temp"]]
    xr.testing.assert_allclose(found, xr.load_dataset(tmp_path / "extended.nc"), rtol=1e-6)


def test_a_correction_refuses_a_new_setting_and_its_fit_still_applies(tmp_path):
    case, store = unpacked("correct", tmp_path)
    with pytest.raises(InputError, match="tail_limit"):
        cases.run(case, "correction.tail_limit=3")
    released = cases.read(store)
    with pytest.warns(InputWarning, match="held down"):
        again = gpep_dask.apply_correction(
            released["fit"].to_dataset(), gpep_dask.open_grid(tmp_path / "model.nc")
        ).compute()
    xr.testing.assert_allclose(again["tmax"], released["tmax"])
    xr.testing.assert_allclose(again["pr"][..., 1], released["pr"][..., 1])
    assert (
        again["pr"].max() < 2 * xr.load_dataset(tmp_path / "observed.nc")["pr"].max() < released["pr"].max()
    )
