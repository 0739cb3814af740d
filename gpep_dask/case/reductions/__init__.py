"""Basins and statistics, as further stages of any method's job."""
