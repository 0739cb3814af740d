"""Cases of methods whose model has changed since the first release."""

from collections.abc import Mapping
from typing import Any, Self

from gpep_dask.case.schema import Case

_REVISION = {"revision": 2}


class RevisedCase(Case):
    """A case that tells its own stores from the first release's by a mark in the recorded settings."""

    _first_release: bool = False

    @property
    def first_release(self) -> bool:
        """Whether its store was begun by the first release, and is to be continued as that would."""
        return self._first_release

    @property
    def revision(self) -> Mapping[str, int]:
        """The mark, to add to `Job.settings`."""
        return {} if self._first_release else _REVISION

    def as_begun(self, recorded: Mapping[str, Any]) -> Self:
        case = self.model_copy()
        case._first_release = not _REVISION.keys() <= recorded.keys()
        return case
