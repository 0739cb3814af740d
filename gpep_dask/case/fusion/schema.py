"""The keys of a fusion case."""

from typing import Literal

from pydantic import Field

from gpep_dask.case.revised import RevisedCase
from gpep_dask.case.schema import Period
from gpep_dask.inputs.source import Source, StationSource
from gpep_dask.methods.fusion.settings import Fusion
from gpep_dask.settings import Settings
from gpep_dask.verification.folds import Validation


class FusedVariable(Settings):
    """A variable that the products hold."""

    kind: Literal["precipitation", "temperature", "generic"] = "generic"
    """Precipitation is summed over months, in mm, and censored at zero; temperature is in degC."""


class Named(Source):
    """Files that hold the variables under names of their own."""

    expression: str | dict[str, str] | None = Field(default=None, alias="from")
    """A name in the files, a formula, or a table of them by variable. Default: the variable's name."""

    def origin(self, variable: str) -> str:
        """The formula of one variable."""
        given = self.expression.get(variable) if isinstance(self.expression, dict) else self.expression
        return given or variable


class Gauges(Named, StationSource):
    """Observations at points."""


class FusionCase(RevisedCase):
    """Gridded products to a consensus and their discrepancies."""

    method: Literal["fuse"] = "fuse"
    """Which method to run."""
    target: Source
    """The grid of the consensus. Its elevation is a covariate."""
    variables: dict[str, FusedVariable] = Field(min_length=1)
    """The variables, each fused alone."""
    products: dict[str, Named] = Field(min_length=1)
    """The products, by name: two or more, unless the gauges are the anchor."""
    fusion: Fusion = Fusion()
    """The model and the sampler."""
    time: Period = Period()
    """The months; default: all that any product covers."""
    stations: Gauges | None = None
    """Gauges to score against and, with `fusion.anchor = "stations"`, to anchor the consensus."""
    validation: Validation = Validation()
    """How `validate` withholds gauges that are the anchor."""

    @property
    def settings(self) -> Fusion:
        """The model and the sampler, with the defaults that the store was begun with."""
        return self.fusion.model_copy(update={"coarsen": False}) if self.first_release else self.fusion
