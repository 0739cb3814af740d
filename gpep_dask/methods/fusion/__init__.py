"""A consensus of gridded products, and the discrepancy of each (Christensen et al. 2019)."""
