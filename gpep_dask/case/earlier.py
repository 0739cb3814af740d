"""What keys stood for before they existed, or before stores recorded their defaults."""

from collections.abc import Mapping
from typing import Any

EARLIER_ARGUMENTS: list[dict[str, dict[str, Any]]] = [
    {"Estimator": {"edition": 2}, "EnsiGap": {"dry_mass": False}},
]
"""For Python's functions: the defaults in which each earlier release differs, by settings class."""


def earlier_defaults(recorded: Mapping[str, Any]) -> dict[str, Any]:
    """For a store with these `Job.settings`. A new key needs an entry only if its default changes results."""
    earlier: dict[str, Any] = {"quality": {"action": "off"}}
    if recorded.get("estimator", {}).get("name") == "kriging":
        earlier["estimator"] = {"edition": recorded["estimator"].get("edition", 1)}
    if recorded.get("method") == "ensi-gap":
        earlier["ensi_gap"] = {"dry_mass": False}
        if "revision" not in recorded:
            earlier["ensi_gap"] |= {"choose": False, "bound_tail": False, "lapse_rate": 0.0}
    return earlier
