"""The stored dataset: Zarr format 3, made of objects that are each written once."""
