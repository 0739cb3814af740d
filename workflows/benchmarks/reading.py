"""The cost of reading large station archives with `check`.

    python workflows/benchmarks/reading.py FOLDER [table] [rows] [files]

`table` sets a CSV file of 1.5 million rows beside pandas, in turns. `rows` reads tables of up to 50 million
rows, and `files` up to 5,000 station files of 30 years. The inputs take 3 GB at a time, and are removed.
"""

import os
import shutil
import sys
from collections.abc import Iterable
from pathlib import Path
from statistics import median

import numpy as np
import pyarrow as pa
import pyarrow.csv
import xarray as xr
from measuring import Measured, measure

CASE = """\
method = "ensemble"
output = "out.zarr"
target.path = "dem.nc"
stations = {{ {stations} }}
variables.prcp.kind = "precipitation"
variables.tmean = {{ kind = "temperature", from = "(tmin + tmax) / 2" }}
"""
PANDAS = "import xarray, pandas; pandas.read_csv('stations.csv')"
THIRTY_YEARS = 10_957
TURNS = 5


def station(number: int, days: int) -> pa.Table:
    random = np.random.default_rng(number)
    low = random.normal(3, 7, days).round(1)
    place = {"station": f"S{number:05d}", "lat": round(random.uniform(36, 44), 4)}
    place |= {"lon": round(random.uniform(-112, -102), 4), "elev": round(random.uniform(500, 3000), 1)}
    return pa.table(
        {name: pa.repeat(value, days) for name, value in place.items()}
        | {
            "date": np.datetime64("1991-01-01") + np.arange(days),
            "prcp": (random.gamma(0.7, 8, days) * (random.random(days) < 0.3)).round(1),
            "tmin": low,
            "tmax": (low + random.uniform(2, 18, days)).round(1),
        }
    )


def write_csv(path: Path, tables: Iterable[pa.Table]) -> None:
    with path.open("wb") as file:
        for number, table in enumerate(tables):
            file.write(b"" if number else ",".join(table.column_names).encode() + b"\n")
            pyarrow.csv.write_csv(
                table, file, pyarrow.csv.WriteOptions(include_header=False, quoting_style="none")
            )


def write_case(folder: Path, stations: int, days: int, *, as_files: bool) -> None:
    shutil.rmtree(folder, ignore_errors=True)
    (folder / "files").mkdir(parents=True)
    axes = {"lat": np.linspace(36, 44, 40), "lon": np.linspace(-112, -102, 50)}
    xr.Dataset({"elev": (("lat", "lon"), np.full((40, 50), 1500.0))}, axes).to_netcdf(folder / "dem.nc")
    if as_files:
        write_csv(
            folder / "stations.csv", (station(number, 1).select(range(4)) for number in range(stations))
        )
        for number in range(stations):
            write_csv(folder / "files" / f"S{number:05d}.csv", [station(number, days).select(range(4, 8))])
    else:
        write_csv(folder / "stations.csv", (station(number, days) for number in range(stations)))
    source = 'path = "stations.csv"' + ', folder = "files"' * as_files
    (folder / "case.toml").write_text(CASE.format(stations=source))


def timed(arguments: list[str], folder: Path) -> Measured:
    return measure([sys.executable, *arguments], folder, interval=0.05)


def check(folder: Path) -> Measured:
    return timed(["-m", "gpep_dask", "check", "case.toml"], folder)


def show(name: str, *runs: Measured) -> None:
    wall, cpu = median(one.seconds for one in runs), median(one.cpu_seconds for one in runs)
    memory = max(one.largest_gb for one in runs)
    print(
        f"{name:<44}{wall:8.2f} s {cpu:8.2f} s CPU {memory:6.2f} GB   load {os.getloadavg()[0]:.1f}",
        flush=True,
    )


def main(parent: Path, parts: list[str]) -> None:
    folder = parent.absolute() / "reading-benchmark"
    os.environ["GPEP_DASK_CACHE"] = str(folder / "cache")
    if "table" in parts:
        write_case(folder, 500, 3000, as_files=False)
        turns = [(timed(["-c", PANDAS], folder), check(folder)) for _ in range(TURNS)]
        assert not (folder / "cache").exists(), "a staged table would flatter the later turns"
        for name, runs in zip(("xarray and read_csv", "check"), zip(*turns, strict=True), strict=True):
            show(f"1.5 million rows, {name}", *runs)
    for part, counts in (("rows", (1141, 2282, 4564)), ("files", (1250, 2500, 5000))):
        for count in counts if part in parts else ():
            write_case(folder, count, THIRTY_YEARS, as_files=part == "files")
            name = (
                f"{count * THIRTY_YEARS / 1e6:.1f} million rows in {count if part == 'files' else 1} file(s)"
            )
            show(name, check(folder))
            show(f"{name}, staged", check(folder))
    shutil.rmtree(folder)


if __name__ == "__main__":
    main(Path(sys.argv[1]), sys.argv[2:] or ["table", "rows", "files"])
