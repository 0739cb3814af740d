"""The keys of an EnSI-GAP case."""

from typing import Literal, Self

from pydantic import Field, PositiveFloat, PositiveInt, model_validator

from gpep_dask.case.quality import CaseQuality
from gpep_dask.case.revised import RevisedCase
from gpep_dask.case.schema import DayPeriod
from gpep_dask.errors import suggestion
from gpep_dask.inputs.source import Source, StationSource
from gpep_dask.methods.ensi_gap.settings import AnalysedVariable, AnalysisMembers, EnsiGap
from gpep_dask.settings import Settings
from gpep_dask.verification.folds import Validation

Selection = dict[str, list[float] | float]
"""The allowed values of some numeric columns."""


class CaseVariable(AnalysedVariable):
    """A variable, and where its values come from."""

    expression: str | None = Field(default=None, alias="from")
    """A name in the observations, or a formula of them; default: the variable's own name."""
    background: str | None = None
    """The same for the background."""
    units: str | None = None
    """Units to work in. Default: mm or degC, where the inputs' units are known."""


class FactorsByValue(Settings):
    """Error factors that a column decides."""

    column: str
    """A numeric column, such as the provider."""
    values: dict[str, PositiveFloat] | None = None
    """The factor for each of its values; others get 1. Without this, the column holds the factors."""


class Observed(Settings):
    """Keys of every source of observations."""

    expressions: dict[str, str] | str | None = Field(default=None, alias="from")
    """This source's name or formula for the case's one variable, or for each variable that it holds."""
    keep: Selection = Field(default_factory=dict)
    """Use only reports with these flags, as in ``{ dqc = [0] }``."""
    error_factor: PositiveFloat | FactorsByValue = 1.0
    """Multiplies the error variance: a number, or ``{ column = "prid", values = { 100 = 5 } }``."""


class Network(Observed, StationSource):
    """Observations at points."""


class Radar(Observed, Source):
    """Observations on a grid."""

    error_factor: PositiveFloat | FactorsByValue = 5.0
    """Multiplies the error variance."""
    thin: PositiveInt = 1
    """Use every so-many-th cell along each axis."""


class Background(Source):
    """The forecast: a grid or points, with or without members."""


class Search(Settings):
    """Values to try in every combination. An empty list keeps the case's value, or the default."""

    eps2: list[PositiveFloat] = Field(default_factory=list)
    """Of `ensi_gap.eps2`."""
    nu: list[PositiveFloat] = Field(default_factory=list)
    """Of `ensi_gap.nu`."""
    length: list[PositiveFloat] = Field(default_factory=list)
    """Of `ensi_gap.length`."""


class AnalysisValidation(Validation):
    """How stations are withheld and scored. Scores are exact, so `members` has no effect."""

    only: Selection = Field(default_factory=dict)
    """Withhold only stations with these values, as in ``{ prid = [1, 2, 3] }``. Radar grids never are."""
    threshold: float = 1.0
    """Precipitation above this is the event of the Brier score, the ETS and the reliability diagram."""
    search: Search = Search()
    """Settings to compare by CRPS."""


class EnsiGapCase(RevisedCase):
    """An ensemble forecast and observations to an analysis with its uncertainty."""

    method: Literal["ensi-gap"] = "ensi-gap"
    """Which method to run."""
    background: Background
    """The forecast."""
    variables: dict[str, CaseVariable] = Field(min_length=1)
    """The variables, by output name."""
    stations: Network | None = None
    """The observations."""
    networks: dict[str, Network] = Field(default_factory=dict)
    """Further observations at points, each with its own columns, flags and error factor."""
    radar: Radar | None = None
    """Gridded observations."""
    target: Source | None = None
    """A grid or a table of points to analyse; default: the background's."""
    time: DayPeriod = DayPeriod()
    """The steps to compute."""
    quality: CaseQuality = CaseQuality()
    """Checks of the reports of all stations together. Radar is not checked."""
    ensi_gap: EnsiGap = EnsiGap()
    """The method's parameters."""
    ensemble: AnalysisMembers = AnalysisMembers()
    """Members to draw from the analysis."""
    validation: AnalysisValidation = AnalysisValidation()
    """How `validate` withholds stations."""

    @property
    def sources(self) -> dict[str, Network | Radar]:
        """Every source of observations, by its key."""
        named = {f"networks.{name}": one for name, one in self.networks.items()}
        given = {"stations": self.stations, **named, "radar": self.radar}
        return {key: one for key, one in given.items() if one is not None}

    @model_validator(mode="after")
    def _check(self) -> Self:
        if not self.sources:
            raise ValueError("there are no observations; set stations.path or radar.path")
        for key, source in self.sources.items():
            if isinstance(source.expressions, str) and len(self.variables) > 1:
                raise ValueError(f'{key}.from must say which variable it is for: {{ NAME = "..." }}')
            for name in source.expressions if isinstance(source.expressions, dict) else ():
                if name not in self.variables:
                    raise ValueError(
                        f"{key}.from names no variable: {name!r}. {suggestion(name, self.variables)}"
                    )
        return self
