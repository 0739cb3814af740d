"""Any product over basins, and any ensemble over its members."""
