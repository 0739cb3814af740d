"""The command `export` and its options."""

import re
from enum import StrEnum
from pathlib import Path
from typing import Annotated

import typer

from gpep_dask.errors import InputError


class Program(StrEnum):
    """Those whose own files can be written."""

    METSIM = "metsim"
    NGEN = "ngen"


def export(
    store: Annotated[str, typer.Argument(metavar="STORE", help="A path or URL.")],
    folder: Annotated[Path, typer.Argument(metavar="DIR")],
    program: Annotated[Program | None, typer.Option("--for", help="Write this program's own files.")] = None,
    members: Annotated[str | None, typer.Option(metavar="LIST", help="Their numbers, as 1-5,8.")] = None,
    start: Annotated[str | None, typer.Option(metavar="DATE", help="The first date.")] = None,
    end: Annotated[str | None, typer.Option(metavar="DATE", help="The last date, included whole.")] = None,
    bbox: Annotated[str | None, typer.Option(metavar="W,S,E,N", help="A box, in degrees.")] = None,
    grid: Annotated[
        bool, typer.Option("--grid", help="Draw members that were not kept. With --for: cells, not basins.")
    ] = False,
    use: Annotated[
        list[str] | None, typer.Option(metavar="QUANTITY=VARIABLE", help="With --for, as tmin=night.")
    ] = None,
    dem: Annotated[
        str | None, typer.Option(metavar="FILE", help="Elevations for MetSim, instead of the case's.")
    ] = None,
) -> None:
    """Write a store as CF NetCDF and CSV, or as a hydrological model's forcing."""
    from gpep_dask.case.exports import Export
    from gpep_dask.outputs.selection import Selection
    from gpep_dask.outputs.store.folder import Folder

    if (use and program is None) or (dem and program != Program.METSIM):
        raise InputError("--use goes with --for, and --dem with --for metsim. Add that, or leave them out.")
    chosen = _pairs(use or [])
    part = Export(Folder(store), Selection(_numbers(members), start, end, _box(bbox)), grid=grid)
    if program is None:
        written = part.plain(folder)
        if part.leaves_out_members:
            typer.echo("The store did not keep its members on the grid. --grid draws them again.")
    else:
        written, used = part.forcing(program, folder, chosen, dem)
        typer.echo("Took " + ", ".join(f"{name} as {quantity}" for quantity, name in used.items()))
    typer.echo(f"Wrote {len(written)} file(s) in {folder}")


def _numbers(text: str | None) -> list[int] | None:
    if text is None:
        return None
    numbers: list[int] = []
    for part in text.split(","):
        found = re.fullmatch(r"\s*(\d{1,6})\s*(?:-\s*(\d{1,6})\s*)?", part)
        if found is None or not 0 < int(found[1]) <= int(found[2] or found[1]):
            raise InputError(f"--members {text!r} is no list of members. Write it like 1-5,8.")
        numbers += range(int(found[1]), int(found[2] or found[1]) + 1)
    return sorted(set(numbers))


def _box(text: str | None) -> list[float] | None:
    try:
        return None if text is None else [float(one) for one in text.split(",")]
    except ValueError:
        raise InputError(f"--bbox {text!r} is not four numbers. Write it like -120,37.5,-119,38.5.") from None


def _pairs(given: list[str]) -> dict[str, str]:
    if unpaired := [one for one in given if "=" not in one]:
        raise InputError(f"--use {unpaired[0]!r} is not QUANTITY=VARIABLE. Write it like --use tmin=night.")
    return {quantity.strip(): name.strip() for quantity, _, name in (one.partition("=") for one in given)}
