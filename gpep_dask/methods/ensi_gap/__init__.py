"""Ensemble statistical interpolation with Gaussian anamorphosis.

Lussana et al. 2021, doi:10.5194/npg-28-61-2021.
"""
