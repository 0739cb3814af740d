"""The keys of an ensemble case."""

from typing import Annotated, Any, Literal, Self

from pydantic import (
    BeforeValidator,
    Field,
    PositiveFloat,
    PositiveInt,
    ValidationInfo,
    field_validator,
    model_validator,
)

from gpep_dask.case.ensemble.members import Members
from gpep_dask.case.quality import CaseQuality
from gpep_dask.case.schema import Case, SteppedPeriod
from gpep_dask.case.sources import source_from_path
from gpep_dask.inputs.source import Location, Source, StationSource
from gpep_dask.methods.regression.settings import Correlation, Estimator, Interpolation, Variable
from gpep_dask.numerics.expression import Expression
from gpep_dask.settings import Settings
from gpep_dask.verification.folds import Validation


class GivenNormals(Source):
    """One field of normals or twelve, on any grid or at points."""

    expression: str | None = Field(default=None, alias="from")
    """Their name in the file, or a formula; default: the variable's own name."""


class CaseVariable(Variable):
    """A variable, and where its observations come from."""

    expression: str | None = Field(default=None, alias="from")
    """A name in the station data, or a formula of them; default: the variable's own name."""
    units: str | None = None
    """Units to work in. Default: mm for precipitation and SWE, degC for temperature, where the
    observations' units are known. `as-is` converts nothing."""
    climatology: bool | GivenNormals = True  # type: ignore[assignment]
    """Normals for kriging to interpolate about: one field or twelve, on any grid or at points.
    Default: learnt from the stations and the terrain. `false`: none."""

    @field_validator("climatology", mode="wrap")
    @classmethod
    def _read_climatology(cls, given: Any, _handler: Any, info: ValidationInfo) -> bool | GivenNormals:
        # As a union, each fault in a source would also be reported as "not a boolean".
        if isinstance(given, bool):
            return given
        return GivenNormals.model_validate(source_from_path(given), context=info.context)


class Climatology(Settings):
    """What the learnt climatology may use beyond the stations and the terrain."""

    stations: Annotated[StationSource | None, BeforeValidator(source_from_path)] = None
    """More stations, of any period, step and length of record, that inform only the climatology."""


class Predictor(Source, Interpolation):
    """A gridded product at `path`, or a quantity that the stations and the target both hold."""

    path: Location | list[Location] | None = None  # type: ignore[assignment]
    """Gridded files: without a time axis the predictor is static, with a `month` axis a climatology."""
    expression: str | None = Field(default=None, alias="from")
    """Its name in those files, or a formula; default: the predictor's own name."""
    stations: str | None = None
    """Without `path`: its name in the station data; default: the predictor's own name."""
    target: str | None = None
    """Without `path`: its name in the target; default: the predictor's own name."""

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.path is not None and (self.stations or self.target):
            raise ValueError("give either path (a gridded product) or stations and target, not both")
        return self


class Terrain(Source):
    """The DEM, and the predictors `slope_north` and `slope_east` that are computed from it."""

    path: Location | list[Location] | None = None  # type: ignore[assignment]
    """The DEM for the terrain around stations and points, and for elevations that they lack.
    Default: the target."""
    slopes: bool = False
    """Add `slope_north` and `slope_east` to the default predictors. A variable's own `predictors`
    may always name them."""
    smoothing: PositiveFloat = 10.0
    """Standard deviation of the Gaussian filter applied before those slopes are taken, km."""


class NetcdfFiles(Settings):
    """Files in another tool's layout, written from the complete store."""

    layout: Literal["gpep", "gmet"]
    """Whose names, variables and dimension order."""
    path: Location
    """GPEP: the parent folder. GMET: the regression file."""
    name: str = "case"
    """GPEP: the case name that starts each file name."""
    dates: str = ""
    """GPEP: what follows it, such as `_19700101-19700131`."""
    members: Location | None = None
    """GMET: the start of each member's path."""
    member_steps: tuple[PositiveInt, PositiveInt] | None = None
    """GMET: the first step of the member files, from 1, and how many they hold; default: all."""


class EnsembleCase(Case):
    """Stations to a gridded fit and ensemble members."""

    method: Literal["ensemble"] = "ensemble"
    """Which method to run."""
    stations: StationSource
    """The observations."""
    target: Source
    """A grid, or a table of points. Cells whose `mask` is not positive, or without elevation, stay empty."""
    variables: dict[str, CaseVariable] = Field(min_length=1)
    """The variables, by output name."""
    time: SteppedPeriod = SteppedPeriod()
    """The steps to compute."""
    quality: CaseQuality = CaseQuality()
    """Checks of the reports."""
    estimator: Estimator = Estimator()
    """How to estimate between stations."""
    predictors: dict[str, Predictor] = Field(default_factory=dict)
    """Predictors beyond position and elevation."""
    terrain: Terrain = Terrain()
    """The DEM, and slopes as predictors."""
    climatology: Climatology = Climatology()
    """Further inputs of kriging's climatology."""
    correlation: Correlation = Correlation()
    """The random fields' correlations."""
    ensemble: Members = Members()
    """The members."""
    validation: Validation = Validation()
    """How `validate` withholds stations."""

    netcdf: NetcdfFiles | None = None
    """Also write GPEP's or GMET's own files."""

    @field_validator("variables", mode="before")
    @classmethod
    def _keep_ranges_positive(cls, variables: Any) -> Any:
        # A negative range would cross the minimum and maximum derived from it.
        trange = variables.get("trange") if isinstance(variables, dict) else None
        if isinstance(trange, dict) and trange.get("kind") == "temperature":
            return {**variables, "trange": {**trange, "kind": "temperature-range"}}
        return variables

    @field_validator("ensemble")
    @classmethod
    def _check_formulas(cls, members: Members) -> Members:
        for text in members.derived.values():
            Expression(text)
        return members
