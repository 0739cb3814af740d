"""The Zarr store: its arrays, its record of finished blocks, and who may write to it."""
