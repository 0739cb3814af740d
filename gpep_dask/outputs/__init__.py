"""The Zarr store, NetCDF export and the report."""
