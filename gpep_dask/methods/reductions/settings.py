"""Which statistics to take over members, and how to split basins by elevation."""

from typing import Annotated, Literal, Self

from pydantic import AfterValidator, Field, PositiveFloat, model_validator

from gpep_dask.settings import Settings

Period = Literal["step", "month", "year"]


def _ascending(edges: list[float]) -> list[float]:
    if not edges or edges != sorted(set(edges)):
        raise ValueError("give a band's height, or one or more elevations in ascending order")
    return edges


class Banding(Settings):
    """Elevation bands within each basin."""

    bands: PositiveFloat | Annotated[list[float], AfterValidator(_ascending)] | None = None
    """Split each basin by its cells' elevation: the height of a band, or the elevations between bands, m."""


class Statistics(Settings):
    """Statistics over the members."""

    variables: list[str] | None = Field(default=None, min_length=1)
    """Default: all that have members."""
    mean: bool = True
    """Give the members' mean."""
    deviation: bool = True
    """Give their standard deviation."""
    quantiles: list[Annotated[float, Field(ge=0, le=1)]] = Field(default=[0.05, 0.5, 0.95])
    """Levels, from 0 to 1."""
    thresholds: dict[str, list[float]] = Field(default_factory=dict)
    """By variable, values for the probability that a step exceeds them, such as ``{ prcp = [1, 25] }``."""
    periods: list[Period] = Field(default=["step"], min_length=1)
    """Any of `step`, `month` and `year`. Each member is summed or averaged over a period first."""
    monthly_thresholds: dict[str, list[float]] = Field(default_factory=dict)
    """As `thresholds`, for a month's total or mean."""
    yearly_thresholds: dict[str, list[float]] = Field(default_factory=dict)
    """As `thresholds`, for a year's total or mean."""
    year_starts: int = Field(default=1, ge=1, le=12)
    """The month with which a year begins: 10 for water years from October."""
    totals: list[str] | None = None
    """The variables that are summed over a period, and not averaged. Default: precipitation."""

    @model_validator(mode="after")
    def _check(self) -> Self:
        for period in ("step", "month", "year"):
            if self.thresholds_of(period) and period not in self.periods:
                raise ValueError(f'there are thresholds for a {period}, so add "{period}" to periods')
        exceeded = any(values for one in self.periods for values in self.thresholds_of(one).values())
        if not (self.mean or self.deviation or self.quantiles or exceeded):
            raise ValueError("no statistic is asked for; set mean, deviation, quantiles or thresholds")
        return self

    def thresholds_of(self, period: str) -> dict[str, list[float]]:
        """Those of one of the `periods`."""
        return {"month": self.monthly_thresholds, "year": self.yearly_thresholds}.get(period, self.thresholds)
