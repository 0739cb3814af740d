"""GMET's configuration (versions 1 and 2) and ensemble namelist as native keys."""

import re
from pathlib import Path
from typing import Any

from gpep_dask.case.foreign import Keys, compact_date, listed_files
from gpep_dask.case.gmet.syntax import read_configuration, read_namelist
from gpep_dask.errors import InputError, warn

# GMET only names its precipitation predictor so as to drop it where it is all zero, as is any predictor here.
_WITHOUT_EFFECT = (
    "SITE_VAR", "SITE_VAR_T", "STN_START_DATE", "STN_END_DATE", "GEN_STA_WEIGHTS", "STA_WEIGHT_NAME",
    "DYN_VAR_NAMES", "DYN_PRCP_VAR_NAME", "DYN_INPUT_FILE_LIST", "GRID_NAME", "PERTURBATION", "FORECAST",
    "NUMBER_VARS", "FILE_VARIABLE", "VARIABLE_NAME",
)  # fmt: skip
_SLOPES = {"slp_n": {"target": "gradient_n_s"}, "slp_e": {"target": "gradient_w_e"}}
_TEMPERATURE_LENGTH_KM = 800.0


def recognises(text: str) -> bool:
    """Whether this is a GMET configuration."""
    return bool(
        re.search(r"^\s*(SITE_LIST|GRID_LIST|STN_START_DATE)\s*=", text, re.MULTILINE | re.IGNORECASE)
    )


def translate(path: Path, namelist: Path | None = None, *, earlier: bool = False) -> dict[str, Any]:
    """The native case: the fit and, with a namelist, the members. `earlier`: as first released."""
    keys, literal = read_configuration(path)
    if keys.number("MODE", 2) != 2:
        raise InputError(f"{path}: MODE = {keys.get('MODE')} does not exist. Set MODE = 2.")
    regression, folds = keys.path("OUTPUT_FILE"), keys.number("KFOLD_TRIALS", 0)
    if folds and folds < 2:
        warn(f"{path}: KFOLD_TRIALS = {folds} is taken for 2, where GMET would stop. 0 turns them off.")
    dynamic, rain = _dynamic_predictors(keys), keys.get("STATION_VAR") or "prcp"
    (weighted, seems_weighted), for_air = _is_weighted(keys, literal), list(dynamic)
    if earlier:
        weighted, rain = seems_weighted, "prcp"
        if (name := keys.get("DYN_PRCP_VAR_NAME")) in dynamic:
            dynamic[name]["transform"] = "boxcox"
            for_air.remove(name)
    case: dict[str, Any] = {
        "method": "ensemble",
        "output": str(Path(regression).with_suffix(".zarr")),
        "stations": {
            "path": keys.path("SITE_LIST"),
            "folder": keys.path("DATA_DIRECTORY"),
            "keep_crossed": True,
        },
        "target": {"path": keys.path("GRID_LIST")},
        "time": {
            end: compact_date(keys.require(key), key, path)[0]
            for end, key in (("start", "START_DATE"), ("end", "END_DATE"))
        },
        "variables": _variables(rain, list(dynamic), for_air),
        "predictors": {**{key: dict(value) for key, value in _SLOPES.items()}, **dynamic},
        "estimator": {
            "name": "local-regression",
            "neighbours": keys.number("NUM_STATIONS", 30),
            "radius": keys.number("MAX_DISTANCE", 100),
            **({"uncertainty": "k-fold", "folds": max(folds, 2)} if folds else {"uncertainty": "residuals"}),
            **({} if weighted else {"weights": "1"}),
        },
        "correlation": {"source": "observations"},
        "ensemble": {"members": 0},
        "netcdf": {"layout": "gmet", "path": regression},
    }
    keys.warn_of_unused(_WITHOUT_EFFECT)
    if namelist is not None:
        folder = namelist.parent if keys.folder == path.parent else keys.folder
        _add_members(case, read_namelist(namelist, folder, whole_file=earlier))
    return case


def _is_weighted(keys: Keys, literal: dict[str, str]) -> tuple[bool, bool]:
    """Whether GMET weights the stations by distance, and whether the file seems to ask for that."""
    given = keys.get("USE_STN_WEIGHTS")
    if given is None and not {"NUM_STATIONS", "N_DYN_PREDICTORS", "KFOLD_TRIALS"} <= literal.keys():
        return True, True  # version 1, which always does
    seems = given is None or given.strip(".").upper().startswith("T")
    weighted = literal.get("USE_STN_WEIGHTS") in ("TRUE", "true")
    if seems and not weighted:
        warn(
            f"{keys.file}: all stations get equal weights, as in GMET. To weight them by distance, write "
            "USE_STN_WEIGHTS = TRUE just so, with no comment on its line."
        )
    return weighted, seems


def _dynamic_predictors(keys: Keys) -> dict[str, Any]:
    count = keys.number("N_DYN_PREDICTORS", 0)
    if not count:
        return {}
    names = [name for name in re.split(r"[,\s\"']+", keys.require("DYN_VAR_NAMES")) if name]
    mismatch = f"{keys.file}: N_DYN_PREDICTORS is {count}, but DYN_VAR_NAMES has {len(names)}."
    if not isinstance(count, int) or not 0 < count <= len(names):
        raise InputError(f"{mismatch} Make them agree.")
    if count < len(names):
        warn(f"{mismatch} The first are used, where GMET would stop.")
    files = listed_files(keys.path("DYN_INPUT_FILE_LIST"), keys.folder)
    return {name: {"path": files, "interpolation": "nearest", "transform": "none"} for name in names[:count]}


def _variables(rain: str, for_rain: list[str], for_air: list[str]) -> dict[str, Any]:
    """GMET fits each variable with slopes and, as `_2`, without."""
    air = {"length": _TEMPERATURE_LENGTH_KM}
    variables = {
        "prcp": ({"kind": "precipitation", "from": rain, "cap": True}, for_rain),
        "tmean": ({"kind": "temperature", "from": "(tmin + tmax) / 2", **air}, for_air),
        "trange": ({"kind": "temperature-range", "from": "abs(tmax - tmin)", **air}, for_air),
    }
    result: dict[str, Any] = {}
    for name, (keys, dynamic) in variables.items():
        result[name] = {**keys, "predictors": ["lat", "lon", "elev", *_SLOPES, *dynamic]}
        result[f"{name}_2"] = {**keys, "predictors": ["lat", "lon", "elev", *dynamic], "drawn": False}
    result["prcp"]["link"] = "trange"
    return result


def _add_members(case: dict[str, Any], keys: Keys) -> None:
    first = keys.number("START_ENS", 1)
    last = keys.number("STOP_ENS", keys.number("NENS", 1))
    if last < first:
        raise InputError(f"{keys.file}: stop_ens ({last}) is below start_ens ({first}). Raise it.")
    case["ensemble"] = {"members": last - first + 1, "first_member": first}
    case["variables"]["prcp"]["length"] = keys.number("CLEN", 150)
    steps = [keys.number("START_TIME", 1), keys.number("NTIMES", 10**9)]
    case["netcdf"] |= {"members": keys.path("OUT_FORC_NAME_BASE"), "member_steps": steps}
    # The fit is quick, and this leaves the fit-only store of the same configuration usable.
    case["output"] = f"{case['netcdf']['members']}_{first}.zarr"
    if keys.optional_path("IN_REGR_NAME") not in (None, case["netcdf"]["path"]):
        warn(
            f"{keys.file}: in_regr_name is not the configuration's OUTPUT_FILE. "
            "Members come from the configuration's fit."
        )
    keys.warn_of_unused(_WITHOUT_EFFECT)
