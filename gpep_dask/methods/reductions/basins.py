"""Area means over basins."""

from collections.abc import Sequence
from typing import Any

import xarray as xr

from gpep_dask.calls import repeatable
from gpep_dask.errors import InputError
from gpep_dask.methods.reductions.settings import Banding
from gpep_dask.methods.reductions.weights import Weights, weigh
from gpep_dask.numerics.cells import spatial_coords
from gpep_dask.numerics.layout import spatial_dims
from gpep_dask.numerics.overlap import same_cells
from gpep_dask.numerics.weighted_means import Fold, TiledWeights

BASIN_BLOCK = 2048


@repeatable()
def basin_means(
    data: xr.Dataset | xr.DataArray,
    basins: xr.DataArray,
    *,
    target: xr.Dataset | None = None,
    bands: float | Sequence[float] | None = None,
) -> Any:
    """Average gridded fields over polygons, lazily.

    A cell's weight is the area that it shares with the polygon, on the WGS 84 ellipsoid. Cells without a
    value are left out of that step's mean.

    Parameters
    ----------
    data
        On a regular, projected or curvilinear grid, with any further dimensions: a product, or a grid from
        `open_grid`. Variables that do not lie on the grid are left out.
    basins
        From `open_basins`.
    target
        The same grid with `elev` or `mask`, for each basin's mean elevation, covered share and bands.
        Default: those in `data`. With neither, every cell counts as covered.
    bands
        Split each basin by its cells' elevation: the height of a band, or the elevations between bands, m.

    Returns
    -------
    xarray.Dataset or xarray.DataArray
        As `data`, with `basin` in place of the grid, and the coordinates `basin_area`, `basin_lat`,
        `basin_lon`, `basin_elev` and `basin_covered_share`.

    Raises
    ------
    InputError
        If `basins` is not from `open_basins`, no basin touches the grid, the data lie on points, or `target`
        has other cells than the data.

    See Also
    --------
    open_basins : Read the polygons.
    member_statistics : Summarise the members of each basin.

    Examples
    --------
    With the files of ``gpep-dask demo ensemble --output demo``:

    >>> import gpep_dask
    >>> dem = gpep_dask.open_grid("demo/dem.nc")
    >>> basins = gpep_dask.open_basins("demo/basins.geojson")
    >>> gpep_dask.basin_means(dem["elev"], basins).round(-1).values.tolist()
    [1900.0, 2120.0, 1880.0, 2180.0]
    >>> bands = gpep_dask.basin_means(dem, basins, bands=[2300])
    >>> bands["basin"].values[:2].tolist()
    ['101_below_2300', '101_above_2300']
    """
    if not isinstance(basins, xr.DataArray) or basins.dims != ("basin",) or not basins.size:
        raise InputError("basins must be polygons along `basin`. Pass what open_basins returned.")
    fields = data.to_dataset(name="values") if isinstance(data, xr.DataArray) else data
    space = set(spatial_dims(fields))
    if target is not None and not same_cells(target, fields):
        raise InputError("target has other cells than the data. Pass the grid that the data lies on.")
    source = fields if target is None else target
    static = [key for key in ("elev", "mask") if key in source.variables and set(source[key].dims) == space]
    coords = {key: one for key, one in spatial_coords(source).items() if key not in static}
    grid = xr.Dataset({key: source[key].variable for key in static}, coords)
    banding = Banding.parse({"bands": bands}, "basin_means")
    names = [
        key for key, one in fields.data_vars.items() if space <= set(one.dims) and one.dtype.kind in "fiub"
    ]
    means = Averager(weigh(basins, grid, banding.bands, "the polygons", "the grid")).means(fields[names])
    return means["values"].rename(data.name) if isinstance(data, xr.DataArray) else means


class Averager:
    """Applies one set of weights to any number of windows."""

    def __init__(self, weights: Weights) -> None:
        self.weights = weights
        self._tiled: dict[Any, TiledWeights] = {}

    def means(self, data: xr.Dataset, fold: Fold | None = None) -> xr.Dataset:
        """Of the whole grid, or of some of its cells on `point`, labelled by their numbers."""
        space = spatial_dims(data)
        alike: dict[Any, dict[Any, xr.Variable]] = {}
        for name, array in data.data_vars.items():
            variable = array.variable.transpose(..., *space)
            variable = variable.chunk("auto") if variable.chunks is None else variable
            alike.setdefault((variable.dims, variable.chunks), {})[name] = variable
        fields = {}
        for (dims, chunks), variables in alike.items():
            if (tiles := chunks[-len(space) :]) not in self._tiled:
                areas = self.weights.areas[:, data["point"].values] if len(space) == 1 else self.weights.areas
                self._tiled[tiles] = TiledWeights(areas, tiles, BASIN_BLOCK)
            means = self._tiled[tiles].means([one.data for one in variables.values()], fold)
            for (name, variable), values in zip(variables.items(), means, strict=True):
                fields[name] = (*dims[: -len(space)], "basin"), values, _attributes(variable.attrs)
        others = {
            key: one.variable
            for key, one in data.coords.items()
            if key != "crs" and not {*one.dims} & {*space}
        }
        return xr.Dataset(fields, others | self.weights.coords)[list(data.data_vars)]


def _attributes(attrs: dict[Any, Any]) -> dict[Any, Any]:
    kept = {
        key: one for key, one in attrs.items() if key not in ("grid_mapping", "coordinates", "block_shape")
    }
    methods = str(attrs.get("cell_methods", ""))
    return kept | {"cell_methods": methods if "area: mean" in methods else f"{methods} area: mean".strip()}
