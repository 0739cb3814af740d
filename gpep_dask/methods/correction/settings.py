"""How model output is corrected."""

from typing import Literal

from pydantic import Field, NonNegativeFloat, NonNegativeInt, PositiveFloat, PositiveInt

from gpep_dask.settings import Settings


class Correction(Settings):
    """The method and its options."""

    name: Literal["spcde", "quantile-mapping", "cca"] = "spcde"
    """SPCDE corrects margins and all dependence, quantile mapping margins, CCA means and covariances."""
    preserve_change: bool = True
    """Take out the model's slow change before correcting, and put it back after."""
    change_years: PositiveInt = 31
    """The running mean that defines the slow change."""
    dry: NonNegativeFloat = 0.001
    """Precipitation below this is zero: in mm, but in the reference's units if it is set from Python."""
    tail_limit: float = Field(default=2.0, ge=1)
    """Precipitation stays under this many times the reference's largest in the month, times its change."""
    dependence: Literal["cross-validated", "full"] = "cross-validated"
    """SPCDE: correct each dependence as far as withheld training years support, or in full."""
    neighbours: NonNegativeInt = 5
    """SPCDE: earlier cells that each is conditioned on; 0 corrects each site alone."""
    lag: bool = True
    """SPCDE: condition on the step before."""
    season_months: int | None = Field(default=None, ge=0, le=6)
    """SPCDE: months on each side that a month's network also learns from, with season as an input.
    Default: 2 with under 10 years of training, 1 with under 20, else 0."""
    hidden: tuple[PositiveInt, PositiveInt] = (30, 20)
    """SPCDE: nodes in the two hidden layers."""
    splines: int = Field(default=20, ge=3)
    """SPCDE: M-splines in the mixture."""
    epochs: PositiveInt = 100
    """SPCDE: the most passes over the training data."""
    patience: PositiveInt = 5
    """SPCDE: passes without gain on the withheld fifth before stopping."""
    batch: PositiveInt = 100
    """SPCDE: cases in one step of Adam."""
    learning_rate: PositiveFloat = 0.002
    """SPCDE: of Adam."""
