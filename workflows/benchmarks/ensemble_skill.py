"""The ensembles on real networks, with default settings, beside GPEP's method and kriging's first edition.

DATA is the folder of real data sets that the tests also use.
"""

import argparse
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr
from networks import Network, kind, load
from threadpoolctl import threadpool_limits

import gpep_dask

METHODS = {
    "GPEP": {"estimator": "local-regression", "correlation": {"source": "observations"}},
    "first": {"estimator": {"edition": 1}},
    "default": {},
}
THREE = ("prcp", "tmean", "trange")
STRATA = ("djf", "mam", "jja", "son", "low", "middle", "high")
WINTER = (11, 12, 1, 2, 3)


def scores(network: Network, variable: str, validation: dict, **options: object) -> pd.Series:
    stations = network.stations[[variable]]
    result = gpep_dask.cross_validate(
        stations, kind(variable), terrain=network.dem, validation=validation, **options
    )
    return result["scores"].squeeze().to_pandas()


def change(new: pd.Series, old: pd.Series) -> str:
    return f"{new['crps'] / old['crps'] - 1:+.1%}"


def show(*cells: object) -> None:
    print(*(f"{cell:.3f}" if isinstance(cell, float) else cell for cell in cells), sep=" | ", flush=True)


def extremes(found: pd.Series) -> list[str]:
    pairs = ((found[f"{end}_member"], found[f"{end}_observed"]) for end in ("largest", "smallest"))
    return [
        f"{found['extreme_frequency_ratio']:.2f}",
        *(f"{drawn:.1f} / {seen:.1f}" for drawn, seen in pairs),
    ]


def folds(data: Path, with_dem: bool = True) -> None:
    """Five random folds, 200 members."""
    rows = [
        ("Colorado", None, THREE),
        ("Meteocat", None, THREE),
        ("Catalonia", "2017", ["prcp"]),
        ("Front Range", "2013", ["prcp"]),
        ("Trentino", "1975", THREE),
    ]
    shown = ["relative_bias", "coverage_90", "area_spread_error_ratio", "total_spread_error_ratio"]
    show(
        "network", "variable", *(f"CRPS {name}" for name in METHODS), "against GPEP", "against first", *shown
    )
    for name, year, variables in rows:
        network = load(data, name).during(year)
        network = network if with_dem else Network(network.stations, None)
        for variable in variables:
            gpep, first, ours = (
                scores(network, variable, {"members": 200}, **one) for one in METHODS.values()
            )
            crps = (one["crps"] for one in (gpep, first, ours))
            show(name, variable, *crps, change(ours, gpep), change(ours, first), *ours[shown])


def highest(data: Path) -> None:
    """The highest 15 % of the stations that report, withheld together."""
    show(
        "network",
        "variable",
        "CRPS first",
        "CRPS default",
        "change",
        "bias first",
        "bias default",
        "coverage",
    )
    for name, year in (("Meteocat", None), ("Trentino", "1975"), ("Western US", "1985")):
        network = load(data, name).during(year)
        for variable in ("prcp", "tmin", "tmean", "tmax"):
            reporting = Network(network.stations.dropna("station", how="all", subset=[variable]), network.dem)
            first, ours = (
                scores(reporting, variable, {"scheme": "highest"}, **METHODS[one])
                for one in ("first", "default")
            )
            show(
                name,
                variable,
                first["crps"],
                ours["crps"],
                change(ours, first),
                first["bias"],
                ours["bias"],
                ours["coverage_90"],
            )


def tails(data: Path) -> None:
    """Five folds, 60 members: extremes, and coverage by season and by third of elevation."""
    rows = [
        ("Meteocat", [None], ["prcp", "tmin", "tmax"]),
        ("Catalonia", ["2017"], ["prcp"]),
        ("Front Range", ["2013"], ["prcp"]),
        ("Trentino", ["1975"], ["prcp", "tmin", "tmax"]),
        ("Western US", ["1985"], ["prcp", "tmin", "tmax"]),
        ("SNOTEL", ["2018-10", "2019-09"], ["swe"]),
    ]
    show("network", "variable", "CRPS", "extreme frequency", "largest, drawn / seen", "smallest", *STRATA)
    for name, period, variables in rows:
        network = load(data, name).during(*period)
        for variable in variables:
            found = scores(network, variable, {"members": 60})
            show(
                name,
                variable,
                found["crps"],
                *extremes(found),
                *(found[f"coverage_90_{one}"] for one in STRATA),
            )


