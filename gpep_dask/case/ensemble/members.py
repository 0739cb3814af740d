"""The keys of `[ensemble]`."""

from pydantic import Field, NonNegativeInt, PositiveInt

from gpep_dask.methods.ensemble.blocks import Support
from gpep_dask.settings import Settings


class Members(Settings):
    """The members to draw."""

    members: NonNegativeInt = 10
    """How many; 0 stops after the fit. Raising it later extends the store."""
    first_member: PositiveInt = 1
    """The number of the first."""
    random_fields: bool = False
    """Also store each variable's random field as `<var>_rnd`."""
    keep_grid: bool = True
    """Store the members. `false` keeps only their fit, `[basins]` and `[statistics]`."""
    support: Support = "point"
    """What a gauge in the cell would measure, or the cell's mean."""
    derived: dict[str, str] = Field(default_factory=dict)
    """Further outputs as formulas of the members, such as ``tmin = "tmean - trange / 2"``."""
