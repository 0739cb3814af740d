"""CF attributes of TIER's fields."""

from typing import Any

TERRAIN: dict[str, dict[str, Any]] = {
    "elev": {"standard_name": "surface_altitude", "long_name": "elevation", "units": "m"},
    "mask": {"long_name": "surface type", "flag_values": [-1, 0, 1], "flag_meanings": "ocean skipped land"},
    "smooth_elev": {"long_name": "smoothed elevation", "units": "m"},
    "gradient_n_s": {"long_name": "northward gradient of smoothed elevation", "units": "1"},
    "gradient_w_e": {"long_name": "eastward gradient of smoothed elevation", "units": "1"},
    "facet": {
        "long_name": "facet",
        "flag_values": [0, 1, 2, 3, 4, 5],
        "flag_meanings": "none north east south west flat",
    },
    "dist_to_coast": {"long_name": "distance to the coast", "units": "km"},
    "topo_position": {"long_name": "height above the surrounding valley floors", "units": "m"},
    "inversion_layer": {"long_name": "layer", "flag_values": [0, 1, 2], "flag_meanings": "none lower upper"},
}
STATION = TERRAIN | {
    "precipitation_elev": {"long_name": "elevation used for precipitation", "units": "m"},
    "temperature_elev": {"long_name": "elevation used for temperature", "units": "m"},
}

_FIELDS = {
    "final": ("terrain-informed estimate", "{value}"),
    "uncertainty": ("total uncertainty", "{difference}"),
    "base": ("weighted mean of nearby stations", "{value}"),
    "base_elev": ("weighted mean elevation of nearby stations", "km"),
    "base_sd": ("leave-one-out spread of the base estimate", "{difference}"),
    "intercept": ("estimate at the base elevation", "{value}"),
    "slope": ("first-pass slope with elevation", "{difference} km-1"),
    "bounded_slope": ("first-pass slope as it is bounded", "{bounded}"),
    "bounded_slope_sd": ("leave-one-out spread of the bounded slope", "{bounded}"),
    "default_slope": ("bounded slope without a valid regression", "{bounded}"),
    "valid": ("whether the regression is valid", "1"),
    "raw": ("first-pass estimate", "{value}"),
    "final_slope": ("final slope with elevation", "{difference} km-1"),
    "base_uncertainty": ("uncertainty of the base estimate", "{difference}"),
    "slope_uncertainty": ("uncertainty from the slope", "{difference}"),
    "relative_uncertainty": ("relative uncertainty", "1"),
}
FIELDS = tuple(_FIELDS)


def field_attributes(name: str, field: str, is_precipitation: bool, units: str | None) -> dict[str, str]:
    """Those of one of a variable's `FIELDS`, given the observations' units."""
    units = units or ("mm" if is_precipitation else "degC")
    difference = "K" if units == "degC" else units
    bounded = "km-1" if is_precipitation else f"{difference} km-1"
    meaning, pattern = _FIELDS[field]
    return {
        "long_name": f"{name}: {meaning}",
        "units": pattern.format(value=units, difference=difference, bounded=bounded),
    }
