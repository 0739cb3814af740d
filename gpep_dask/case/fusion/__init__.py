"""Cases with ``method = "fuse"``."""

from pathlib import Path

from gpep_dask.case.fusion.demo import write_demo
from gpep_dask.case.fusion.plan import plan
from gpep_dask.case.fusion.product import product
from gpep_dask.case.fusion.schema import FusionCase
from gpep_dask.case.fusion.validate import validate
from gpep_dask.case.registry import Method

METHOD = Method(FusionCase, plan, validate, write_demo, Path(__file__).with_name("template.toml"), product)
