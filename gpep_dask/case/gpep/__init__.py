"""GPEP's case files in, and its NetCDF files out."""
