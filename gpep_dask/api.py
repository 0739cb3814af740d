"""Running a case, and writing any lazy dataset."""

import os
import sys
from collections.abc import Iterator, Mapping
from contextlib import AbstractContextManager, ExitStack, contextmanager
from typing import Any

import dask
import xarray as xr
from dask.system import CPU_COUNT

from gpep_dask.case.begun import as_begun, plan_case
from gpep_dask.case.computations import dataset_as_begun, stored_tokens, tokens_of
from gpep_dask.case.load import load_case, public_keys
from gpep_dask.case.registry import PACKAGES, find_method
from gpep_dask.case.schema import Case
from gpep_dask.errors import GpepDaskError, StoreError
from gpep_dask.execution.computing import Scheduler
from gpep_dask.execution.executors import ClusterExecutor, Executor, LocalExecutor
from gpep_dask.execution.job import Job, Stage
from gpep_dask.execution.progress import Progress
from gpep_dask.execution.runner import run_stages
from gpep_dask.execution.settings import Cluster
from gpep_dask.locations import redacted
from gpep_dask.outputs.settings import Storage
from gpep_dask.outputs.store.folder import Folder
from gpep_dask.outputs.store.writer import open_for_job

_IF_UNCHANGED = (
    "If your program is unchanged, open its NetCDF files with open_grid, open_stations or xarray's chunks=, "
    "because files that are chunked later look new to dask each time. "
    "If an earlier release began the store, and your program selects from or computes with this package's "
    "results before writing them, give that release's default: "
    'estimator={"edition": 2} for kriging, or settings={"dry_mass": False} for EnSI-GAP.'
)
_STORAGE_CLIENTS = ("aiobotocore", "aiohttp", "botocore", "gcsfs", "google", "s3fs")


def run(
    case: str | os.PathLike | Mapping[str, Any] | Case,
    client: Any = None,
    *,
    overwrite: bool = False,
    update: bool = False,
) -> xr.Dataset:
    """Run a case, or resume or extend its store, and return the product, opened lazily.

    Parameters
    ----------
    case
        A native, GPEP, GMET or TIER file, or a mapping of native keys.
    client
        A dask client. Default: the current one; else the case's `cluster` if it sets one; else threads.
    overwrite
        Replace the store. Nothing but a store of this package is ever removed.
    update
        Recompute the blocks that revised reports reach, with the stored parameters.

    Returns
    -------
    xarray.Dataset
        The root of the store. `xarray.open_datatree` gives its other groups.

    Raises
    ------
    InputError
        If the case or one of its inputs cannot be used. Nothing has been written then.
    StoreError
        If the output is no store of this package, was made from other settings or data, or is being
        written by another run.
    ClusterError
        If workers cannot be started or reached.
    GpepDaskError
        If reading or writing fails during the run. Finished blocks are kept.

    See Also
    --------
    write : Store a dataset that you have built in Python.
    open_members : Open an ensemble store's members, also those that it did not keep.

    Examples
    --------
    With the files of ``gpep-dask demo ensemble --output demo``:

    >>> import gpep_dask
    >>> case = {
    ...     "method": "ensemble",
    ...     "output": "march.zarr",
    ...     "stations": {"path": "demo/stations.csv"},
    ...     "target": {"path": "demo/dem.nc"},
    ...     "variables": {"tmax": {"kind": "temperature"}},
    ...     "estimator": {"name": "local-regression"},
    ...     "time": {"end": "2021-03-05"},
    ...     "ensemble": {"members": 2},
    ... }
    >>> dict(gpep_dask.run(case)["tmax"].sizes)
    {'member': 2, 'time': 5, 'lat': 80, 'lon': 100}

    Asking for more members extends the same store:

    >>> gpep_dask.run(case | {"ensemble": {"members": 3}})["member"].values.tolist()
    [1, 2, 3]
    """
    loaded = load_case(case)
    client = client or _current_client()
    own_cluster = client is None and bool(loaded.cluster.model_fields_set)
    run_case(
        loaded, None if own_cluster else _executor(client), Progress(), overwrite=overwrite, update=update
    )
    return Folder(loaded.output, loaded.storage_options).open("")


