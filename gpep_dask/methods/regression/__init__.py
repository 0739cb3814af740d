"""Estimates and their uncertainty between stations (Clark and Slater 2006; Tang et al. 2024)."""
