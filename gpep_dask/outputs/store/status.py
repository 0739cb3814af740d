"""What a store holds."""

from collections.abc import Sequence
from dataclasses import dataclass

from gpep_dask.errors import StoreError
from gpep_dask.outputs.store.folder import Folder
from gpep_dask.outputs.store.ledger import is_verifiable, read_ledger
from gpep_dask.outputs.store.manifest import read_manifest

STATUS = "gpep_dask_status"
"""The root attribute that says `complete` or `incomplete`."""


@dataclass(frozen=True)
class Status:
    """Finished and total blocks by stage; None for a stage not begun."""

    stages: dict[str, tuple[int, int] | None]
    spans: dict[str, str]
    complete: bool
    lost: Sequence[str] = ()
    """Arrays outside the blocks, such as coordinates, that lack an object."""
    verified: bool = True
    """Whether the records were checked against the objects."""


def read_status(folder: Folder) -> Status:
    """Read the records, and check them against the objects that exist."""
    manifest = read_manifest(folder)
    if manifest is None:
        raise StoreError(f"There is no store at {folder.label}. Check the path, or run its case first.")
    ledger = read_ledger(folder)
    stages = {name: ledger[name].counts if name in ledger else None for name in manifest["stages"]}
    finished = all(name in ledger and ledger[name].complete for name in stages)
    return Status(
        stages,
        manifest["spans"],
        finished and folder.root("r").attrs.get(STATUS) == "complete",
        [path for record in ledger.values() for path in record.lost],
        is_verifiable(folder, ledger),
    )


def require_complete(folder: Folder) -> None:
    """Refuse to go on with an unfinished store."""
    if not read_status(folder).complete:
        raise StoreError(f"{folder.label} is incomplete. Run its case again to finish it.")
