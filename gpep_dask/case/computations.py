"""Knowing the store of a lazy dataset again, and continuing it with the defaults that it was begun with."""

import warnings
from collections.abc import Mapping
from contextlib import suppress

import xarray as xr
from dask.base import tokenize

from gpep_dask.calls import Repetition
from gpep_dask.case.earlier import EARLIER_ARGUMENTS
from gpep_dask.errors import InputError, warn
from gpep_dask.outputs.store.folder import MANIFEST, Folder


def stored_tokens(folder: Folder) -> Mapping[str, str]:
    """The `tokens_of` the dataset that a store was begun with; none if there is no store."""
    with suppress(Exception):  # opening the store for writing explains what is wrong with it
        return dict((folder.read(MANIFEST) or {})["inputs"])
    return {}


def tokens_of(data: xr.Dataset, stored: Mapping[str, str]) -> dict[str, str]:
    """Earlier releases left `grid_mapping` off some fields, and what they began is the same computation."""
    tokens = {}
    for name, variable in data.variables.items():
        unmapped = variable.copy(deep=False)
        unmapped.attrs.pop("grid_mapping", None)
        is_earlier = "grid_mapping" in variable.attrs and stored.get(str(name)) == tokenize(unmapped)
        tokens[str(name)] = tokenize(unmapped if is_earlier else variable)
    return tokens


def dataset_as_begun(data: xr.Dataset, stored: Mapping[str, str], label: str) -> xr.Dataset:
    """`data`, or what the same calls gave in the earlier release whose result has the `stored` tokens."""
    if not stored or tokens_of(data, stored) == stored:
        return data
    for defaults in EARLIER_ARGUMENTS:
        repetition = Repetition(defaults)
        try:
            with warnings.catch_warnings(action="ignore"):  # the program's own calls have warned
                earlier = repetition.of(data)
        except InputError:  # that release could not have begun this
            continue
        if tokens_of(earlier, stored) == stored:
            settings = ", ".join(f"{key} = {value}" for key, value in repetition.changed.items())
            warn(f"{label} was begun with {settings}, and goes on so. Pass overwrite=True for today's model.")
            return earlier
    return data
