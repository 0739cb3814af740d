"""The commands and their options."""

import json
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from gpep_dask.cli.exporting import export
from gpep_dask.cli.process import prepare_workers
from gpep_dask.errors import InputError, StoreError, warn

if TYPE_CHECKING:
    from gpep_dask.case.schema import Case

app = typer.Typer(
    add_completion=False, no_args_is_help=True, pretty_exceptions_enable=False, rich_markup_mode=None
)

_METHODS = "ensemble, tier, ensi-gap, correct or fuse."

CaseFile = Annotated[Path, typer.Argument(metavar="CASE", help="A native, GPEP, GMET or TIER file.")]
Store = Annotated[str, typer.Argument(metavar="STORE", help="A path or URL.")]
Output = Annotated[str | None, typer.Option(metavar="STORE", help="The store, instead of the case's.")]
Workers = Annotated[int | None, typer.Option(metavar="N", min=1, help="Worker processes.")]
Cluster = Annotated[
    str | None,
    typer.Option(metavar="PROFILE|ADDRESS", help="local, casper, derecho, pbs, slurm, a file or tcp://..."),
]
Overrides = Annotated[
    list[str] | None, typer.Option("--set", metavar="KEY=VALUE", help="Override a dotted native key.")
]
Namelist = Annotated[Path | None, typer.Option(metavar="FILE", help="GMET's ensemble namelist.")]
Overwrite = Annotated[bool, typer.Option("--overwrite", help="Replace the store.")]


def _show_version(asked: bool) -> None:
    if asked:
        from importlib.metadata import version

        typer.echo(version("gpep-dask"))
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool, typer.Option("--version", callback=_show_version, is_eager=True, help="Print the version.")
    ] = False,
) -> None:
    """Probabilistic gridded meteorology from stations, forecasts and gridded products."""


def _load(
    path: Path,
    overrides: list[str] | None,
    namelist: Path | None = None,
    output: str | None = None,
    workers: int | None = None,
    cluster: str | None = None,
) -> "Case":
    from gpep_dask.case.load import load_case

    # Paths on the command line are relative to the working folder, not to the case.
    if output and "://" not in output:
        output = str(Path(output).expanduser().absolute())
    if cluster and Path(cluster).is_file():
        cluster = str(Path(cluster).absolute())
    flags = {"output": output, "cluster.workers": workers, "cluster.profile": cluster}
    given = [
        f"{key}={json.dumps(value, ensure_ascii=False)}" for key, value in flags.items() if value is not None
    ]
    return load_case(path, [*(overrides or ()), *given], namelist=namelist)


def _run(case: "Case", *, overwrite: bool, update: bool = False, files: bool = True) -> None:
    from rich.console import Console

    from gpep_dask.api import run_case
    from gpep_dask.errors import examples
    from gpep_dask.execution.progress import Progress
    from gpep_dask.locations import redacted

    written = run_case(case, None, Progress(Console()), overwrite=overwrite, update=update, files=files)
    typer.echo(f"Store: {redacted(case.output)}")
    if written:
        typer.echo(f"{len(written)} other file(s): {examples(written)}")


@app.command()
def demo(
    method: Annotated[str, typer.Argument(metavar="[METHOD]", help=_METHODS)] = "ensemble",
    output: Annotated[
        Path | None, typer.Option(metavar="DIR", help="Default: gpep-dask-demo/METHOD.")
    ] = None,
    workers: Workers = None,
    cluster: Cluster = None,
) -> None:
    """Make a small synthetic case, run it, and say what to open."""
    from gpep_dask.case.demos import place_demo
    from gpep_dask.outputs.report.page import write_report
    from gpep_dask.outputs.store.folder import Folder

    path = place_demo(method, output or Path("gpep-dask-demo", method))
    case = _load(path, None, workers=workers, cluster=cluster)
    _run(case, overwrite=False)
    _validate(case)
    page = write_report(Folder(case.output), path.with_name("report.html"))
    typer.echo(f"Case: {path}\nOpen {page} in a browser, or in Python: xarray.open_zarr({case.output!r})")


