"""The options of quality control."""

from dataclasses import dataclass
from typing import Literal

from gpep_dask.settings import Settings


class Quality(Settings):
    """Checks of each report against its neighbours and its own record."""

    action: Literal["remove", "flag", "off"] = "remove"
    """`remove` leaves out faulty reports, moves late or early ones and trusts doubtful ones less. `flag` only
    marks them."""

    @property
    def is_on(self) -> bool:
        """Whether reports are checked."""
        return self.action != "off"


@dataclass(frozen=True)
class Decision:
    """A user's word on some of a station's reports, which overrules the checks."""

    station: str
    keep: bool
    variable: str | None = None
    """Default: all."""
    start: str | None = None
    """A date, whole or partial, which is included like the `end`."""
    end: str | None = None