def write(
    dataset: xr.Dataset | xr.DataArray,
    store: str | os.PathLike,
    client: Any = None,
    *,
    overwrite: bool = False,
    storage: Storage | Mapping[str, Any] | None = None,
    storage_options: Mapping[str, Any] | None = None,
) -> xr.Dataset:
    """Write a lazy dataset to Zarr, one dask chunk at a time, and return it opened from there.

    Calling it again with the same computation resumes; a store made by another is refused. Results of this
    package's functions go on with the defaults of the release that began their store.

    Parameters
    ----------
    dataset
        What to write.
    store
        A path or URL.
    client
        A dask client. Default: the current one, or else threads.
    overwrite
        Replace the store. Nothing but a store of this package is ever removed.
    storage
        A `Storage`, or its keys.
    storage_options
        For fsspec.

    Returns
    -------
    xarray.Dataset
        The stored values, read lazily.

    Raises
    ------
    StoreError
        If `store` is no store of this package, was made by another computation, or is being written.
    GpepDaskError
        If reading or writing fails. Finished blocks are kept.

    See Also
    --------
    run : Compute and store a whole case, with a graph that is built piece by piece.

    Examples
    --------
    With the files of ``gpep-dask demo ensemble --output demo``:

    >>> import gpep_dask
    >>> dem = gpep_dask.open_grid("demo/dem.nc")
    >>> stored = gpep_dask.write(dem["elev"].chunk(lat=40), "elevation.zarr")
    >>> stored.attrs["gpep_dask_status"]
    'complete'
    """
    data = dataset.to_dataset() if isinstance(dataset, xr.DataArray) else dataset
    folder = Folder(str(store), storage_options)
    stored = {} if overwrite else stored_tokens(folder)
    data = dataset_as_begun(data, stored, folder.label)
    tokens = tokens_of(data, stored)
    job = Job([Stage("data", lambda *_: {"": data})], {}, lambda _: tokens)
    options = Storage.parse(storage or {}, "storage")
    try:
        with _storage_faults(folder), open_for_job(folder, job, options, {}, overwrite=overwrite) as writer:
            run_stages(job, writer, _executor(client or _current_client()), Progress())
    except StoreError as error:
        if stored and stored != tokens:
            error.add_note(_IF_UNCHANGED)
        raise
    return folder.open("")


def run_case(
    case: Case,
    executor: Executor | None,
    progress: Progress,
    *,
    overwrite: bool = False,
    update: bool = False,
    files: bool = True,
) -> list[str]:
    """Plan and run a case; without an executor, on the case's cluster. Returns the other files written."""
    case = case if overwrite else as_begun(case)
    folder, cluster = Folder(case.output, case.storage_options), case.cluster.resolved()
    with ExitStack() as stack:
        # Local workers that are wanted in any case start while the inputs are read.
        # Other workers are started, and jobs queued, only once there is work for them.
        if executor is None and cluster.is_batch:
            _require_batch_system(cluster)
        elif executor is None and not cluster.may_use_threads:
            executor = stack.enter_context(_open_cluster(case, progress))
        job = plan_case(case)
        if executor is None and cluster.may_use_threads and (job.is_small or CPU_COUNT == 1):
            executor = LocalExecutor()
            stack.enter_context(_without_distributed())
        stack.enter_context(_storage_faults(folder))
        writer = stack.enter_context(
            open_for_job(folder, job, case.store, public_keys(case), overwrite=overwrite, update=update)
        )
        if writer.revision.is_needed:
            progress.say(f"Updating, as {writer.revision.describe()}.")
        if writer.was_complete:
            progress.say("The store is already complete.")
        else:
            with ExitStack() as jobs:
                run_stages(
                    job, writer, executor or jobs.enter_context(_open_cluster(case, progress)), progress
                )
        for line in job.conclusion(folder):
            progress.say(line)
        return list(job.write_files(folder)) if files and job.write_files else []


def validate_case(case: Case, progress: Progress, *, on_cluster: bool) -> xr.Dataset:
    """Score a case on withheld data: on its cluster, or in threads."""
    with ExitStack() as stack:
        executor: Executor = LocalExecutor()
        if on_cluster:
            if (cluster := case.cluster.resolved()).is_batch:
                _require_batch_system(cluster)
                plan_case(case)  # bad input must not wait in a queue
            executor = stack.enter_context(_open_cluster(case, progress))
        stack.enter_context(dask.config.set(scheduler=Scheduler(executor, progress, "validate")))
        return find_method(case.method).validate(case)


@contextmanager
def _without_distributed() -> Iterator[None]:
    """dask and xarray would import it only to look for a client, and do without if it is not installed."""
    sys.modules.setdefault("distributed", None)  # type: ignore[arg-type]
    try:
        yield
    finally:
        if sys.modules["distributed"] is None:
            del sys.modules["distributed"]


def _require_batch_system(cluster: Cluster) -> None:
    from gpep_dask.execution.batch import require_batch_system

    require_batch_system(cluster)


def _open_cluster(case: Case, progress: Progress) -> AbstractContextManager[Executor]:
    from gpep_dask.execution.clusters import open_cluster

    return open_cluster(case.cluster.resolved(), progress, [PACKAGES[case.method]])


def store_validation(case: Case, scores: xr.Dataset) -> None:
    """Keep scores in the group `validation` of the case's store, which need not have been run yet."""
    folder, job = Folder(case.output, case.storage_options), plan_case(case)
    storage = case.store.model_copy(update={"redo": []})
    with _storage_faults(folder), open_for_job(folder, job, storage, public_keys(case)) as writer:
        writer.put_group("validation", scores)


@contextmanager
def _storage_faults(folder: Folder) -> Iterator[None]:
    try:
        yield
    except Exception as error:
        if not isinstance(error, OSError) and not type(error).__module__.startswith(_STORAGE_CLIENTS):
            raise
        raise GpepDaskError(
            redacted(
                f"Reading or writing failed for {folder.label} : {error}. Finished blocks are kept: "
                "fix the cause and run again."
            )
        ) from error


def _current_client() -> Any:
    import distributed

    try:
        return distributed.get_client()
    except ValueError:
        return None


def _executor(client: Any) -> Executor:
    return LocalExecutor() if client is None else ClusterExecutor(client)
