"""A small ensemble case on disk, and ways to run it."""

import hashlib
from pathlib import Path

import xarray as xr

import gpep_dask
from gpep_dask.case.load import load_case
from tests import networks

CASE = """\
method = "ensemble"
output = "out.zarr"
stations.path = "stations.csv"
target.path = "dem.nc"
estimator.name = "local-regression"
correlation.source = "observations"
variables.prcp.kind = "precipitation"
variables.tmean = { kind = "temperature", from = "(tmin + tmax) / 2" }
ensemble.members = 2
chunks = { time = 8, member = 1 }
"""


def network():
    data = networks.stations(30, 20, prcp=networks.rain, tmin=networks.temperature)
    return data.assign(tmax=data["tmin"] + 12 - data["prcp"] ** 0.5)


def table():
    return network().to_dataframe(["time", "station"]).round(4).reset_index()


def write_case(folder, rows=None):
    (table() if rows is None else rows).to_csv(folder / "stations.csv", index=False)
    if not (folder / "dem.nc").exists():
        networks.grid().to_netcdf(folder / "dem.nc")
    (folder / "case.toml").write_text(CASE)
    return folder / "case.toml"


def run(case, *overrides, **options):
    """Run, and return all of the store."""
    loaded = load_case(case, overrides)
    gpep_dask.run(loaded, **options)
    return read(
        loaded.output, **({"storage_options": loaded.storage_options} if loaded.storage_options else {})
    )


def read(store, **options):
    with xr.open_datatree(store, engine="zarr", **options) as tree:
        return tree.load()


def snapshot(folder):
    """The content of every file, but for a run's claim."""
    files = (path for path in Path(folder).rglob("*") if path.is_file() and not path.name.startswith("claim"))
    return {path: hashlib.sha256(path.read_bytes()).digest() for path in files}


def written_at(store, array):
    """When each object of an array was last written."""
    return {path: path.stat().st_mtime_ns for path in Path(store, array, "c").rglob("*") if path.is_file()}
