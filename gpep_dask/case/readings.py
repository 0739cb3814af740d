"""Stores that were begun when another tool's files were read differently from how that tool reads them."""

import json
from collections.abc import Iterator
from typing import Any, TypeVar

from gpep_dask.case.load import public_keys
from gpep_dask.case.schema import Case
from gpep_dask.errors import examples, warn
from gpep_dask.outputs.store.folder import MANIFEST, Folder

SomeCase = TypeVar("SomeCase", bound=Case)


def as_first_read(case: SomeCase) -> SomeCase:
    """The case as an earlier release translated its file, if its store was begun that way."""
    earlier = case._earlier_reading
    if earlier is None:
        return case
    stored = _stored_keys(case) or _stored_keys(earlier)
    now, then = dict(_flat(public_keys(case))), dict(_flat(public_keys(earlier)))
    changed = [key for key in now | then if now.get(key) != then.get(key) and not key.startswith("cluster.")]
    kept = [key for key in changed if stored and stored.get(key) == then.get(key)]
    if len(kept) <= sum(stored.get(key) == now.get(key) for key in changed):
        return case
    warn(
        f"The store was begun by a release that misread {examples(kept)}, and is continued as it was begun. "
        "To follow the original program instead, run with --overwrite."
    )
    return earlier


def _stored_keys(case: Case) -> dict[str, Any]:
    try:
        folder = Folder(case.output, case.storage_options)
        recorded = folder.read(MANIFEST) and folder.root("r").attrs["gpep_dask_case"]
        return dict(_flat(json.loads(str(recorded)))) if recorded else {}
    except Exception:  # whoever opens the store for writing explains what is wrong with it
        return {}


def _flat(keys: dict[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    for key, value in keys.items():
        yield from _flat(value, f"{prefix}{key}.") if isinstance(value, dict) else [(prefix + key, value)]
