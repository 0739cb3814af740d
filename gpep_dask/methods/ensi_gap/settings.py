"""The options of EnSI-GAP."""

from typing import Annotated, Any, Literal, Self

from pydantic import Field, NonNegativeInt, PositiveFloat, PositiveInt, model_validator

from gpep_dask.settings import Settings

PARAMETERS = ("nu", "eps2", "length", "scale_max", "variance_length")
"""Those that can be chosen from the observations."""


class EnsiGap(Settings):
    """How observations correct the background. Distances are in km."""

    choose: bool = True
    """Choose by cross-validation those of `eps2`, `nu` and `length` that are not set, and with `length` an
    unset `scale_max`. Otherwise, or with under 30 reports, they have the defaults shown."""
    eps2: PositiveFloat = 0.1
    """The observations' error variance as a share of the background's."""
    nu: PositiveFloat = 0.5
    """Scales the local estimates of the background's error variance."""
    length: PositiveFloat = 20.0
    """L, the Gaussian localisation of the ensemble's covariances."""
    variance_length: PositiveFloat | None = None
    """Of the local estimates of variance. Default: `length`, but at least 10 if that is chosen."""
    max_observations: int = Field(default=200, ge=1, le=2000)
    """The nearest observations that each point uses."""
    scale_function: Literal["exponential", "gaussian"] = "exponential"
    """The correlation of errors that the ensemble does not explain."""
    scale_neighbour: PositiveInt = 10
    """Its length D is the distance to this nearest observation."""
    scale_min: PositiveFloat = 3.0
    """The least D."""
    scale_max: PositiveFloat = 10.0
    """The greatest D."""
    transform: bool = True
    """Analyse precipitation in Gaussian space. Other kinds are never transformed."""
    ensemble: bool = True
    """Use the members' covariances; otherwise only their mean."""
    bound_tail: bool = True
    """Widen precipitation's upper tail only as far as reports above the background support."""
    dry_mass: bool = True
    """Keep precipitation's probability of zero as `<var>_dry`, up to which quantiles and members are 0."""
    lapse_rate: float = 6.5
    """Temperature's fall with height, K/km, between a cell of the background and a station or target."""
    idi: bool = True
    """Compute the integral data influence, which takes a second solve whenever the network changes."""
    wet_threshold: PositiveFloat = 0.1
    """A cell with this much precipitation is wet."""
    wet_share: float = Field(default=0.1, ge=0, lt=1)
    """If any member is wet on at most this share of the domain, the transform takes the dry constants."""
    dry_shape: PositiveFloat = 0.08343
    """The transform's gamma shape in dry weather."""
    dry_rate: PositiveFloat = 0.19438
    """The transform's gamma rate in dry weather, 1/mm."""
    max_offset: PositiveFloat | None = None
    """Places further than this from the nearest background cell or point have no background."""

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.scale_min > self.scale_max:
            raise ValueError(f"scale_min ({self.scale_min:g}) is above scale_max ({self.scale_max:g})")
        return self

    def _identifying(self) -> dict[str, Any]:
        """Without `dry_mass`, the computation is that of the releases that lacked the key."""
        return {key: value for key, value in self if key != "dry_mass" or value}


class AnalysedVariable(Settings):
    """One variable and its products."""

    kind: Literal["precipitation", "temperature", "generic"]
    """The analysis of precipitation is a gamma distribution, and that of others a normal one."""
    quantiles: list[Annotated[float, Field(gt=0, lt=1)]] = Field(default_factory=list)
    """Quantiles to store: 0.9 as `<var>_q90`, 0.995 as `<var>_q99p5`."""
    thresholds: list[float] = Field(default_factory=list)
    """Values whose probability of exceedance to store: 0.5 as `<var>_poe_0p5`, -2 as `<var>_poe_m2`."""
    eps2: PositiveFloat | None = None
    """Overrides `ensi_gap.eps2`."""
    nu: PositiveFloat | None = None
    """Overrides `ensi_gap.nu`."""
    length: PositiveFloat | None = None
    """Overrides `ensi_gap.length`."""

    @model_validator(mode="before")
    @classmethod
    def _from_kind(cls, given: object) -> object:
        return {"kind": given} if isinstance(given, str) else given

    @property
    def is_precipitation(self) -> bool:
        """Whether values are amounts, with a gamma distribution."""
        return self.kind == "precipitation"

    def chosen_keys(self, settings: EnsiGap) -> list[str]:
        """The parameters that cross-validation decides."""
        if not settings.choose:
            return []
        given = self.applied_to(settings).model_fields_set
        # The other lengths are chosen only together with `length`.
        free = ("nu", "eps2") if "length" in given else PARAMETERS
        return [key for key in free if key not in given]

    def applied_to(self, settings: EnsiGap) -> EnsiGap:
        """The settings with this variable's overrides."""
        return settings.model_copy(
            update=self.model_dump(include={"eps2", "nu", "length"}, exclude_none=True)
        )


class AnalysisMembers(Settings):
    """Spatially coherent members drawn from the analysis."""

    members: NonNegativeInt = 0
    """How many, stored as `<var>_members`. Raising it later extends the store."""
    length: PositiveFloat = 10.0
    """Correlation length of their random fields, km."""
    lag1: float = Field(default=0.0, ge=-1, le=1)
    """Correlation of the fields between consecutive steps."""
