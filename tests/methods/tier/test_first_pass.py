"""The kernels against a slow transcription of the formulas."""

import numpy as np
import pytest

from gpep_dask import tier
from gpep_dask.numerics.sphere import distance_km, unit_vectors
from tests.methods.tier.landscapes import hills, noisy_stations


def weights(cell, near, km, is_precipitation):
    lat, turn, own = np.radians(near["lat"]), np.radians(cell["lon"] - near["lon"]), np.radians(cell["lat"])
    bearing = np.arctan2(
        np.cos(own) * np.sin(turn), np.cos(lat) * np.sin(own) - np.sin(lat) * np.cos(own) * np.cos(turn)
    )
    closeness = np.exp(-(km**2) / (16000 * km.mean() / 250))
    isolation = (closeness * (1 - np.cos(bearing[:, None] - bearing))).sum(axis=1)
    total = closeness**2 * (1 + isolation / (closeness.sum() - closeness))
    total *= np.minimum(1, (abs(cell["dist_to_coast"] - near["dist_to_coast"]) + 1e-5) ** -0.75)
    if not is_precipitation:
        total /= np.maximum(abs(cell["topo_position"] - near["topo_position"]) / 500, 1)
        is_other = near["inversion_layer"] != cell["inversion_layer"]
        total /= np.where(is_other, np.sqrt(1 + abs(cell["elev"] / 1000 - near["z"])), 1)
    return np.maximum(total / total.sum(), 1e-6)


def first_pass(cell, sites, is_precipitation):
    km = distance_km(unit_vectors(cell["lat"], cell["lon"]), unit_vectors(sites["lat"], sites["lon"]))
    order = np.argsort(km)

    def select(rows):
        near = {name: values[rows] for name, values in sites.items()}
        return near["z"], near["y"], weights(cell, near, km[rows], is_precipitation)

    def bounded(z, y, w):
        return np.polyfit(z, y, 1, w=np.sqrt(w))[0] / (y.mean() if is_precipitation else 1)

    z, y, w = select(order[:10])
    spread = np.std([np.average(np.delete(y, k), weights=np.delete(w, k)) for k in range(10)], ddof=1)
    facet = select(order[sites["facet"][order] == cell["facet"]][:10])
    low, high = (0.25, 4.25) if is_precipitation else (-10, 20 if cell["inversion_layer"] == 1 else 0)
    whole = bounded(*facet)
    trials = np.array([bounded(*(np.delete(one, k) for one in facet)) for k in range(len(facet[0]))])
    trials = trials[(trials > low) & (trials < high)]
    outcome = "kept" if low <= whole <= high else "rescued" if trials.size else "default"
    slope = trials[abs(trials - whole).argmax()] if outcome == "rescued" else whole
    slope = (1.3 if is_precipitation else -5) if outcome == "default" else slope
    slope_spread = trials.std(ddof=1) if trials.size > 1 else np.nan
    return outcome, [np.average(y, weights=w), np.average(z, weights=w), spread, slope, slope_spread]


@pytest.mark.parametrize(("name", "kind"), [("prcp", "precipitation"), ("temp", "temperature")])
def test_equals_the_formulas(name, kind):
    stations = noisy_stations(hills(), 250)
    result = tier(stations, hills(), {name: kind}, diagnostics=True).compute().astype(float)
    shared = ("facet", "dist_to_coast", "topo_position", "inversion_layer")
    sites = {key: result[f"station_{key}"].values for key in shared}
    sites |= {key: stations[key].values for key in ("lat", "lon")}
    sites |= {"z": result[f"station_{kind}_elev"].values / 1000, "y": stations[name].values}
    cells = (
        result.drop_dims("station").to_dataframe().reset_index().query("mask == 1 and facet in (2, 4)")[::3]
    )
    outcomes, expected = zip(
        *(first_pass(cell, sites, name == "prcp") for cell in cells.to_dict("records")), strict=True
    )
    assert {"kept", "rescued"} <= set(outcomes)
    fields = ("base", "base_elev", "base_sd", "bounded_slope", "bounded_slope_sd")
    np.testing.assert_allclose(cells[[f"{name}_{field}" for field in fields]], expected, rtol=1e-6, atol=1e-7)
    np.testing.assert_array_equal(cells[f"{name}_valid"], np.array(outcomes) != "default")
