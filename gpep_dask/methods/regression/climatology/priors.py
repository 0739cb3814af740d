"""What is known of each kind of variable before any station is seen."""

from dataclasses import dataclass

from gpep_dask.methods.regression.settings import Variable


@dataclass(frozen=True)
class Prior:
    """Slopes are per metre, of the logarithm where the variable is interpolated as a `ratio`."""

    ratio: bool
    lapse: float = 0.0
    """The slope on elevation."""
    uplift: float = 0.0
    """The slope on the height above the surrounding land. Given a DEM, it takes the place of `lapse`."""
    doubt: float = 0.0
    """The least standard deviation of `lapse` above the stations."""
    site_days: float = 2.0
    """The length of record at which a station's own mean counts as much as its neighbours'."""
    season_days: float = 10.0
    """The same for its own seasonal cycle, in days of each month."""
    tail_scales: float = 1.0
    """How far a tail ends beyond the record, in mean excesses of the leading stations' records."""


_PRIORS = {
    # Mountain surfaces cool by 4 to 6 K/km, less than free air.
    "temperature": Prior(False, lapse=-5.5e-3, doubt=1e-3, site_days=2, season_days=10),
    # Gauge networks in mountains show 0.3 to 1 per km, the most in winter.
    "precipitation": Prior(
        True,
        lapse=5.5e-4,
        uplift=7e-4,
        doubt=3e-4,
        site_days=15,
        season_days=40,
        tail_scales=5,
    ),
    # The dew point falls by about 2 K/km in mixed air, and faster above it.
    "dew-point": Prior(False, lapse=-3e-3, doubt=1.5e-3),
    # The standard atmosphere loses 0.12 hPa/m at sea level and 0.09 at 3000 m.
    "pressure": Prior(False, lapse=-0.105, doubt=0.01),
    "swe": Prior(True, lapse=8e-4, doubt=3e-4, site_days=2, season_days=60, tail_scales=0.7),
}


def prior_of(variable: Variable) -> Prior:
    """Amounts of other kinds are ratios too, but nothing is assumed of their slopes."""
    amount = variable.occurrence or variable.transform != "none"
    prior = _PRIORS.get(variable.kind)
    if prior is not None and (prior.ratio or not amount):
        return prior
    return Prior(True, site_days=15, season_days=40, tail_scales=5) if amount else Prior(False)
