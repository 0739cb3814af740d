"""GMET's configuration (versions 1 and 2) and ensemble namelist as native keys."""

import re
from pathlib import Path
from typing import Any

from gpep_dask.case.foreign import Keys, compact_date, listed_files
from gpep_dask.errors import InputError, warn
from gpep_dask.inputs.files import read_text

_ASSIGNMENT = re.compile(r"""(\w+)\s*=\s*("[^"]*"|'[^']*'|[^,\s]*)""")
_WITHOUT_EFFECT = (
    "SITE_VAR", "STATION_VAR", "SITE_VAR_T", "STN_START_DATE", "STN_END_DATE", "GEN_STA_WEIGHTS",
    "STA_WEIGHT_NAME", "DYN_VAR_NAMES", "DYN_PRCP_VAR_NAME", "DYN_INPUT_FILE_LIST", "GRID_NAME",
)  # fmt: skip
_SLOPES = {"slp_n": {"target": "gradient_n_s"}, "slp_e": {"target": "gradient_w_e"}}
_TEMPERATURE_LENGTH_KM = 800.0


def recognises(text: str) -> bool:
    """Whether this is a GMET configuration."""
    return bool(
        re.search(r"^\s*(SITE_LIST|GRID_LIST|STN_START_DATE)\s*=", text, re.MULTILINE | re.IGNORECASE)
    )


def translate(path: Path, namelist: Path | None = None) -> dict[str, Any]:
    """The native case: the fit and, with a namelist, the members."""
    keys = _read_configuration(path)
    if keys.number("MODE", 2) != 2:
        raise InputError(f"{path}: MODE = {keys.get('MODE')} does not exist. Set MODE = 2.")
    regression, folds = keys.path("OUTPUT_FILE"), keys.number("KFOLD_TRIALS", 0)
    dynamic, for_rain, for_air = _dynamic_predictors(keys)
    weighted = str(keys.get("USE_STN_WEIGHTS", "TRUE")).strip(".").upper().startswith("T")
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
        "variables": _variables(for_rain, for_air),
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
        _add_members(case, _read_namelist(namelist))
    return case


def _read_configuration(path: Path) -> Keys:
    values = {}
    for number, line in enumerate(read_text(str(path)).splitlines(), 1):
        key, equals, value = line.partition("!")[0].partition("=")
        if key.strip().startswith("#") or not (key.strip() or equals):
            continue
        if not equals:
            raise InputError(
                f"{path}, line {number}: {line.strip()!r} is not KEY = value. Correct it, or start it with !."
            )
        values[key.strip().upper()] = value.strip().strip("\"'")
    return Keys(values, path)


def _read_namelist(path: Path) -> Keys:
    text = "\n".join(line.partition("!")[0] for line in read_text(str(path)).splitlines())
    if "&" not in text:
        raise InputError(
            f"{path} is not a Fortran namelist: it has no &PARAMS. Give GMET's ensemble namelist."
        )
    return Keys({key.upper(): value.strip("\"'") for key, value in _ASSIGNMENT.findall(text)}, path)


def _dynamic_predictors(keys: Keys) -> tuple[dict[str, Any], list[str], list[str]]:
    """Their sources, and the names for precipitation and for temperature."""
    count = keys.number("N_DYN_PREDICTORS", 0)
    if not count:
        return {}, [], []
    names = [name for name in re.split(r"[,\s\"']+", keys.require("DYN_VAR_NAMES")) if name]
    if len(names) < count:
        raise InputError(
            f"{keys.file}: N_DYN_PREDICTORS is {count}, but DYN_VAR_NAMES has {len(names)}. Make them agree."
        )
    files, rain = (
        listed_files(keys.path("DYN_INPUT_FILE_LIST"), keys.file.parent),
        keys.get("DYN_PRCP_VAR_NAME"),
    )
    sources = {
        name: {"path": files, "interpolation": "nearest", "transform": "boxcox" if name == rain else "none"}
        for name in names[:count]
    }
    return sources, list(sources), [name for name in sources if name != rain]


def _variables(for_rain: list[str], for_air: list[str]) -> dict[str, Any]:
    """GMET fits each variable with slopes and, as `_2`, without."""
    air = {"length": _TEMPERATURE_LENGTH_KM}
    variables = {
        "prcp": ({"kind": "precipitation", "from": "prcp", "cap": True}, for_rain),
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
