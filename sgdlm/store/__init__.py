"""Commit and read the Zarr store, in its present format."""
