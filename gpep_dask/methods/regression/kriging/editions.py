"""How the editions of kriging about a climatology learn. They apply what they have learnt alike."""

from math import inf
from typing import NamedTuple


class Edition(NamedTuple):
    """A released edition never changes, because its stores must resume with it."""

    outlier: float
    """Times the median station's error, beyond which a station's normals are trusted less."""
    noise_steps: float
    """The record from which stations have their own nuggets for a variable without occurrence too."""
    prior_cases: float
    """What the prior coefficients of events and amounts count for. With few, their search does not settle."""
    spread_allowance: float
    """Amounts' variance over their squared error. The tail's bend takes some, and new sites err more."""
    tail_penalty: float
    """The weight of the frequency of heavy falls, beside the CRPS."""


EDITIONS = {
    2: Edition(outlier=2.6, noise_steps=inf, prior_cases=4.0, spread_allowance=1.0, tail_penalty=0.05),
    3: Edition(outlier=4.0, noise_steps=28, prior_cases=100.0, spread_allowance=1.25, tail_penalty=0.1),
}
