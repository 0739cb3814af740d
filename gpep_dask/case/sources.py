"""Sources that a case may give by their path alone."""

import os
from typing import Any


def source_from_path(given: Any) -> Any:
    """The keys of a source, from its path or those keys."""
    return {"path": given} if isinstance(given, str | os.PathLike | list) else given
