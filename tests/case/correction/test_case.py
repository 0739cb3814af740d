import numpy as np
import pytest
import xarray as xr

import gpep_dask
from gpep_dask.api import run_case
from gpep_dask.case.correction import METHOD
from gpep_dask.case.correction.inputs import read_inputs
from gpep_dask.case.load import load_case
from gpep_dask.cli.printing import score_lines
from gpep_dask.execution.executors import LocalExecutor
from gpep_dask.execution.progress import Progress
from tests import cases
from tests.marks import slow

KINDS = {"kind": "temperature"}, {"kind": "precipitation"}


@slow
def test_units_are_reconciled_and_a_stored_model_serves_another_period(tmp_path):
    case, short = METHOD.write_demo(tmp_path), ("correction.train=[2001, 2006]", "correction.neighbours=1")
    first = cases.run(case, *short, "correction.apply=[2007, 2016]")
    observed = xr.load_dataset(tmp_path / "observed.nc")
    assert [first[name].attrs["units"] for name in observed] == ["degC", "mm/day"]
    assert first["tmax"].values.mean() == pytest.approx(observed["tmax"].values.mean(), abs=1.5)
    assert first["pr"].values.mean() == pytest.approx(observed["pr"].values.mean(), rel=0.3)
    case.write_text(case.read_text().replace('reference.path = "observed.nc"', ""))
    again = cases.run(case, "output=again.zarr", "correction={fit='corrected.zarr', apply=[2007, 2016]}")
    xr.testing.assert_equal(again.to_dataset(), first.to_dataset())


@slow
def test_members_are_corrected_in_one_run_that_reports_its_bounds_in_readable_units(tmp_path, command):
    case = METHOD.write_demo(tmp_path)
    model, observed = (
        xr.load_dataset(tmp_path / f"{name}.nc").isel(lat=[0]) for name in ("model", "observed")
    )
    model = xr.concat([model, model.roll(time=365)], "member")
    model["pr"][..., 1] *= 1e-3
    model["pr"][1, -5, 0, 1] = 1 / 86400
    model.to_netcdf(tmp_path / "model.nc")
    rate = (observed["pr"] / 86400).assign_attrs(units="kg m-2 s-1")
    observed.assign(pr=rate).to_netcdf(tmp_path / "observed.nc")
    status, output = command("run", case, "--set", "correction.name=quantile-mapping")
    assert status == 0 and "held down to what the reference supports" in output and "(35, -109.5)" in output
    store = cases.read(tmp_path / "corrected.zarr")
    assert store["pr"].dims == ("member", "time", "lat", "lon") and store["pr"].max() < 2 * rate.max()
    assert store["diagnostics/pr_bounded"][1, 0, 1] > 0
    assert command("report", tmp_path / "corrected.zarr")[0] == 0
    keys = "correction={train=[2007, 2008], apply=[2009, 2010], neighbours=0, lag=false}"
    scores = METHOD.validate(load_case(case, [keys]))
    assert 0.1 < scores["scores"].sel(variable="pr", source="model", score="wasserstein") < 10
    assert "pr (mm/day)" in score_lines(scores)[0]
    assert f"{float(scores['scores'][1, 0, 0]) * 1e-5:.4g}" in score_lines(scores * 1e-5)[0]


@pytest.mark.filterwarnings("ignore:The correction is trained on a small sample")
def test_spcde_holds_one_tile_at_a_time_and_gives_what_one_graph_gives(tmp_path):
    case = METHOD.write_demo(tmp_path)
    for name in ("model", "observed"):
        xr.load_dataset(tmp_path / f"{name}.nc").isel(lat=[0]).to_netcdf(tmp_path / f"{name}.nc")
    keys = "train=[2001, 2002], apply=[2003, 2003], neighbours=1, epochs=1, dependence='full'"
    loaded = load_case(case, [f"correction={{{keys}}}", "chunks.space=1"])
    executor = _Watching()
    run_case(loaded, executor, Progress())
    for x, batch in enumerate(executor.batches[:3]):
        # A month's parameters are written by the task that trains them, so that none waits in memory.
        months = [[index for _, index in blocks] for blocks in batch.meanings.values()]
        assert [{(index[0], *index[-2:]) for index in one} for one in months] == [
            {(m, 0, x)} for m in range(12)
        ]
        assert not _tasks(batch, "train_tile")
        # Each of its sources gives its cells once, for all months.
        assert len(_tasks(batch, "take")) == len(_tasks(batch, "by_cell")) <= 2
    tiles = [[key[-2:] for key in _tasks(batch, "correct_tile")] for batch in executor.batches[3:]]
    assert tiles == [12 * [(0, x)] for x in range(3)]
    store, inputs = cases.read(tmp_path / "corrected.zarr"), read_inputs(loaded)
    assert store["fit/pr_network"].attrs["block_shape"][0] == 1
    expected = gpep_dask.apply_correction(inputs.fit(), inputs.model, time=inputs.apply)
    xr.testing.assert_equal(store.to_dataset(), expected.compute())


