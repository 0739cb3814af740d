"""Small NetCDF files, which come by the hundred. xarray would spend most time on their unused variables."""

from collections.abc import Collection, Mapping, Sequence
from math import prod
from typing import Any, NamedTuple

import netCDF4
import numpy as np
import xarray as xr

from gpep_dask.inputs.names import may_have_role
from gpep_dask.inputs.projection import MAPPING_ATTRS
from gpep_dask.inputs.source import Source
from gpep_dask.spelling import plain

UNREAD = "unread"
"""The key of a dataset's encoding that lists the numeric variables that were left in the file."""

_REFERENCES = ("bounds", "ancillary_variables", "coordinates", "grid_mapping")
_DESCRIPTIONS = {"sample_dimension", "instance_dimension", *MAPPING_ATTRS}  # of ragged rows and projections
_MOST_VALUES = 500_000


class Undecoded(NamedTuple):
    """Some of a file's variables, its attributes, and the names that are `UNREAD`."""

    variables: dict[str, xr.Variable]
    attrs: dict[str, Any]
    unread: list[str]


def read_needed(path: str, source: Source, wanted: Sequence[str]) -> Undecoded | None:
    """The variables that `wanted` may need; None if they are too large to read at once."""
    with netCDF4.Dataset(path) as file:
        file.set_auto_maskandscale(False)
        file.set_auto_chartostring(False)
        held = {name: one.__dict__ for name, one in file.variables.items()}
        needed = _needed(held, file.dimensions, source, wanted)
        arrays = {name: one for name, one in file.variables.items() if name in needed}
        if sum(prod(one.shape) for one in arrays.values()) > _MOST_VALUES:
            return None
        numeric = (name for name, one in file.variables.items() if np.dtype(one.dtype).kind in "fiu")
        return Undecoded(
            {name: xr.Variable(one.dimensions, one[...], held[name]) for name, one in arrays.items()},
            file.__dict__,
            [name for name in numeric if name not in needed],
        )


def _needed(
    held: Mapping[str, Mapping[str, Any]], dims: Collection[str], source: Source, wanted: Sequence[str]
) -> set[str]:
    """Those that are asked for, may be coordinates, or describe others."""
    spellings, needed = set(map(plain, wanted)), set(dims)
    for name, attrs in held.items():
        needed.update(*(str(attrs.get(key, "")).split() for key in _REFERENCES))
        if plain(name) in spellings or may_have_role(name, attrs, source) or _DESCRIPTIONS & attrs.keys():
            needed.add(name)
    return needed
