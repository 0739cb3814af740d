"""Cases with ``method = "correct"``."""

from pathlib import Path

from gpep_dask.case.correction.demo import write_demo
from gpep_dask.case.correction.plan import plan
from gpep_dask.case.correction.product import product
from gpep_dask.case.correction.schema import CorrectionCase
from gpep_dask.case.correction.validate import validate
from gpep_dask.case.registry import Method

METHOD = Method(
    CorrectionCase, plan, validate, write_demo, Path(__file__).with_name("template.toml"), product
)
