"""The one way kernels are compiled."""

import functools
import hashlib
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numba

_ROOT = Path(__file__).parents[2]
_IMPORT = re.compile(r"^from (gpep_dask[\w.]*) import", re.MULTILINE)


@functools.cache
def _source_digest(module: str) -> str:
    """Hash a module's source and that of the package modules it imports from."""
    path = _ROOT.joinpath(*module.split(".")).with_suffix(".py")
    if not path.is_file():
        return ""
    source = path.read_text(encoding="utf-8")
    imported = "".join(_source_digest(name) for name in _IMPORT.findall(source))
    return hashlib.sha256((source + imported).encode()).hexdigest()[:12]


def kernel(function: Callable[..., Any] | None = None, /, **options: Any) -> Any:
    """Compile with numba: serial, without the GIL, with IEEE division, cached on disk where possible.

    Use as ``@kernel`` or ``@kernel(inline="always")``.
    """
    if function is None:
        return functools.partial(kernel, **options)
    options = {"nogil": True, "error_model": "numpy", **options}
    name = function.__qualname__
    # numba checks a cached kernel against its own file only. It names the cache entry after the
    # function, so a digest in the name retires the entry when a callee in another file changes.
    function.__qualname__ = f"{name}_{_source_digest(function.__module__)}"
    try:
        return numba.njit(cache=True, **options)(function)
    except RuntimeError:  # no writable cache folder
        return numba.njit(**options)(function)
    finally:
        function.__qualname__ = name
