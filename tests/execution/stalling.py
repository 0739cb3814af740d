"""The command line, and a dask preload, in which one worker hangs in the middle of writing a block."""

import os
import time
from contextlib import suppress
from pathlib import Path

import zarr

from gpep_dask.cli import main

write = zarr.Array.__setitem__


def write_or_hang(array, region, values):
    if array.path == "tmean" and region[0].start == 1:
        with suppress(FileExistsError):
            Path("stalled").symlink_to(str(os.getpid()))
            time.sleep(600)
    write(array, region, values)


zarr.Array.__setitem__ = write_or_hang

if __name__ == "__main__":
    main()
