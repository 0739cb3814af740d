"""``python -m gpep_dask``."""

from gpep_dask.cli import main

if __name__ == "__main__":
    main()
