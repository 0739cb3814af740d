"""Cases with ``method = "tier"``, and the files of the TIER program."""

from pathlib import Path

from gpep_dask.case.registry import Method
from gpep_dask.case.tier.demo import write_demo
from gpep_dask.case.tier.plan import plan
from gpep_dask.case.tier.product import product
from gpep_dask.case.tier.schema import TierCase
from gpep_dask.case.tier.validate import validate

METHOD = Method(TierCase, plan, validate, write_demo, Path(__file__).with_name("template.toml"), product)
