"""Cases with ``method = "ensemble"``."""

from pathlib import Path

from gpep_dask.case.ensemble.demo import write_demo
from gpep_dask.case.ensemble.plan import plan
from gpep_dask.case.ensemble.schema import EnsembleCase
from gpep_dask.case.ensemble.validate import validate
from gpep_dask.case.registry import Method

METHOD = Method(EnsembleCase, plan, validate, write_demo, Path(__file__).with_name("template.toml"))