def _tasks(batch, function):
    return [key for key in batch.graph if isinstance(key, tuple) and key[0].startswith(function)]


class _Watching(LocalExecutor):
    """Notes each batch."""

    threads = 1

    def __init__(self):
        self.batches = []

    def run(self, batches, record):
        batches = list(batches)
        self.batches += batches
        super().run(iter(batches), record)


@slow
def test_vancouver_keeps_its_warming_beside_a_duplicated_site(real_data, tmp_path):
    folder = real_data / "canada-canesm2"
    keys = {
        "method": "correct",
        "output": tmp_path / "out.zarr",
        "model": {"path": folder / "CanESM2_1950-2100.nc"},
        "reference": {"path": folder / "ahccd_1950-2013.nc"},
        "variables": dict(zip(("tasmax", "pr"), KINDS, strict=True)),
    }
    corrected, model = gpep_dask.run(keys).load(), gpep_dask.open_grid(keys["model"]["path"])
    assert np.isfinite(corrected.to_array()).all() and corrected["pr"].min() == 0
    ours, theirs = (data["tasmax"].sel(point="Vancouver") for data in (corrected, model))
    future, past = slice("2071", "2100"), slice("1981", "2010")
    warming = [float(one.sel(time=future).mean() - one.sel(time=past).mean()) for one in (ours, theirs)]
    assert warming[0] == pytest.approx(warming[1], rel=0.1)
    hottest, summer = float(ours.sel(time=slice("2013")).max()), ours.sel(time=future).values
    assert (summer > hottest + 0.5).sum() > 2 * (abs(summer - hottest) < 0.1).sum() > 0


@slow
def test_the_southwest_gains_dependence_and_loses_little(real_data):
    folder = real_data / "spcde-southwest"
    keys = {
        "method": "correct",
        "output": "unused.zarr",
        "model": {"path": folder / "gcm.nc"},
        "reference": {"path": folder / "obs.nc"},
        "variables": dict(zip(("tmax", "pr"), KINDS, strict=True)),
        "correction": {"train": [2001, 2007], "apply": [2008, 2014]},
    }
    scores = METHOD.validate(load_case(keys))["scores"].sel(variable="pr")
    raw = scores.sel(source="model").values
    np.testing.assert_allclose(raw, [0.327, 2.99, 0.285, 0.189, 0.214, 0.339], rtol=0.01)
    ours, mapped = (scores.sel(source=name).to_series() for name in ("spcde", "quantile-mapping"))
    assert ours["cross"] < 0.14 and ours["spatial"] < mapped["spatial"] and (ours < 1.1 * mapped).all()


@pytest.mark.filterwarnings("ignore:The correction is trained on a small sample")
def test_batches_grow_with_the_cluster(tmp_path):
    class Growing(_Watching):
        def run(self, batches, record):
            for batch in batches:
                super().run([batch], record)
                self.threads = 2

    case = METHOD.write_demo(tmp_path)
    for name in ("model", "observed"):
        xr.load_dataset(tmp_path / f"{name}.nc").isel(lat=[0]).to_netcdf(tmp_path / f"{name}.nc")
    keys = "correction={name='quantile-mapping', train=[2001, 2002], apply=[2003, 2003]}", "chunks.space=1"
    run_case(load_case(case, keys), executor := Growing(), Progress())
    assert [len(_tasks(batch, "train_tile")) for batch in executor.batches[:2]] == [12, 24]
