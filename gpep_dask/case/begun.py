"""Continuing a store with the model that it was begun with."""

from typing import TypeVar

from gpep_dask.case.schema import Case
from gpep_dask.outputs.store.folder import Folder
from gpep_dask.outputs.store.manifest import read_manifest

SomeCase = TypeVar("SomeCase", bound=Case)


def as_begun(case: SomeCase) -> SomeCase:
    """The case, with the defaults of the release that began its store, if it has one."""
    try:
        manifest = read_manifest(Folder(case.output, case.storage_options))
    except Exception:  # whoever opens the store for writing explains what is wrong with it
        return case
    if manifest is None or manifest["settings"].get("method") != case.method:
        return case
    return case.as_begun(manifest["settings"])
