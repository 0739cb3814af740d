"""Kriging without a climatology and with one set of parameters, for the stores that were begun with it."""
