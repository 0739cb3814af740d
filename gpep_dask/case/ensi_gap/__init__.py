"""Cases with ``method = "ensi-gap"``."""

from pathlib import Path

from gpep_dask.case.ensi_gap.demo import write_demo
from gpep_dask.case.ensi_gap.plan import plan
from gpep_dask.case.ensi_gap.product import product
from gpep_dask.case.ensi_gap.schema import EnsiGapCase
from gpep_dask.case.ensi_gap.validate import validate
from gpep_dask.case.registry import Method

METHOD = Method(EnsiGapCase, plan, validate, write_demo, Path(__file__).with_name("template.toml"), product)
