"""Bias correction of climate-model output: SPCDE (Majumder et al. 2024) and its baselines."""
