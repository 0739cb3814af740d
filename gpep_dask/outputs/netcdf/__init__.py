"""NetCDF files from a store."""
