"""The verdicts on reports, as CF flags."""

from enum import IntEnum
from typing import Any

import numpy as np


class Flag(IntEnum):
    """Stores hold these numbers, so they never change."""

    PASSED = 0
    DOUBTFUL = 1
    READ_LATE = 2
    READ_EARLY = 3
    DISAGREES_WITH_NEIGHBOURS = 4
    ISOLATED_RAIN = 5
    FALSE_ZERO = 6
    TOTAL_OF_SEVERAL_STEPS = 7
    SPIKE = 8
    STUCK = 9
    REPEATED_MONTH = 10
    WRONG_UNITS = 11
    WRONG_POSITION = 12
    WRONG_HEIGHT = 13
    IMPOSSIBLE = 14
    REMOVED_BY_USER = 15


FIRST_FAULT = Flag.DISAGREES_WITH_NEIGHBOURS
"""Reports with this flag or a higher one are not used."""

MEANINGS = [flag.name.lower() for flag in Flag]


def flag_attributes(name: str) -> dict[str, Any]:
    """The CF description of a variable's flags."""
    return {
        "long_name": f"quality flag of {name}",
        "standard_name": "quality_flag",
        "flag_values": np.array(list(Flag), np.int8),
        "flag_meanings": " ".join(MEANINGS),
    }
