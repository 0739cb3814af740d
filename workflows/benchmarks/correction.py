"""SPCDE at the size of Majumder et al. (2024): 25 cells, 50 years of training, 2 variables, 600 networks.

With --xsdba-python, also a case of 4 cells and 10 + 10 years beside xsdba's MBCn in that environment.
"""

import argparse
import tempfile
from pathlib import Path

from measuring import gpep_dask, measure

from gpep_dask.case.correction.demo import synthetic_climate, write_demo

MBCN = """
import xarray as xr, xsdba
model, observed = (xr.load_dataset(name).convert_calendar("noleap") for name in ("model.nc", "observed.nc"))
model["tmax"], model["pr"] = model.tmax - 273.15, model.pr * 86400
for data in (model, observed):
    data.tmax.attrs["units"], data.pr.attrs["units"] = "degC", "mm/d"
sites = (data.stack(site=("lat", "lon")).reset_index("site") for data in (model, observed))
model, observed = map(xsdba.stack_variables, sites)
ref, hist = (data.sel(time=slice("2001", "2010")) for data in (observed, model))
sim = model.sel(time=slice("2011", "2020"))
grouping = {"nquantiles": 50, "group": xsdba.Grouper("time.dayofyear", 31)}
xsdba.MBCn.train(ref, hist, base_kws=grouping, n_iter=20).adjust(sim, ref, hist).load()
"""


def run(folder: Path, side: int, training: int, applied: int, workers: int) -> None:
    case = write_demo(folder)
    for name, biased in (("model", True), ("observed", False)):
        synthetic_climate(side, training + applied, biased=biased).to_netcdf(folder / f"{name}.nc")
    periods = (
        f"correction.train=[2001, {2000 + training}]",
        f"correction.apply=[{2001 + training}, {2000 + training + applied}]",
    )
    result = gpep_dask(
        "run", case, "--workers", workers, "--overwrite", "--set", periods[0], "--set", periods[1]
    )
    print(
        f"{side * side} cells, {training} + {applied} years, {workers} worker(s): "
        f"{result.seconds:.1f} s, {result.total_gb:.2f} GB; {result.stages}",
        flush=True,
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--xsdba-python", help="an interpreter that has xsdba and netCDF4")
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        run(Path(folder), 5, 50, 14, 2)
        if arguments.xsdba_python:
            run(Path(folder), 2, 10, 10, 1)
            print(
                "MBCn on the same: "
                f"{measure([arguments.xsdba_python, '-c', MBCN], Path(folder)).seconds:.1f} s"
            )


if __name__ == "__main__":
    main()
