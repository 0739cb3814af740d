"""The keys of a TIER case."""

from typing import Any, Literal, Self

from pydantic import Field, field_validator, model_validator
from pydantic.alias_generators import to_snake

from gpep_dask.case.quality import QualityOnRequest
from gpep_dask.case.schema import Case, SteppedPeriod
from gpep_dask.inputs.source import Location, Source, StationSource
from gpep_dask.methods.tier.settings import Kind, Tier, TierVariable
from gpep_dask.settings import Settings
from gpep_dask.verification.folds import Validation


class LapseRates(Source):
    """A field of lapse rates, K/km: on any grid, or without coordinates in the target's shape."""

    expression: str | None = Field(default=None, alias="from")
    """Its name in the file; default: the variable's own name."""


class CaseVariable(TierVariable):
    """A variable, and where its observations come from."""

    expression: str | None = Field(default=None, alias="from")
    """A name in the station data, or a formula of them; default: the variable's own name."""
    units: str | None = None
    """Units to work in. Default: mm or degC, where the observations' units are known."""
    lapse_rates: LapseRates | None = None
    """For temperature, the slopes of cells without a valid regression."""


class Normals(Settings):
    """Grid the stations' means over the period instead of each step."""

    by: Literal["month", "period"]
    """Twelve means, dated in the first year, or one without a time axis."""
    coverage: float = Field(default=0.7, ge=0, le=1)
    """The share of the steps at which a station must report to have a mean."""


class StationList(Settings):
    """A station list to write."""

    path: Location
    """The list."""
    folder: Location
    """The stations, one NetCDF file each."""
    kind: Kind
    """Decides which elevation is listed."""


class TierFiles(Settings):
    """Files to write in the layout of the TIER program."""

    result: Location | None = None
    """The NetCDF file of the case's one variable."""
    grid: Location | None = None
    """The processed grid."""
    station_lists: list[StationList] = Field(default_factory=list)
    """Lists of stations with their terrain attributes."""


class TierCase(Case):
    """Stations and an elevation grid to terrain-informed fields."""

    method: Literal["tier"] = "tier"
    """Which method to run."""
    target: Source
    """An elevation grid, with an optional `mask` (positive: land, 0: skipped, negative: ocean)."""
    stations: StationSource | None = None
    """The observations."""
    variables: dict[str, CaseVariable] = Field(default_factory=dict)
    """The variables, by output name. Without these and `stations`, only the terrain is derived."""
    time: SteppedPeriod = SteppedPeriod()
    """The steps to compute."""
    normals: Normals | None = None
    """Average the stations in time first."""
    quality: QualityOnRequest = QualityOnRequest()
    """Checks of the reports, before any averaging."""
    tier: Tier = Tier()
    """The method's parameters. The paper's spelling, such as `nMaxNear`, is taken too."""
    netcdf: TierFiles = TierFiles()
    """Files in the layout of the TIER program."""
    validation: Validation = Validation()
    """How `validate` withholds stations."""

    @field_validator("tier", mode="before")
    @classmethod
    def _take_camel_case(cls, given: Any) -> Any:
        return {to_snake(key): value for key, value in given.items()} if isinstance(given, dict) else given

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.variables and self.stations is None:
            raise ValueError("stations.path is missing; the variables need observations")
        if self.stations is not None and not self.variables:
            raise ValueError('no variable is named; add one, such as variables.prcp.kind = "precipitation"')
        if self.netcdf.result and len(self.variables) != 1:
            raise ValueError("netcdf.result holds one variable; name exactly one, or use `export`")
        return self
