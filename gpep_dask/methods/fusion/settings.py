"""The model's and the sampler's options."""

from pydantic import Field, NonNegativeInt, PositiveFloat, PositiveInt

from gpep_dask.settings import Settings

STATIONS = "stations"


class Fusion(Settings):
    """How products are fused."""

    anchor: str | None = None
    """The product whose level and elevation gradient the consensus keeps (default: the first), or
    `"stations"` for the gauges, unless a product has that name."""
    censor: bool | None = None
    """Whether zeros stand for a negative latent value; default: for precipitation."""
    explained: float = Field(default=0.6, gt=0, le=1)
    """The share of the Moran operator's positive eigenvalues that a basis holds."""
    max_cells: PositiveInt = 5000
    """The most cells of the shared grid: the target in blocks about as large as the finest product's."""
    coarsen: bool = True
    """Model a product with over `max_cells` (and over 6,000) cells in blocks: its basis is slow."""
    prior_scale: PositiveFloat = 1.0
    """Multiplies the prior standard deviations, which are stated as shares of the anchor's."""
    chains: int = Field(default=4, ge=2)
    """Independent chains, each a dask task."""
    segments: int = Field(default=5, ge=2)
    """Checkpoints per chain. The first segment is discarded as burn-in."""
    sweeps: PositiveInt | None = None
    """Gibbs sweeps per segment; default: from 60 for large problems to 500 for small ones."""
    kept: int = Field(default=30, ge=4)
    """Draws of the shared coefficients kept from each segment."""
    draws: NonNegativeInt = 0
    """Posterior draws of the consensus to store, as `<var>_draws`."""
