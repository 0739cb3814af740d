import html
import re
import subprocess
import sys

import pytest
import xarray as xr

from gpep_dask.case.registry import PACKAGES
from tests import cases
from tests.marks import slow


def test_help_imports_no_heavy_library():
    command = [sys.executable, "-X", "importtime", "-m", "gpep_dask", "--help"]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    assert "validate" in done.stdout and not re.search(r"\| +(numpy|dask|pandas|pydantic)\n", done.stderr)


@pytest.mark.parametrize("method", [pytest.param(one, marks=[slow] * (one == "correct")) for one in PACKAGES])
def test_every_demo_runs_validates_reports_and_exports(command, tmp_path, method):
    status, output = command("demo", method, "--output", tmp_path)
    assert status == 0 and "report.html" in output, output
    (store,) = tmp_path.glob("*.zarr")
    assert command("status", store)[0] == 0
    assert cases.read(store)["validation/scores"].notnull().any()
    page = (tmp_path / "report.html").read_text()
    assert page.count("data:image/") >= 3 and not re.search(r'(src|href)="(?!data:|#)', page)
    assert ("Cumulative prcp in each basin" in page) == (method == "ensemble")
    assert command("export", store, tmp_path / "files")[0] == 0
    product = xr.open_zarr(store)
    name, ending = next(iter(product)), "_member_001" if method == "ensemble" else ""
    exported = xr.load_dataset(tmp_path / "files" / f"{store.stem}{ending}.nc")
    xr.testing.assert_equal(exported[name], product[name].sel(member=1) if ending else product[name])
    status, output = command("check", tmp_path / "case.toml")
    assert status == 0 and "memory per task" in output


def test_init_and_demo_replace_nothing(command, case):
    assert command("init", "tier", "--output", case.with_name("new.toml"))[0] == 0
    before = cases.snapshot(case.parent)
    assert command("init", "tier", "--output", case)[0] == 2
    assert command("demo", "--output", case.parent)[0] == 2
    assert cases.snapshot(case.parent) == before


def test_check_writes_nothing_and_prints_the_job_script(command, case):
    before = cases.snapshot(case.parent)
    status, output = command(
        "check", case, "--cluster", "casper", "--workers", 5, "--set", "cluster.account=P1"
    )
    assert status == 0 and re.search(r"(?s)members +6 .*5 job\(s\) of.*#PBS -A P1", output)
    assert cases.snapshot(case.parent) == before


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["--set", "stations.path=station.csv"], "Did you mean 'stations.csv'"),
        (["--set", "target.path=case.toml"], "case.toml"),
        (["--set", "variables.prcp.from=rain"], "stations.csv has no 'rain'"),
        (["--set", "ensemble.derived.x=snow+1"], "Cannot derive x"),
        (["--set", "stations.path=dem.nc"], "dem.nc is a grid, not stations"),
        (["--set", "time.start=soon"], "Cannot read the period"),
        (["--set", "seed"], "KEY=VALUE"),
        (["--set", "cluster.profile=empty.toml"], "names no batch system"),
        (["--cluster", "caspar"], "Did you mean 'casper'"),
    ],
)
def test_bad_input_exits_with_two_and_writes_nothing(command, case, arguments, message):
    case.with_name("empty.toml").touch()
    status, output = command("run", case, *arguments)
    assert status == 2 and message in output and "Traceback" not in output
    assert not case.with_name("out.zarr").exists()


def test_scores_are_stored_before_or_after_a_run(command, case, undisturbed):
    status, output = command("validate", case, "--set", "validation={scheme='blocks', folds=2, members=10}")
    assert status == 0 and all(score in output for score in ("crps", "brier", "coverage_90", "KGE_T2021"))
    assert command("status", case.with_name("out.zarr"))[0] == 1
    store = cases.run(case)
    assert store["validation/rank_histogram"].sum() == pytest.approx(2)
    xr.testing.assert_equal(store["prcp"], undisturbed["prcp"])


def test_a_report_escapes_names_and_shows_points(command, tmp_path):
    name, rows = "<b>rain$^&", cases.table()
    case = cases.write_case(tmp_path, rows.assign(station="<i>" + rows["station"]))
    rows[:5][["station", "lat", "lon", "elev"]].to_csv(tmp_path / "points.csv", index=False)
    store = cases.run(case, "target.path=points.csv", f"variables.{name}.from=prcp")
    assert store["point"].values.tolist() == ["S0", "S1", "S2", "S3", "S4"]
    assert command("report", tmp_path / "out.zarr")[0] == 0
    page = (tmp_path / "out.html").read_text()
    assert html.escape(name) in page and "<b>rain" not in page and "<i>S" not in page
