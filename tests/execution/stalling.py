"""The command line, and a dask preload, in which one worker hangs in the middle of writing a block."""

import os
import signal
import time
from contextlib import suppress
from pathlib import Path

import zarr

from gpep_dask.cli import main

write = zarr.Array.__setitem__


def write_or_hang(array, region, values):
    if array.path == "tmean" and region[0].start == 1:
        with suppress(FileExistsError):
            Path("stalled").symlink_to(f"{os.getsid(0)}/{os.getpid()}")
            time.sleep(600)
        if "STALL_WHOLE_JOB" in os.environ and Path("stalled").readlink().parent.name == str(os.getsid(0)):
            time.sleep(600)
    write(array, region, values)


zarr.Array.__setitem__ = write_or_hang

if __name__ == "__main__":
    signal.signal(signal.SIGINT, signal.default_int_handler)  # a background shell job inherits "ignore"
    main()