def normals(data: Path) -> None:
    """The western US in 1985, given each station's monthly means of the other nine years."""
    whole = load(data, "Western US")
    others = whole.stations.sel(time=whole.stations["time"].dt.year != 1985).groupby("time.month").mean()
    network = whole.during("1985")
    show("variable", "CRPS first", "CRPS with normals", "change")
    for variable in ("prcp", "tmin", "tmax"):
        given = others[variable].drop_vars(["station", "elev"]).rename(station="point")
        first = scores(network, variable, {"members": 60}, **METHODS["first"])
        ours = scores(network, variable, {"members": 60}, climatology={variable: given})
        show(variable, first["crps"], ours["crps"], change(ours, first))


def mountains(data: Path) -> None:
    """November to March at the SNOTEL sites from the western US gauges, beside what their snowpack gains."""
    gauges, snotel = load(data, "Western US"), load(data, "SNOTEL")
    swe = snotel.stations["swe"]
    start, end = (
        swe.sel(time=(swe["time"].dt.month == month) & (swe["time"].dt.day == 1)) for month in (11, 4)
    )
    gain = (end.drop_vars("time") - start.drop_vars("time")).mean("time").values
    show("method", "mean total", "snowpack's gain", "share of sites where that is above all 20 members")
    for name, options in METHODS.items():
        fit = gpep_dask.regress(gauges.stations, snotel.points, kind("prcp"), terrain=gauges.dem, **options)
        winters = fit.isel(time=fit["time"].dt.month.isin(WINTER).values).compute()
        totals = gpep_dask.ensemble(winters, 20)["prcp"].sum("time").values / 10
        known = np.isfinite(gain)
        show(
            name,
            float(totals.mean()),
            float(gain[known].mean()),
            float(np.mean((gain > totals.max(axis=0))[known])),
        )


def snowpacks(data: Path) -> None:
    """How often SWE falls by over 20 mm in a day, at withheld sites in January to March 2019."""
    network = load(data, "SNOTEL").during("2018-10", "2019-09")
    sites, winter = np.arange(network.stations.sizes["station"]), slice("2019-01", "2019-03")

    def losses(swe: xr.DataArray) -> float:
        changes = swe.diff("time").values
        return float(np.mean(changes[np.isfinite(changes)] < -20))

    show("observed", f"{losses(network.stations['swe'].sel(time=winter)):.5f}")
    for name in ("first", "default"):
        members = []
        for fold in range(5):
            held, rest = (
                Network(network.stations.isel(station=(sites % 5 == fold) == side), network.dem)
                for side in (True, False)
            )
            fit = gpep_dask.regress(
                rest.stations, held.points, kind("swe"), terrain=network.dem, time=winter, **METHODS[name]
            )
            members.append(gpep_dask.ensemble(fit, 60, seed=fold)["swe"].compute())
        show(name, f"{losses(xr.concat(members, 'point')):.5f}")


def grid(data: Path) -> None:
    """The extremes of four members on the western US DEM, January to March 1985."""
    network = load(data, "Western US")
    variables = {name: kind(name)[name] for name in THREE}
    fit = gpep_dask.regress(network.stations, network.dem, variables, time=slice("1985-01", "1985-03"))
    members = gpep_dask.ensemble(fit, 4, derived={"tmin": "tmean - trange / 2", "tmax": "tmean + trange / 2"})
    found = {"tmax": members["tmax"].max(), "tmin": members["tmin"].min(), "prcp": members["prcp"].max()}
    print(xr.Dataset(found | {"sigma of tmean": fit["tmean_sigma"].mean("time").max()}).compute().to_pandas())


def main() -> None:
    parts = {part.__name__: part for part in (folds, highest, tails, normals, mountains, snowpacks, grid)}
    parts["folds-without-dem"] = lambda data: folds(data, with_dem=False)
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, metavar="DATA")
    parser.add_argument("--only", choices=list(parts), nargs="+")
    arguments = parser.parse_args()
    with threadpool_limits(1):
        for name in arguments.only or parts:
            print(f"\n{name}")
            parts[name](arguments.data.absolute())


if __name__ == "__main__":
    main()
