"""GMET's Colorado example through gpep-dask, GMET and GPEP. Run as `ensemble.py peers`."""

import re
import shutil
import tempfile
from pathlib import Path

import numpy as np
import xarray as xr
from measuring import gpep_dask, measure

CELL_DAYS, VARIABLES, REFINEMENT = 32 * 32 * 31, 3, 8


def compare(example: Path, gmet: list[str] | None, gpep: list[str] | None) -> None:
    with tempfile.TemporaryDirectory() as name:
        case = shutil.copytree(example, Path(name, "case"), copy_function=shutil.copyfile)
        for folder in (case, *(path for path in case.rglob("*") if path.is_dir())):
            folder.chmod(0o755)
        print(f"gpep-dask: {gpep_dask('run', case / 'gpep/colorado.toml').seconds:.1f} s", flush=True)
        ours = our_rates(case)
        print(f"  on a finer grid: {ours[0]:.2f} us per cell-day, {ours[1]:.0f} ns per value", flush=True)
        shutil.rmtree(case / "outputs")
        (case / "outputs").mkdir()
        if gmet:
            theirs = gmet_rates(case, *gmet)
            print(
                f"  {theirs[0]:.0f} us per cell-day, {theirs[1]:.0f} ns per value: {theirs / ours} times ours"
            )
        if gpep:
            print(f"GPEP: {measure([*gpep, str(case / 'gpep/colorado.toml')], case / 'gpep').seconds:.0f} s")


def our_rates(case: Path) -> np.ndarray:
    """On one core. The example's own grid is done before a rate can be measured."""
    with xr.open_dataset(next(case.glob("inputs/gridinfo*.nc"))) as grid:
        fields = grid[[name for name, one in grid.variables.items() if one.ndim == 2]]
        places = {dim: np.linspace(0, size - 1, REFINEMENT * size) for dim, size in fields.sizes.items()}
        fields.interp(places).to_netcdf(case / "fine.nc")
    settings = f"target.path={case / 'fine.nc'}", "ensemble.members=110", f"output={case / 'fine.zarr'}"
    options = [part for setting in settings for part in ("--set", setting)]
    stages = gpep_dask("run", case / "gpep/colorado.toml", "--workers", 1, "--no-netcdf", *options).stages
    return (
        np.array([stages["fit"] * 1e6, stages["members"] / 110 / VARIABLES * 1e9]) / CELL_DAYS / REFINEMENT**2
    )


def gmet_rates(case: Path, regression: str, ensemble: str) -> np.ndarray:
    fit, namelist = (
        measure([regression, "config.ens_regr.v2.txt"], case / "run").seconds,
        "namelist.ens_forc.txt",
    )

    def draw(count: int) -> float:
        path = case / "run" / namelist
        path.write_text(re.sub(r"stop_ens.*", f"stop_ens = {count}", path.read_text()))
        return measure([ensemble, namelist], case / "run").seconds

    few, many = draw(10), draw(910)
    print(f"GMET: {fit + few:.1f} s", flush=True)
    return np.array([fit * 1e6, (many - few) / 900 / VARIABLES * 1e9]) / CELL_DAYS
