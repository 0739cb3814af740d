"""Where polygons are, and what their file does not say for itself."""

from typing import Any

from pydantic import Field

from gpep_dask.inputs.source import Location
from gpep_dask.locations import redacted
from gpep_dask.settings import Settings


class PolygonSource(Settings):
    """A file of polygons."""

    path: Location
    """GeoJSON, a GeoPackage or a shapefile, also zipped. A path or URL, relative to the case file."""
    id: str | None = None
    """The field that names each basin. Default: the only one with a usual name, such as `id` or `HRU_ID`."""
    layer: str | None = None
    """Of a GeoPackage or an archive with several."""
    crs: str | None = None
    """The projection, as a PROJ string or an EPSG code, where the file has none or a wrong one."""
    dissolve: bool = False
    """Join the features that share an id, instead of refusing them."""
    encoding: str | None = None
    """Of the ids; default: as the file states it, or detected."""
    storage_options: dict[str, Any] = Field(default_factory=dict)
    """fsspec options. Never stored or logged."""

    @property
    def label(self) -> str:
        """The path, for messages."""
        return redacted(self.path)
