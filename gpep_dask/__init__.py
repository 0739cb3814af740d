"""Probabilistic gridded meteorology from stations, forecasts and gridded products."""

from importlib import import_module
from typing import Any

# Imported on first use, so that the command line starts quickly.
_EXPORTS = {
    "ClusterError": "errors",
    "GpepDaskError": "errors",
    "InputError": "errors",
    "InputWarning": "errors",
    "StoreError": "errors",
    "Correlation": "methods.regression.settings",
    "Estimator": "methods.regression.settings",
    "Interpolation": "methods.regression.settings",
    "Variable": "methods.regression.settings",
    "ensemble": "methods.ensemble.api",
    "random_fields": "methods.ensemble.fields",
    "cross_validate": "verification.cross_validation",
    "Quality": "preparation.checks.settings",
    "quality_control": "preparation.checks.api",
    "Storage": "outputs.settings",
    "Validation": "verification.folds",
    "open_grid": "inputs.grids",
    "open_stations": "inputs.stations",
    "run": "api",
    "write": "api",
    "Correction": "methods.correction.settings",
    "Fusion": "methods.fusion.settings",
    "apply_correction": "methods.correction.api",
    "fuse": "methods.fusion.api",
    "train_correction": "methods.correction.api",
    "regress": "methods.regression.api",
    "Tier": "methods.tier.settings",
    "tier": "methods.tier.api",
    "EnsiGap": "methods.ensi_gap.settings",
    "ensi_gap": "methods.ensi_gap.api",
    "Statistics": "methods.reductions.settings",
    "basin_means": "methods.reductions.basins",
    "member_statistics": "methods.reductions.statistics",
    "open_basins": "inputs.basins",
    "open_members": "case.ensemble.stored",
}

__all__ = sorted(_EXPORTS)


def __getattr__(name: str) -> Any:
    if name not in _EXPORTS:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_EXPORTS[name]}"), name)


def __dir__() -> list[str]:
    return __all__
