"""The metrics of each station's cross-validated estimates."""

from collections.abc import Mapping

import numpy as np
import xarray as xr

from gpep_dask.verification.metrics import METRICS, metrics

_VALUES_PER_BLOCK = 1_000_000
_EXPECTED_ABOVE = 0.1  # the probability from which Tang et al. (2024) count an event as predicted


def station_metrics(withheld: xr.Dataset, thresholds: Mapping[str, float | None]) -> xr.Dataset:
    """Lazy `<var>_metrics` and, for events, `<var>_poe_metrics`, on ``(station, metric)``."""
    blocks = {"time": -1, "station": max(_VALUES_PER_BLOCK // withheld.sizes["time"], 1)}
    result = xr.Dataset(coords={"metric": np.array(METRICS, object)})
    for name, threshold in thresholds.items():
        observed = withheld[f"{name}_observed"].variable.chunk(blocks)
        pairs: dict[str, tuple[xr.Variable, float | None]] = {name: (observed, None)}
        if threshold is not None:
            pairs[f"{name}_poe"] = (
                (observed > np.float32(threshold)).where(observed.notnull()),
                _EXPECTED_ABOVE,
            )
        for key, (truth, cut) in pairs.items():
            result[f"{key}_metrics"] = xr.apply_ufunc(
                metrics,
                truth,
                withheld[key].variable.chunk(blocks),
                kwargs={"threshold": cut},
                input_core_dims=[["time"], ["time"]],
                output_core_dims=[["metric"]],
                dask="parallelized",
                output_dtypes=[float],
                dask_gufunc_kwargs={"output_sizes": {"metric": len(METRICS)}},
                keep_attrs=False,
            )
    return result
