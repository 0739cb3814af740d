"""Random fields, and members drawn from a fit."""
