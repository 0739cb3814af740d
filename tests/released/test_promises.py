import shutil
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

from tests import cases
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
