"""Several files as one grid."""

from collections.abc import Sequence

import numpy as np
import xarray as xr

from gpep_dask.errors import InputError, examples, warn
from gpep_dask.inputs import datasets
from gpep_dask.inputs.files import INSIDE
from gpep_dask.locations import redacted
from gpep_dask.spelling import match


def join_grids(named: list[tuple[str, xr.Dataset]], variables: Sequence[str] | None) -> xr.Dataset:
    """The grids of several files, by date and by variable."""
    files, parts = zip(*_needed(named, variables), strict=True)
    first = parts[0]
    if len(parts) == 1:
        return first
    for part, file in zip(parts, files, strict=True):
        if not _same_places(part, first) or datasets.calendar_of(part) not in (
            None,
            datasets.calendar_of(first) or datasets.calendar_of(part),
        ):
            raise InputError(
                f"{redacted(file)} has another grid or calendar than {redacted(files[0])}. "
                "Give files that agree."
            )
    fields = {}
    for name in dict.fromkeys(name for part in parts for name in part.data_vars):
        pieces = [
            part[name].drop_vars(set(part[name].coords) - {"time", "member"})
            for part in parts
            if name in part
        ]
        if "time" in pieces[0].dims:
            pieces = [datasets.in_units_of(piece.chunk({"time": 32}), pieces[0]) for piece in pieces]
            joined = xr.concat(pieces, "time", join="outer").to_dataset(name=name)
            pieces = [datasets.in_time_order(joined, f"{redacted(files[0])} and the other files")[name]]
        elif len(pieces) > 1 and name not in ("elev", "mask") and match(str(name), variables or ()):
            warn(
                f"{redacted(files[0])} and the other files hold {name} {len(pieces)} times without a time, "
                "so only the first is used. Give each a time, or name one file."
            )
        fields[name] = pieces[0]
    return (
        xr.merge(
            [one.rename(name) for name, one in fields.items()], join="outer", combine_attrs="drop_conflicts"
        )
        .drop_attrs(deep=False)
        .assign_coords(first.drop_dims(["time", "member"], errors="ignore").coords)
    )


def _same_places(one: xr.Dataset, other: xr.Dataset) -> bool:
    return all(
        one[name].shape == other[name].shape
        and np.allclose(one[name], other[name], atol=1e-4, equal_nan=True)
        for name in ("lat", "lon")
    )


def _needed(
    named: list[tuple[str, xr.Dataset]], variables: Sequence[str] | None
) -> list[tuple[str, xr.Dataset]]:
    """One download may hold other grids and times, which the user could not leave out of the path."""
    downloads = {file.partition(INSIDE)[0] for file, _ in named}
    if len(downloads) == len(named):
        return named
    asked = [
        (file, part) for file, part in named if any(match(name, part.variables) for name in variables or ())
    ]
    main = max((part for _, part in asked or named), key=lambda part: ("elev" in part, len(part.data_vars)))
    beside = [(file, part) for file, part in named if _same_places(part, main)]
    if asked:
        return asked + [
            (file, part)
            for file, part in beside
            if "elev" in part and not any(part is one for _, one in asked)
        ]
    left = {name for _, part in named for name in part.data_vars} - {
        name for _, part in beside for name in part.data_vars
    }
    if left and variables is None:
        warn(
            f"{redacted(min(downloads))}: {examples(sorted(map(str, left)))} lie on another grid and are "
            "left out. Ask for them by name."
        )
    return beside if left else named
