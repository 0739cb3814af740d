from importlib import import_module

import pytest
import xarray as xr

from gpep_dask import GpepDaskError, InputError
from gpep_dask.case.fusion import METHOD
from gpep_dask.case.load import load_case
from tests import cases

SHORT = "fusion.sweeps=8", "fusion.kept=8", "fusion.chains=2", "fusion.segments=3"


@pytest.mark.filterwarnings("ignore:The chains of prcp have not converged")
def test_chains_resume_from_their_checkpoint(tmp_path, monkeypatch):
    plan = import_module("gpep_dask.case.fusion.plan")
    case, asked, failing = METHOD.write_demo(tmp_path), [], [True]
    expected, run_segment = cases.run(case, *SHORT, "output=undisturbed.zarr"), plan.run_segment

    def run_or_fail(*arguments):
        asked.append(segment := arguments[-1][-1])
        if failing and segment == 2:
            raise OSError("the node went away")
        return run_segment(*arguments)

    monkeypatch.setattr(plan, "run_segment", run_or_fail)
    with pytest.raises(GpepDaskError):
        cases.run(case, *SHORT)
    failing.clear()
    xr.testing.assert_equal(cases.run(case, *SHORT), expected)
    assert asked.count(0) == asked.count(1) == 2
    assert expected["discrepancy/reanalysis/prcp"].shape == (12, 4, 5)


def test_a_product_in_mislabelled_units_is_refused(tmp_path):
    with pytest.raises(InputError, match=r"satellite\.nc averages.*units"):
        METHOD.plan(load_case(METHOD.write_demo(tmp_path), ["products.satellite.units=m"]))


OETZTAL = {
    "histalp": {"from": "prcp"},
    "cru": {"from": "pre"},
    **{name: {"from": "tp", "units": "m/day"} for name in ("era5_land", "era5", "cera20c")},
}
VALPARAISO = {name: {"from": "precip"} for name in ("chirps", "persiann")}


@pytest.mark.parametrize(
    ("name", "products", "time"),
    [("oetztal-products", OETZTAL, {"end": 1982}), ("valparaiso-1983", VALPARAISO, {})],
)
def test_real_products_converge(real_data, tmp_path, name, products, time):
    store = cases.run(
        {
            "method": "fuse",
            "output": tmp_path / "out.zarr",
            "target": {"path": real_data / name / "dem.nc"},
            "variables": {"prcp": {"kind": "precipitation"}},
            "products": {
                key: {"path": real_data / name / f"{key}.nc", **one} for key, one in products.items()
            },
            "time": time,
            "fusion": {"sweeps": 150},
        }
    )
    assert store["diagnostics/prcp_rhat_p99"] < 1.05
    assert 20 < store["prcp"].mean() < 150 and set(store["discrepancy"].children) == set(products)
