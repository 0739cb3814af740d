"""The keys of `[basins]` and `[statistics]`."""

from gpep_dask.inputs.polygon_source import PolygonSource
from gpep_dask.methods.reductions.settings import Banding, Statistics


class Basins(Banding, PolygonSource):
    """Polygons to average the product over."""


class CaseStatistics(Statistics):
    """Statistics over the members, on the target and of each basin."""

    grid: bool = True
    """Give them on the target too. `false` gives only those of the basins."""
