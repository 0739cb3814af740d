import shutil
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

import gpep_dask
from tests import cases
from tests.marks import slow
from tests.released.surface import surface

HERE = Path(__file__).parent


def test_no_released_name_has_gone():
    assert set((HERE / "surface.txt").read_text().splitlines()) - set(surface()) == set()


@pytest.mark.parametrize("archive", ["format-1.tar.gz"])
def test_a_released_store_opens_whole_and_can_be_extended(tmp_path, command, archive):
    """An archive holds the case of `tests.cases` on a 3 x 4 grid, and its store."""
    shutil.unpack_archive(HERE / archive, tmp_path, filter="data")
    released = cases.read(store := tmp_path / "out.zarr")
    assert released["tmean"].shape == (2, 20, 3, 4) and released["prcp"].notnull().all()
    np.testing.assert_allclose(released["stations/prcp_observed"], cases.network()["prcp"], atol=1e-4)
    for arguments in (["status", store], ["export", store, tmp_path / "files"], ["report", store]):
        assert command(*arguments)[0] == 0
    extended = cases.run(tmp_path / "case.toml", "ensemble.members=3")
    xr.testing.assert_equal(extended["tmean"][:2], released["tmean"])
    assert extended["tmean"].notnull().all()


@slow
def test_a_released_store_of_kriging_extends_with_the_model_it_was_begun_with(tmp_path, command):
    """`extended.nc` is what the first release made of the same store, with more days and members."""
    shutil.unpack_archive(HERE / "format-1-kriging.tar.gz", tmp_path, filter="data")
    case, expected = tmp_path / "case.toml", xr.load_dataset(tmp_path / "extended.nc")
    fit = xr.open_zarr(tmp_path / "out.zarr", group="fit")
    drawn = gpep_dask.ensemble(fit, 3).compute()
    assert command("report", tmp_path / "out.zarr")[0] == 0
    assert "edition" in command("run", case, "--set", "estimator.edition=2")[1]
    extended = cases.run(case, "time.end=2001-01-20", "ensemble.members=3")
    anew = cases.run(
        case, "time.end=2001-01-20", "estimator.edition=1", "ensemble.members=3", "output=anew.zarr"
    )
    for name in ("prcp", "tmean"):
        np.testing.assert_allclose(drawn[name], expected[name][:, :12], atol=1e-4)
        np.testing.assert_allclose(extended[name], expected[name], atol=1e-4)
    np.testing.assert_allclose(anew["tmean"], expected["tmean"], atol=1e-2)
    assert "tmean_climatology" not in extended["fit"]
    assert "tmean_climatology" in cases.run(case, overwrite=True)["fit"]
