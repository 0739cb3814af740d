"""The command line: parse, call, print. Commands import what they need, so that --help is quick."""

import signal
import sys
import warnings
from typing import Any

from gpep_dask.cli.process import prepare_process
from gpep_dask.errors import GpepDaskError, InputError, InputWarning


def main(arguments: list[str] | None = None) -> None:
    """Exit with 0 when done, 2 on bad input and 1 on anything else."""
    if arguments is None:  # the process is ours
        prepare_process()
    from gpep_dask.cli.commands import app

    # As an exception, a batch system's SIGTERM cancels our jobs and saves the ledger on its way out.
    signal.signal(
        signal.SIGTERM, lambda *_: sys.exit("Terminated. Finished blocks are kept: run again to resume.")
    )
    said: set[str] = set()

    def show(message: Warning | str, category: type[Warning], *_: Any, **__: Any) -> None:
        if str(message) not in said:
            said.add(str(message))
            print(
                f"{'warning' if category is InputWarning else category.__name__}: {message}", file=sys.stderr
            )

    with warnings.catch_warnings():
        warnings.showwarning = show
        try:
            app(arguments, prog_name="gpep-dask")
        except GpepDaskError as error:
            print(f"error: {error}", file=sys.stderr)
            sys.exit(2 if isinstance(error, InputError) else 1)
