"""The command `export` and its options."""

from pathlib import Path
from typing import Annotated

import typer


def export(
    store: Annotated[str, typer.Argument(metavar="STORE", help="A path or URL.")],
    folder: Annotated[Path, typer.Argument(metavar="DIR")],
) -> None:
    """Write a store as CF NetCDF: a file per member and per group."""
    from gpep_dask.outputs.netcdf.export import export_store
    from gpep_dask.outputs.store.folder import Folder

    typer.echo(f"Wrote {len(export_store(Folder(store), folder))} file(s) in {folder}")
