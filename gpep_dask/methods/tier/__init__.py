"""Topographically informed regression (Newman and Clark 2020, doi:10.5194/gmd-13-1827-2020)."""
