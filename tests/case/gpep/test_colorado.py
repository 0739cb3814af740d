"""Against what GPEP itself wrote."""

import numpy as np
import pytest
import xarray as xr

from tests import cases
from tests.case.peer_files import assert_same_layout, copy_colorado

pytestmark = pytest.mark.filterwarnings("ignore::gpep_dask.InputWarning")


@pytest.mark.parametrize("name", ["colorado", "colorado_late_transform", "colorado_dynamic"])
def test_every_file_has_gpeps_layout_and_values(real_data, tmp_path, name):
    reference = copy_colorado(real_data, tmp_path) / name
    cases.run(tmp_path / f"gpep/{name}.toml", "cluster={}")
    compared = []
    for path in reference.glob("*/*.nc"):
        ours, theirs = map(xr.load_dataset, (tmp_path / "outputs" / name / path.relative_to(reference), path))
        assert_same_layout(ours, theirs)
        for key in theirs.data_vars if path.parent.name == "regression" else ():
            if "poe" in key:
                continue
            found, expected = ours[key], theirs[key]
            if "met" in found.dims:
                found, expected = (one.drop_sel(met="KGE_P2018")[:, :10] for one in (found, expected))
            if name == "colorado_dynamic" and found.ndim == 3:  # GPEP extrapolates nearer the border
                found, expected = found[4:-4, 4:-4], expected[4:-4, 4:-4]
            np.testing.assert_allclose(found, expected, atol=1e-3, err_msg=f"{key} in {path.name}")
            compared.append(key)
    assert len(compared) >= 3


def test_occurrence_correlations_and_a_part_of_the_month(real_data, tmp_path):
    copy_colorado(real_data, tmp_path)
    case, quiet = tmp_path / "gpep/colorado.toml", ("cluster={}", "netcdf.path=files")
    month = cases.run(case, *quiet)
    observed, poe = month["stations/prcp_observed"], month["stations/prcp_poe"]
    assert ((poe - (observed > 0)) ** 2).mean() <= 0.105
    found = [month[f"fit/{name}_lag1"] for name in ("prcp", "tmean", "trange")]
    found.append(month["fit/correlation"].loc["prcp", "trange"])
    np.testing.assert_allclose(found, [0.164, 0.849, 0.333, -0.221], atol=1e-3)
    part = cases.run(case, *quiet, "output=part.zarr", "time.start=1970-01-10", "time.end=1970-01-20")
    xr.testing.assert_equal(part.to_dataset(), month.to_dataset().sel(time=slice("1970-01-10", "1970-01-20")))
