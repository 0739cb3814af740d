"""Stores of GPEP's and GMET's files that the second release misread. `make_translated.py` made them."""

import shutil
from pathlib import Path

import pytest
import xarray as xr

from gpep_dask import InputWarning
from gpep_dask.case.load import load_case
from tests import cases
from tests.marks import slow

pytestmark = pytest.mark.filterwarnings("ignore::gpep_dask.InputWarning")


@pytest.mark.parametrize(("name", "misread"), [("gpep.toml", "neighbours"), ("gmet.txt", "predictors")])
@slow
def test_it_resumes_as_it_was_begun_until_it_is_replaced(tmp_path, name, misread):
    shutil.unpack_archive(Path(__file__).with_name("second-translated.tar.gz"), tmp_path, filter="data")
    store = Path(load_case(case := tmp_path / name).output)
    released = cases.read(store)["fit/tmean"]
    shutil.rmtree(store / "fit/tmean/c")
    with pytest.warns(InputWarning, match=f"misread .*{misread}.*--overwrite"):
        xr.testing.assert_allclose(cases.run(case)["fit/tmean"], released, atol=1e-4)
    replaced = cases.run(case, overwrite=True)["fit/tmean"]
    assert abs(replaced - released).max() > 0.05
    xr.testing.assert_equal(cases.run(case)["fit/tmean"], replaced)
