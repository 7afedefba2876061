"""Price files in, the Zarr store out."""
