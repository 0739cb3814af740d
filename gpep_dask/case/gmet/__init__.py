"""GMET's configurations in, and its NetCDF files out."""
