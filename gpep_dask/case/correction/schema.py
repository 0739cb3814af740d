"""The keys of a bias-correction case."""

from typing import Literal, Self

from pydantic import Field, model_validator

from gpep_dask.case.revised import RevisedCase
from gpep_dask.case.schema import DateText
from gpep_dask.inputs.source import Location, Source
from gpep_dask.methods.correction.settings import Correction
from gpep_dask.settings import Settings


class CorrectedVariable(Settings):
    """A variable, and its names in the two sources."""

    kind: Literal["precipitation", "temperature", "generic"] = "generic"
    """Precipitation can be zero, and changes by ratios; the others change by differences."""
    expression: str | None = Field(default=None, alias="from")
    """Its name or formula in both; default: the variable's own name."""
    model: str | None = None
    """Its name or formula in the model, if that differs."""
    reference: str | None = None
    """Its name or formula in the reference, if that differs."""


class CaseCorrection(Correction):
    """The method, and its periods."""

    train: tuple[DateText, DateText] | None = None
    """First and last date of training; default: the years that model and reference share."""
    apply: tuple[DateText, DateText] | None = None
    """First and last date to correct; default: the model's whole record."""
    fit: Location | None = None
    """The store of an earlier case, whose trained model is used instead of training."""


class CorrectionCase(RevisedCase):
    """Climate-model output to the distribution of a reference."""

    method: Literal["correct"] = "correct"
    """Which method to run."""
    model: Source
    """The model's output, on a grid or at points."""
    reference: Source | None = None
    """The observations, on any grid. Not needed with `correction.fit`."""
    variables: dict[str, CorrectedVariable] = Field(min_length=1)
    """The variables. Their order is the conditioning order: put precipitation last."""
    correction: CaseCorrection = CaseCorrection()
    """The method and the periods."""

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.reference is None and self.correction.fit is None:
            raise ValueError("reference.path is missing. Add it, or name a trained model with correction.fit")
        return self