@app.command()
def init(
    method: Annotated[str, typer.Argument(metavar="METHOD", help=_METHODS)],
    output: Annotated[Path | None, typer.Option(metavar="FILE", help="Default: METHOD.toml.")] = None,
) -> None:
    """Write a commented case file."""
    from gpep_dask.case.registry import find_method

    text, path = find_method(method).template.read_text(encoding="utf-8"), output or Path(f"{method}.toml")
    try:
        with path.open("x", encoding="utf-8") as file:
            file.write(text)
    except OSError as error:
        raise InputError(
            f"Cannot write {path}: {error.strerror}. Choose another name with --output."
        ) from None
    typer.echo(f"Wrote {path}. Edit it, then: gpep-dask check {path}")


@app.command()
def check(
    case: CaseFile,
    output: Output = None,
    workers: Workers = None,
    cluster: Cluster = None,
    overrides: Overrides = None,
    namelist: Namelist = None,
) -> None:
    """Read and validate everything; print blocks, memory and output size."""
    from gpep_dask.case.begun import as_begun, plan_case
    from gpep_dask.cli.printing import plan_lines

    loaded = as_begun(_load(case, overrides, namelist, output, workers, cluster))
    typer.echo("\n".join(plan_lines(loaded, plan_case(loaded))))


@app.command()
def run(
    case: CaseFile,
    output: Output = None,
    workers: Workers = None,
    cluster: Cluster = None,
    overrides: Overrides = None,
    overwrite: Overwrite = False,
    update: Annotated[bool, typer.Option("--update", help="Recompute what revised reports reach.")] = False,
    namelist: Namelist = None,
    no_netcdf: Annotated[
        bool, typer.Option("--no-netcdf", help="Skip GPEP's, GMET's or TIER's own files.")
    ] = False,
) -> None:
    """Run a case, or resume or extend its store."""
    prepare_workers(workers, cluster)
    _run(
        _load(case, overrides, namelist, output, workers, cluster),
        overwrite=overwrite,
        update=update,
        files=not no_netcdf,
    )


def _validate(case: "Case", *, on_cluster: bool = False) -> None:
    from rich.console import Console
    from threadpoolctl import threadpool_limits

    from gpep_dask.api import store_validation, validate_case
    from gpep_dask.case.begun import as_begun
    from gpep_dask.cli.printing import score_lines
    from gpep_dask.execution.progress import Progress

    case = as_begun(case)
    with threadpool_limits(1):
        scores = validate_case(case, Progress(Console()), on_cluster=on_cluster)
    typer.echo("\n".join(score_lines(scores)))
    try:
        store_validation(case, scores)
    except StoreError as error:
        warn(f"The scores were not stored. {error}")


@app.command()
def validate(
    case: CaseFile,
    output: Output = None,
    workers: Workers = None,
    cluster: Cluster = None,
    overrides: Overrides = None,
    namelist: Namelist = None,
) -> None:
    """Cross-validate at withheld stations; print and store the scores."""
    prepare_workers(workers, cluster)
    loaded = _load(case, overrides, namelist, output, workers, cluster)
    _validate(loaded, on_cluster=bool(loaded.cluster.model_fields_set))


@app.command()
def status(store: Store) -> None:
    """Say what is complete; exit with 1 if anything is missing."""
    from gpep_dask.cli.printing import status_lines
    from gpep_dask.outputs.store.folder import Folder
    from gpep_dask.outputs.store.status import read_status

    found = read_status(folder := Folder(store))
    typer.echo("\n".join(status_lines(folder, found)))
    raise typer.Exit(0 if found.complete else 1)


app.command()(export)


@app.command()
def report(
    store: Store,
    output: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Default: the store's name with .html.")
    ] = None,
) -> None:
    """Write one self-contained HTML page about a store."""
    from gpep_dask.outputs.report.page import write_report
    from gpep_dask.outputs.store.folder import Folder

    default = Path(Path(store).name if "://" in store else store).with_suffix(".html")
    typer.echo(f"Wrote {write_report(Folder(store), output or default)}")


@app.command()
def convert(case: CaseFile, overrides: Overrides = None, namelist: Namelist = None) -> None:
    """Print another tool's configuration as a native case."""
    from gpep_dask.case.load import to_toml

    typer.echo(to_toml(_load(case, overrides, namelist)), nl=False)
