"""GPEP's or GMET's files from an ensemble store."""

from pathlib import Path

from dask.base import tokenize

from gpep_dask.case.ensemble.inputs import Inputs
from gpep_dask.case.ensemble.schema import EnsembleCase
from gpep_dask.execution.job import StoredGroups
from gpep_dask.outputs.netcdf.writing import write_netcdf


def write_files(case: EnsembleCase, inputs: Inputs, stored: StoredGroups) -> list[str]:
    """Write those that are missing or were made from another state of the store."""
    from gpep_dask.case.gmet.files import gmet_files
    from gpep_dask.case.gpep.files import gpep_files

    assert case.netcdf is not None
    files = (gpep_files if case.netcdf.layout == "gpep" else gmet_files)(case, case.netcdf, inputs, stored)
    stamp = tokenize(stored.identity(), case.netcdf.member_steps)
    return [
        write_netcdf(Path(path), build, None if case.store.redo else stamp) for path, build in files.items()
    ]
