"""The table of methods."""

from collections.abc import Callable
from dataclasses import dataclass
from importlib import import_module
from pathlib import Path
from typing import Any

import xarray as xr

from gpep_dask.case.reductions.plan import with_reductions
from gpep_dask.case.reductions.product import Product
from gpep_dask.case.schema import Case
from gpep_dask.errors import InputError
from gpep_dask.execution.job import Job

PACKAGES = {
    "ensemble": "gpep_dask.case.ensemble",
    "tier": "gpep_dask.case.tier",
    "ensi-gap": "gpep_dask.case.ensi_gap",
    "correct": "gpep_dask.case.correction",
    "fuse": "gpep_dask.case.fusion",
}
"""Each package defines ``METHOD``."""


@dataclass(frozen=True)
class Method:
    """How the commands reach one method. Each function takes an instance of `schema`."""

    schema: type[Case]
    plan_product: Callable[[Any], Job]
    validate: Callable[[Any], xr.Dataset]
    """Score the method on withheld data. ``scores(variable, source, score)`` is what gets printed."""
    write_demo: Callable[[Path], Path]
    """Write small, seeded, synthetic inputs and a case into a folder; return the case file."""
    template: Path
    """The commented case file that `init` writes."""
    product: Callable[[Any], Product] | None = None
    """Describe the stored product, for basins and statistics. None if `plan_product` sees to those itself."""

    def plan(self, case: Any) -> Job:
        """Read and check the inputs: the method's stages, and then those of basins and statistics."""
        job = self.plan_product(case)
        if self.product is None or (case.basins is None and case.statistics is None):
            return job
        return with_reductions(case, job, self.product(case))


def find_method(name: str) -> Method:
    """Import a method by its name in case files."""
    if name not in PACKAGES:
        raise InputError(f"There is no method {name!r}. Use one of: {', '.join(PACKAGES)}.")
    method: Method = import_module(PACKAGES[name]).METHOD
    return method
